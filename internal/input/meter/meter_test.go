package meter

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"meshnode/internal/input/frame"
	made "meshnode/internal/input/meter/metertest"
)

func keyFrom(t testing.TB, text string) (Key, error) {
	path := filepath.Join(t.TempDir(), "key")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return ReadKeyFile(path)
}

func keyed(t testing.TB) Options {
	key, err := keyFrom(t, made.Key+"\n"+made.Authentication)
	if err != nil {
		t.Fatal(err)
	}
	return Options{Key: key}
}

// decode shows each reading, with "now" for the time of one that has none.
func decode(t testing.TB, in io.Reader, o Options) (shown []string, bad []error, end error) {
	o.Now = func() time.Time { return time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC) }
	for r := NewReader(in, o); ; {
		readings, err := r.Next()
		if _, skipped := errors.AsType[*frame.Skipped](err); skipped {
			bad = append(bad, err)
		} else if err != nil {
			return shown, bad, err
		}
		for _, r := range readings {
			if err := r.Validate(); err != nil {
				t.Fatal(err)
			}
			line := r.Meter + " " + r.Time.Format(time.RFC3339)
			for _, v := range r.Values {
				line += " " + v.Name + "=" + v.Text
			}
			shown = append(shown, strings.Replace(line, "2030-01-01T00:00:00Z", "now", 1))
		}
	}
}

func TestEveryFamilyIsDetectedFromAnywhere(t *testing.T) {
	o := keyed(t)
	for kind, m := range made.Meters {
		for at := range len(m.Frame(0)) {
			stream := m.Frame(0)[at:] + m.Frame(1) + m.Frame(2)
			got, _, _ := decode(t, iotest.OneByteReader(strings.NewReader(stream)), o)
			got = slices.DeleteFunc(got, func(s string) bool { return !strings.HasPrefix(s, m.Name+" ") || strings.Contains(s, made.Register(0)) })
			if len(got) != 2 || !strings.Contains(got[0], made.Register(1)) || !strings.Contains(got[1], made.Register(2)) || !Sniff([]byte(stream)) {
				t.Fatalf("%s from byte %d: got %q", kind, at, got)
			}
		}
	}
}

func TestDamageAltersNoValueAndCostsLittle(t *testing.T) {
	o := keyed(t)
	for kind, m := range made.Meters {
		before, middle, after := m.Frame(0), m.Frame(1), m.Frame(2)+m.Frame(3)
		sound, _, _ := decode(t, strings.NewReader(before+middle+after), o)
		words := strings.Fields(strings.Join(sound, " "))
		check := func(what, damaged string) {
			got, bad, _ := decode(t, strings.NewReader(before+damaged+after), o)
			for word := range strings.FieldsSeq(strings.Join(got, " ")) {
				if !slices.Contains(words, word) {
					t.Fatalf("%s, %s: got %q", kind, what, got)
				}
			}
			if got[len(got)-1] != sound[len(sound)-1] || len(got) < len(sound)-2 {
				t.Fatalf("%s, %s: got %q and %v", kind, what, got, bad)
			}
		}
		for at := range len(middle) {
			flipped := []byte(middle)
			flipped[at] ^= 1 << (at % 8)
			check(fmt.Sprint("byte ", at, " changed"), string(flipped))
			check(fmt.Sprint("cut at ", at), middle[:at])
		}
		if _, bad, _ := decode(t, strings.NewReader(before+middle[:len(middle)*3/4]+after), o); len(bad) == 0 {
			t.Errorf("%s: a cut frame is not counted", kind)
		}
	}
}

func TestValues(t *testing.T) {
	const at = " 2024-01-15T00:00:00Z "
	text := func(s string) string { return "\x09" + string(rune(len(s))) + s }
	han := func(data string) string { return made.HDLC(made.Notification(0, data), 2000) }
	power := made.Hex("77 070100100700ff 01 01 621b 52fe 538b28 01")
	for _, c := range []struct{ what, stream, want string }{
		{"Linky in summer", made.TIC("ADSC\t012345678901", "DATE\tE240701120000\t", "SMAXSN\tE240701060000\t01024", "NGTF\t  BASE  "),
			"012345678901 2024-07-01T10:00:00Z peak_import_va=1024 peak_import_time=2024-07-01T04:00:00Z NGTF=BASE"},
		{"a TIC group that is damaged", strings.Replace(made.TIC("ADCO 012345678901", "HCHC 000000007", "HCHP 000000008"), "007", "006", 1),
			"012345678901 now energy_import_t2_wh=8"},
		{"SML with an escape in it", made.SML(made.SMLList("TST\x00\x00\x00\x00\x01", made.Hex("77 070100240700ff 01 01 621b 5201 551b1b1b1b 01"), power)),
			"1TST0000000001 now 1-0:36.7.0=4547612430 1-0:36.7.0_unit=W power_net_w=-299.12"},
		{"an early DZG", made.SML(made.SMLList("DZG\x00\x02\x82\x22\x5e", power)), "1DZG0042082910 now power_net_w=356.24"},
		{"Kaifa, the short list first", han(made.Hex("0201 06000000d7")) + han("\x02\x09"+text("KFM_001")+text("6970000001")+text("MA105")+
			made.Hex("0600000001 0600000002 0600000003 0600000004 060000037c 06000008fd")),
			"6970000001" + at + "power_import_w=215|6970000001" + at + "list_version=KFM_001 0-0:96.1.7=MA105 power_import_w=1 power_export_w=2 " +
				"reactive_power_import_var=3 reactive_power_export_var=4 current_l1_a=0.892 voltage_l1_v=230.1"},
		{"Kamstrup", han("\x02\x07" + text("Kamstrup_V0001") + made.Hex("09060101000005ff") + text("5700001") + made.Hex("09060101330700ff 06000000b8 09060101020800ff 0600000007")),
			"5700001" + at + "list_version=Kamstrup_V0001 current_l2_a=1.84 energy_export_wh=70"},
		{"a table of contents", han(made.Hex(`0203 0103 0204 120028 09060008190900ff 0f02 120000 0204 120003 09060101010800ff 0f02 120000
			0204 120003 09060101010800ff 0f03 120000 0600000011 02020f01161e`)), "dlms" + at + "energy_import_wh=170"},
		{"no codes at all", han("\x02\x03" + text("ISK1234567") + made.Hex("120987 173fc00000")), "ISK1234567" + at + "list3_2=2439 list3_3=1.5"},
	} {
		if got, _, _ := decode(t, strings.NewReader(c.stream), Options{}); strings.Join(got, "|") != c.want {
			t.Errorf("%s:\n got %q\nwant %q", c.what, strings.Join(got, "|"), c.want)
		}
	}
}

func TestAKeyAtFaultIsNamedAndNeverShown(t *testing.T) {
	other := strings.Repeat("ab", 16)
	for _, c := range []struct{ kind, file, want string }{
		{"encrypted p1", "", "no key is given"},
		{"encrypted p1", other + "\n" + made.Authentication, "is wrong for this meter"},
		{"m-bus with no tag", other, "is wrong for this meter"},
		{"authenticated", other, "is wrong for this meter"},
		{"hdlc in blocks", made.Key, "authentication key is missing"},
		{"hdlc in blocks", made.Key + "\n" + other, "second line of --meter-key-file is wrong"},
	} {
		key, _ := keyFrom(t, c.file)
		got, _, end := decode(t, strings.NewReader(made.Meters[c.kind].Frame(1)), Options{Key: key})
		if len(got) > 0 || !strings.Contains(end.Error(), c.want) {
			t.Errorf("%+v: got %q and %v", c, got, end)
		}
	}
	_, short := keyFrom(t, made.Key[:31])
	_, three := keyFrom(t, strings.Repeat(made.Key+"\n", 3))
	_, inline := ReadKeyFile(made.Key)
	for _, err := range []error{short, three, inline} {
		if err == nil || strings.Contains(err.Error(), made.Key[:12]) {
			t.Errorf("got %v", err)
		}
	}
	if _, err := keyFrom(t, "\ufeff00 01 02 03 04 05 06 07 08 09 0A 0B 0C 0D 0E 0F\r\n\r\n"); err != nil {
		t.Error(err)
	}
}

// Joined, the two keys would pass for one of twice the length.
func TestAKeyFileMayHaveAnyLineEnds(t *testing.T) {
	for _, end := range []string{"\n", "\r\n", "\r"} {
		key, err := keyFrom(t, made.Key+end+made.Authentication+end)
		got, _, stop := decode(t, strings.NewReader(made.Meters["hdlc in blocks"].Frame(1)), Options{Key: key})
		if err != nil || len(got) != 1 {
			t.Errorf("%q gave %q, %v, %v", end, got, err, stop)
		}
	}
}

func TestOtherFilesAreNotCaptures(t *testing.T) {
	for _, text := range []string{"", "time,kwh\n2024-01-01,5\n", "/home/a,1\n!\n", "\x02\nA 1 x\r\x03", `{"p1":"1-0:1.8.1(5)"}`, strings.Repeat("~h\xdb\x1b", 999)} {
		if Sniff([]byte(text)) {
			t.Errorf("%q passes for a capture", text)
		}
	}
	if got, _, _ := decode(t, strings.NewReader(made.Telegram(1)), Options{Family: SML}); len(got) > 0 {
		t.Errorf("a family that was set read %q", got)
	}
}

// fuzz gives a decoder any bytes, both bare and inside a sound frame, and then two frames of which it must read the last.
func fuzz(f *testing.F, family Family, kind string, wrap func(string) string, seeds ...string) {
	o := keyed(f)
	o.Family = family
	for _, seed := range append(seeds, made.Meters[kind].Frame(1)) {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		Sniff([]byte(text))
		_, _, _ = decode(t, strings.NewReader(text), o)
		got, _, _ := decode(t, strings.NewReader(wrap(text)+made.Meters[kind].Frame(6)+made.Meters[kind].Frame(7)), o)
		if !strings.Contains(strings.Join(got, " "), made.Register(7)) {
			t.Errorf("the frames after it were lost: %q", got)
		}
	})
}

func FuzzTIC(f *testing.F) {
	fuzz(f, TIC, "tic standard", func(s string) string { return made.TIC(strings.Split(s, "\n")...) }, "ADCO 012345678901\nDATE\tH240101000000\t\nPAPP 00001")
}

func FuzzSML(f *testing.F) {
	fuzz(f, SML, "sml", made.SML, made.SMLList("DZG\x00\x02\x82\x22\x5e", made.Hex("77 070100100700ff 01 01 621b 52fe 538b28 01")))
}

func FuzzDLMS(f *testing.F) {
	fuzz(f, DLMS, "hdlc", func(s string) string { return made.HDLC(s, 100) + made.HDLC(made.Encrypt(0x30, s), 2000) },
		made.Notification(0, made.Hex("0202 0101 0204 120003 09060101010800ff 0f02 120000 0600000011")),
		made.Notification(0, made.Hex("0203 09060100010800ff 173fc00000 02020f01161e")), made.Telegram(1), made.Meters["m-bus with no tag"].Frame(1), made.Meters["hdlc in blocks"].Frame(1))
}
