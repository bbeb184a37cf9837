package p1

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"
	_ "time/tzdata"

	"meshnode/internal/input/frame"
	"meshnode/internal/testenv"
	"meshnode/node/reading"
)

func unchecked(lines ...string) string {
	return "/TST5\\2TEST\r\n\r\n" + strings.Join(lines, "\r\n") + "\r\n!\r\n"
}

func telegram(lines ...string) string {
	text := strings.TrimSuffix(unchecked(lines...), "\r\n")
	return fmt.Sprintf("%s%04X\r\n", text, frame.ARC.Sum([]byte(text)))
}

// readout is a telegram as IEC 62056-21 frames it.
func readout(lines ...string) string {
	block, sum := strings.Join(lines, "\r\n")+"\r\n!\r\n\x03", byte(0)
	for i := range len(block) {
		sum ^= block[i]
	}
	return "/TST5\\2TEST\r\n\x02" + block + string(sum)
}

// numbered is a telegram whose time and energy both show n.
func numbered(n int) string {
	return telegram("1-3:0.2.8(50)", fmt.Sprintf("0-0:1.0.0(2401150100%02dW)", n), "0-0:96.1.1(453030303031)",
		fmt.Sprintf("1-0:1.8.1(%06d.500*kWh)", n),
		"0-1:24.1.0(003)", "0-1:96.1.0(473030303031)", "0-1:24.2.1(240115010000W)(00012.340*m3)")
}

func withParity(text string) string {
	b := []byte(text)
	for i, c := range b {
		b[i] |= byte(bits.OnesCount8(c)%2) << 7
	}
	return string(b)
}

func show(r reading.Reading) string {
	s := r.Meter + " " + r.Time.UTC().Format(time.RFC3339Nano)
	for _, v := range r.Values {
		if v.Kind == reading.Text {
			v.Text = "'" + v.Text + "'"
		}
		s += " " + v.Name + "=" + v.Text
	}
	return s
}

func decodeAll(t testing.TB, r io.Reader, o Options) (shown []string, bad []*frame.Skipped) {
	t.Helper()
	o.Now = func() time.Time { return time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC) }
	for d := NewDecoder(r, o); ; {
		readings, err := d.Next()
		if skipped, ok := errors.AsType[*frame.Skipped](err); ok {
			bad = append(bad, skipped)
		} else if errors.Is(err, io.EOF) {
			return shown, bad
		} else if err != nil {
			t.Fatal(err)
		}
		for _, r := range readings {
			if err := r.Validate(); err != nil {
				t.Fatal(err)
			}
			shown = append(shown, show(r))
		}
	}
}

func zone(t *testing.T, name string) *time.Location {
	t.Helper()
	z, err := time.LoadLocation(name)
	if err != nil {
		t.Fatal(err)
	}
	return z
}

func TestValues(t *testing.T) {
	for lines, want := range map[string]string{
		"1-0:1.8.1(000120.050*kWh)":                                                              "energy_import_t1_kwh=120.050",
		"1-0:2.8.0*255(000000000*Wh)":                                                            "energy_export_wh=0",
		"1-0:44.7.0(0000.100*kVAr)":                                                              "reactive_power_export_l2_kvar=0.100",
		"1-0:16.7.0(-00.25*kW)":                                                                  "power_net_kw=-0.25",
		"0-0:96.13.0(4869) 0-0:96.13.1()":                                                        "message='Hi'",
		"1-0:1.6.0(240110081500W)(02.5*kW)":                                                      "peak_import_kw=2.5 peak_import_time='2024-01-10T07:15:00Z'",
		"1-0:99.97.0(1)(0-0:96.7.19)(230701120000S)(0000000061*s)":                               "power_failure_1_end='2023-07-01T10:00:00Z' power_failure_1_s=61",
		"1-0:99.97.0(0)(0-0:96.7.19) 1-0:99.97.0(0) 0-0:96.14.0(0002)":                           "tariff=2",
		"0-0:98.1.0(1)(1-0:1.6.0)(1-0:1.6.0)(240101000000W)(999999999999W)(00.0*kW)":             "peak_history_1_recorded='2023-12-31T23:00:00Z' peak_history_1_time='999999999999W' peak_history_1_kw=0.0",
		"1-0:99.97.0(1)(0-0:96.7.19)(230701120000S)(x)":                                          "1-0:99.97.0='(1)(0-0:96.7.19)(230701120000S)(x)'",
		"1-0:77.1.2(004.20*Hz)":                                                                  "1-0:77.1.2=4.20 1-0:77.1.2_unit='Hz'",
		"0-0:97.97.0(00000010)":                                                                  "0-0:97.97.0='00000010'",
		"1-0:1.7.0(0x.1*kW) 1-0:2.7.0(1*kW)":                                                     "1-0:1.7.0='0x.1*kW' power_export_kw=1",
		"1-0:1.7.0(1*kW) 1-0:1.7.0(2*kW)":                                                        "power_import_kw=1 power_import_kw#2=2",
		"1-0:1.7.0(1 what\xff":                                                                   "1-0:1.7.0='(1' unreadable='what\ufffd'",
		"1-0:1.6.0(02.5*kW)(240110081500)":                                                       "peak_import_kw=2.5 peak_import_time='2024-01-10T08:15:00Z'",
		"1-0:1.6.0*01(02.5*kW)(2401100815)":                                                      "1-0:1.6.0*01=2.5 1-0:1.6.0*01_unit='kW' 1-0:1.6.0*01_time='2024-01-10T08:15:00Z'",
		"1-0:99.97.0(1)(0-0:96.7.19)(61*s)(230701120000)":                                        "power_failure_1_end='2023-07-01T12:00:00Z' power_failure_1_s=61",
		"1-0:1.7.0(1*kW)1-0:2.7.0(2*kW) 1-0:0.2.0((A)B(C))":                                      "power_import_kw=1 power_export_kw=2 1-0:0.2.0='(A)B(C)'",
		"0-0:96.14.0(1) 0-1:24.1.0() 0-1:96.1.0(0000) 0-1:24.2.1(0) 0-2:24.2.1(000101000000W)()": "tariff=1",
		"0-1:96.3.10(0)":                                                                         "0-1:96.3.10='0'",
	} {
		text := telegram(append([]string{"0-0:1.0.0(240115010000W)", "0-0:96.1.1(453030303031)"}, strings.Fields(lines)...)...)
		got, bad := decodeAll(t, strings.NewReader(text), Options{})
		if want = "E00001 2024-01-15T00:00:00Z " + want; len(bad) > 0 || !slices.Equal(got, []string{want}) {
			t.Errorf("%s:\n got %q %v\nwant %q", lines, got, bad, want)
		}
	}
}

func TestTimes(t *testing.T) {
	for _, c := range []struct{ sent, zone, want string }{
		{"241027023000S", "", "2024-10-27T00:30:00Z"},
		{"241027023000W", "", "2024-10-27T01:30:00Z"},
		{"241027023000S", "Europe/Amsterdam", "2024-10-27T00:30:00Z"},
		{"241027023000W", "Europe/Amsterdam", "2024-10-27T01:30:00Z"},
		{"240701120000S", "UTC", "2024-07-01T10:00:00Z"},
		{"240701120000S", "Etc/UTC", "2024-07-01T10:00:00Z"},
		{"240701120000W", "Europe/Stockholm", "2024-07-01T11:00:00Z"},
		{"240701120000W", "Europe/Helsinki", "2024-07-01T10:00:00Z"},
		{"240701120000S", "Europe/Helsinki", "2024-07-01T09:00:00Z"},
		{"240101120000W", "Europe/Dublin", "2024-01-01T12:00:00Z"},
		{"240701120000", "", "2024-07-01T12:00:00Z"},
		{"240701120000", "Europe/Amsterdam", "2024-07-01T10:00:00Z"},
		{"07E8070101 0C0000 00FF8880", "", "2030-01-01T00:00:00Z 0-0:1.0.0='07E8070101 0C0000 00FF8880'"},
		{"07E80701010C000000FF8880", "", "2024-07-01T10:00:00Z"},
		{"07E80701010C000000007880", "", "2024-07-01T10:00:00Z"},
		{"07E80701010C0000FF8000FF", "Europe/Helsinki", "2024-07-01T09:00:00Z"},
		{"07E80A1B07021E00FF800080", "Europe/Amsterdam", "2024-10-27T00:30:00Z"},
		{"20240701120000S", "", "2024-07-01T10:00:00Z"},
		{"1240701120000", "", "2024-07-01T10:00:00Z"},
		{"2024-07-01 12:00", "", "2024-07-01T12:00:00Z"},
		{"24-07-01 12:00:05", "", "2024-07-01T12:00:05Z"},
		{"240231120000W", "", "2030-01-01T00:00:00Z 0-0:1.0.0='240231120000W'"},
		{"700101010000W", "", "2030-01-01T00:00:00Z 0-0:1.0.0='700101010000W'"},
	} {
		o := Options{Meter: "m"}
		if c.zone != "" {
			o.Zone = zone(t, c.zone)
		}
		got, _ := decodeAll(t, strings.NewReader(telegram("0-0:1.0.0("+c.sent+")", "0-0:96.14.0(1)")), o)
		if !slices.Equal(got, []string{"m " + c.want + " tariff=1"}) {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func TestMeters(t *testing.T) {
	devices := func(water string) string {
		return telegram("0-0:1.0.0(240115010000W)", "0-0:96.1.1(453030303031)", "0-0:96.14.0(1)",
			"0-1:24.1.0(007)", "0-1:96.1.1(573030303031)", "0-1:24.2.1(240115005900W)("+water+"*m3)",
			"0-2:24.1.0(003)", "0-2:24.4.0(1)", "0-2:24.2.3(999999999999W)(00002.000*m3)",
			"0-3:24.1.0(003)", "0-3:96.1.0()", "0-3:24.2.1(700101010000W)(00000000)",
			"0-4:24.1.0(099)", "0-4:96.1.0(41424344)", "0-4:24.2.1(240115005000W)(3.5*GJ)")
	}
	old := unchecked("1-0:1.7.0(0001.20*kW)", "0-1:24.1.0(3)", "0-1:96.1.0(473030303031)",
		"0-1:24.3.0(120101020000)(00)(60)(1)(0-1:24.2.1)(m3)", "(00007.250)")
	for _, c := range []struct {
		text, meter string
		want        []string
	}{
		{devices("01.0") + devices("01.0") + devices("01.1"), "home", []string{
			"home 2024-01-15T00:00:00Z equipment_id='E00001' tariff=1",
			"W00001 2024-01-14T23:59:00Z water_m3=1.0",
			"home-gas-2 2024-01-15T00:00:00Z valve=1 gas_m3=2.000 gas_time='999999999999W'",
			"41424344 2024-01-14T23:50:00Z 0-4:24.1.0='099' mbus_gj=3.5",
			"home 2024-01-15T00:00:00Z equipment_id='E00001' tariff=1",
			"home 2024-01-15T00:00:00Z equipment_id='E00001' tariff=1",
			"W00001 2024-01-14T23:59:00Z water_m3=1.1"}},
		{strings.Repeat(readout("1-0:1.8.0*255(0012.50*kWh)"), 2), "m", []string{
			"m 2030-01-01T00:00:00Z energy_import_kwh=12.50", "m 2030-01-01T00:00:00.001Z energy_import_kwh=12.50"}},
		{old + withParity(old), "", []string{
			"TST5-2TEST 2030-01-01T00:00:00Z power_import_kw=1.20",
			"G00001 2012-01-01T02:00:00Z gas_m3=7.250",
			"TST5-2TEST 2030-01-01T00:00:00.001Z power_import_kw=1.20"}},
	} {
		if got, bad := decodeAll(t, strings.NewReader(c.text), Options{Meter: c.meter}); len(bad) > 0 || !slices.Equal(got, c.want) {
			t.Errorf("%v, and\n%s", bad, strings.Join(got, "\n"))
		}
	}
}

func TestReadouts(t *testing.T) {
	const now = " 2030-01-01T00:00:00Z "
	old := readout("F.F(00)", "C.1.0(12345678)", "0.9.1(12:00:05)", "0.9.2(24-07-01)", "1.8.1(0012.5*kWh )", "1.8.1*01(0011.0*kWh)")
	const fromOld = "12345678 2024-07-01T12:00:05Z F.F='00' energy_import_t1_kwh=12.5 1.8.1*01=11.0 1.8.1*01_unit='kWh'"
	for text, want := range map[string]string{
		old:                                   fromOld,
		withParity(old):                       fromOld,
		strings.ReplaceAll(old, "\r\n", "\n"): fromOld,
		old[:len(old)-2]:                      fromOld,
		"\x00\x00/?!\r\n" + strings.Replace(old, "\x02", "\x06050\r\n\x02", 1):                fromOld,
		readout("6.8(0012,5*GJ)6.26(03.25*m3)6.8.1()", "9.20(777)9.36(2024-07-01&12:00:05)"):  "777 2024-07-01T12:00:05Z heat_gj=12.5 heat_volume_m3=3.25",
		"/KAM MC\r\n\x026.8(1*GJ)!\r\n\x03\x12":                                               "KAM MC" + now + "heat_gj=1",
		readout("1-0:0.9.2(0240701)", "1-0:0.9.1(1120005)", "1.8.0(1*kWh)"):                   "TST5-2TEST 2024-07-01T10:00:05Z 1.8.0=1 1.8.0_unit='kWh'",
		telegram("0-0:96.1.1(00000000)", "0-1:24.1.0(3)", "0-1:24.2.1(1.5*m3)(240701120000)"): "TST5-2TEST-gas-1 2024-07-01T12:00:00Z gas_m3=1.5",
	} {
		if got, bad := decodeAll(t, strings.NewReader(text), Options{}); len(bad) > 0 || !slices.Equal(got, []string{want}) {
			t.Errorf("%q:\n got %q %v\nwant %q", text, got, bad, want)
		}
	}
}

func TestTheOtherCRC(t *testing.T) {
	text := strings.TrimSpace(unchecked("1-0:1.8.0(1*kWh)"))
	text += fmt.Sprintf("%04X\r\n", frame.X25.Sum([]byte(text)))
	if got, bad := decodeAll(t, strings.NewReader(text+strings.Replace(text, "(1", "(2", 1)), Options{}); len(got) != 1 || len(bad) != 1 {
		t.Errorf("got %q and %v", got, bad)
	}
}

func TestAClockWithoutSeasonsPassesTheRepeatedHour(t *testing.T) {
	var text string
	for _, clock := range []string{"015950", "020000", "024000", "025950", "020000", "024000", "030000"} {
		text += telegram("0-0:1.0.0(241027"+clock+")", "0-0:96.14.0(1)")
	}
	got, _ := decodeAll(t, strings.NewReader(text), Options{Zone: zone(t, "Europe/Oslo")})
	if !slices.IsSorted(got) || len(slices.Compact(got)) != 7 {
		t.Errorf("got %q", got)
	}
}

func TestMetersWithoutASerialNumber(t *testing.T) {
	for _, c := range []struct {
		header string
		o      Options
		want   string
	}{
		{"KAM5", Options{Place: "number-12"}, "KAM5@number-12"},
		{"KAM5", Options{Place: "number-12", Meter: "m"}, "m"},
		{"ELL5 model", Options{Place: "number-12"}, "ELL5 model"},
		{"ELL5 model", Options{Place: "ttyUSB1", Crowded: true}, "ELL5 model@ttyUSB1"},
	} {
		got, _ := decodeAll(t, strings.NewReader("/"+c.header+"\r\n1-0:1.8.0(1*kWh)\r\n!\r\n"), c.o)
		if len(got) != 1 || !strings.HasPrefix(got[0], c.want+" 2030") {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func TestDamageCostsOneTelegram(t *testing.T) {
	one := numbered(1)
	want, _ := decodeAll(t, strings.NewReader(numbered(0)+numbered(2)), Options{})
	for reason, text := range map[string]string{
		"but its text gives": strings.Replace(one, ".500", ".600", 1),
		"cut short":          one[:70],
		"first line":         one[70:],
		"lost its CRC":       one[:len(one)-6] + "\r\n",
		"not a CRC":          one[:len(one)-3] + "?\r\n",
		"limit of":           strings.Replace(one, ".500", strings.Repeat("5", 1<<20), 1),
		"beyond the limit":   telegram(slices.Repeat([]string{"1-0:1.7.0(1)"}, 5000)...),
		"limit is 1024":      telegram(slices.Repeat([]string{"1-0:1.7.0(1)"}, 1100)...),
		"parity":             strings.Replace(withParity(unchecked("1-0:1.7.0(5)")), "(5", "(4", 1),
		"not text":           unchecked("1-0:1.7.0(\x005)"),
		"parts of two":       unchecked("1-0:1.7.0(5)", "1-0:1.7.0(6)"),
		"block check":        strings.Replace(readout("1.8.0(5*kWh)"), "(5", "(4", 1),
		"no values":          telegram(),
	} {
		got, bad := decodeAll(t, iotest.OneByteReader(strings.NewReader(numbered(0)+text+numbered(2))), Options{})
		if !slices.Equal(got, want) || len(bad) != 1 || !strings.Contains(bad[0].Error(), reason) || bad[0].Line < 11 {
			t.Errorf("%s: got %q and %v", reason, got, bad)
		}
	}
}

func TestNoFlippedBitAltersAReading(t *testing.T) {
	stream := numbered(0) + numbered(1) + numbered(2)
	sound, _ := decodeAll(t, strings.NewReader(stream), Options{})
	for bit := range 8 * len(numbered(1)) {
		damaged := []byte(stream)
		damaged[len(numbered(0))+bit/8] ^= 1 << (bit % 8)
		got, bad := decodeAll(t, bytes.NewReader(damaged), Options{})
		lost := slices.Equal(got, slices.Delete(slices.Clone(sound), 2, 3)) && len(bad) > 0
		if !lost && !slices.Equal(got, sound) {
			t.Fatalf("bit %d: got %q and %v", bit, got, bad)
		}
	}
}

func TestStartsAnywhere(t *testing.T) {
	want, _ := decodeAll(t, strings.NewReader(numbered(1)), Options{})
	for at := 1; at < len(numbered(0)); at++ {
		text := numbered(0)[at:] + numbered(1)
		if got, bad := decodeAll(t, strings.NewReader(text), Options{}); !slices.Equal(got, want) || len(bad) > 0 || !Looks([]byte(text)) {
			t.Fatalf("from byte %d: got %q and %v", at, got, bad)
		}
	}
}

func TestLineEnds(t *testing.T) {
	want, _ := decodeAll(t, strings.NewReader(numbered(1)), Options{})
	for _, end := range []string{"\n", "\n\n", "\r\r\n"} {
		text := "\x00" + strings.TrimSpace(strings.ReplaceAll(numbered(1), "\r\n", end))
		if got, bad := decodeAll(t, strings.NewReader(text), Options{}); !slices.Equal(got, want) {
			t.Errorf("%q: got %q and %v", end, got, bad)
		}
	}
}

func TestLooksRefusesOthers(t *testing.T) {
	for _, text := range []string{"", "time,1-0:1.8.1(kWh)\n2024-01-01,5\n", "/home/a,1\n/home/b,2\n", "/abc,1\n/def,2\n", `{"p1":"1-0:1.8.1(5)"}`} {
		if Looks([]byte(text)) {
			t.Errorf("%q looks like P1", text)
		}
	}
}

func TestRealMeters(t *testing.T) {
	for name, c := range map[string]struct {
		readings int
		last     string
	}{
		"austria-sagemcom-t210-d-r":   {1, "2022-10-06T13:50:14Z dsmr_version='50' energy_import_wh=6545766"},
		"belgium-fluvius-emucs-1.7.1": {3, "2023-11-02T11:15:32Z water_m3=8.579"},
		"capture-dsmr5-566-telegrams": {566, "power_import_l3_kw=0.681"},
		"dsmr-2.2-kamstrup":           {2, "2012-05-17T02:00:00Z gas_m3=124.477"},
		"dsmr-4.2-kaifa":              {2, "2018-03-06T11:00:00Z gas_m3=5359.919"},
		"dsmr-5.0-iskra":              {2, "2018-11-06T13:00:10Z gas_m3=1569.646"},
		"dsmr-5.0-two-mbus":           {2, "2020-04-26T20:30:01Z gas_m3=246.138"},
		"sweden-han-ell5":             {1, "2020-10-20T07:52:22Z energy_import_kwh=1605.055"},
	} {
		text, err := os.ReadFile(testenv.Shared(t, "p1/"+name+".txt"))
		if err != nil {
			t.Fatal(err)
		}
		got, bad := decodeAll(t, bytes.NewReader(text), Options{})
		if !Looks(text[:300]) || len(bad) > 0 || len(got) != c.readings || !strings.Contains(got[len(got)-1], c.last) {
			t.Errorf("%s: %d readings and %v, ending %q", name, len(got), bad, got[max(0, len(got)-1):])
		}
		if all := strings.Join(got, " "); strings.Contains(all, " 1-0:") || strings.Contains(all, " 0-") {
			t.Errorf("%s has a code without a name", name)
		}
	}
}

func FuzzDecoder(f *testing.F) {
	f.Add(numbered(1))
	f.Add(withParity(unchecked("0-1:24.3.0(120101020000)(00)(60)(1)(0-1:24.2.1)(m3)", "(00007.250)")))
	f.Add(readout("0.9.1(1120005)0.9.2(24-07-01)", "6.8(1,5*GJ)1.6.0*01(2*kW)(2401100815)"))
	f.Add("1-0:99.97.0(1)(a)(230701120000S)(61*s)\r\n0-0:98.1.0(1)(a)(b)(c)(d)(0.0*kW)\r\n0-1:24.2.1(1)(-2*m3)")
	f.Fuzz(func(t *testing.T, text string) {
		Looks([]byte(text))
		// With a CRC around it, the text reaches the fields too.
		got, _ := decodeAll(t, strings.NewReader(text+telegram(text)+"\r\n"+numbered(7)), Options{})
		if !strings.Contains(strings.Join(got, " "), "energy_import_t1_kwh=7.500") {
			t.Errorf("the telegram after it was lost: %q", got)
		}
	})
}

func BenchmarkDecoder(b *testing.B) {
	text, err := os.ReadFile(testenv.Shared(b, "p1/capture-dsmr5-566-telegrams.txt"))
	if err != nil {
		b.Fatal(err)
	}
	b.SetBytes(int64(len(text)))
	b.ReportAllocs()
	for b.Loop() {
		for d := NewDecoder(bytes.NewReader(text), Options{}); err == nil; {
			_, err = d.Next()
		}
		err = nil
	}
}
