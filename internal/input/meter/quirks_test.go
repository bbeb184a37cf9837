package meter

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/internal/input/frame"
	made "meshnode/internal/input/meter/metertest"
)

func TestTheSignOfADZGsPower(t *testing.T) {
	const dzg, other = "DZG\x00\x02\xfb\x6a\x67", "TST\x00\x02\xfb\x6a\x67"
	for _, c := range []struct{ server, status, code, want string }{
		{dzg, "00040104", "24", "=356.24"},
		{dzg, "00040104", "10", "=356.24"},
		{dzg, "00040904", "24", "=-299.12"}, // export
		{dzg, "001c2104", "38", "=-299.12"}, // export on that phase alone
		{dzg, "00040004", "10", "=-299.12"}, // the direction is not known
		{other, "00040104", "24", "=-299.12"},
	} {
		stream := made.SML(made.SMLList(c.server, made.Hex("77 070100010800ff 65"+c.status+"01 621e 52ff 6207 01"),
			made.Hex("77 070100"+c.code+"0700ff 01 01 621b 52fe 538b28 01")))
		if got, _, _ := decode(t, strings.NewReader(stream), Options{}); len(got) != 1 || !strings.Contains(got[0], c.want) {
			t.Errorf("%q: got %q", c, got)
		}
	}
}

func TestAMeterThatSendsZeroForACRC(t *testing.T) {
	zero := func(n int) string {
		text, _, _ := strings.Cut(made.Telegram(n), "!")
		return text + "!0000\r\n"
	}
	noisy := strings.Replace(zero(2), "kWh", "k\x01h", 1)
	for _, c := range []struct {
		what, stream string
		want         []int
	}{
		{"always", zero(1) + zero(2) + zero(3), []int{1, 2, 3}},
		{"with noise", zero(1) + noisy + zero(3), []int{1, 3}},
		{"once, which shows nothing", zero(1), nil},
		{"before a real one", zero(1) + made.Telegram(2) + zero(3), []int{2}},
		{"after a real one", made.Telegram(1) + zero(2) + zero(3), []int{1}},
	} {
		shown, bad, _ := decode(t, strings.NewReader(c.stream), Options{})
		var got []int
		for n := range 4 {
			if strings.Contains(strings.Join(shown, " "), made.Register(n)) {
				got = append(got, n)
			}
		}
		if !slices.Equal(got, c.want) || len(got)+len(bad) != strings.Count(c.stream, "!") {
			t.Errorf("%s: got %v and %v", c.what, got, bad)
		}
	}
}

func TestKamstrupKeepsWinterTime(t *testing.T) {
	oslo, err := time.LoadLocation("Europe/Oslo")
	if err != nil {
		t.Fatal(err)
	}
	for _, status := range []string{"00", "80"} {
		push := made.Hex("0f00000000 0c07e9070f020d0000ff8000"+status+"0203 0a0e") + "Kamstrup_V0001" + made.Hex("09060101010700ff 06000004b0")
		got, _, _ := decode(t, strings.NewReader(made.HDLC(push, 2000)), Options{Options: frame.Options{Zone: oslo}})
		if len(got) != 1 || !strings.Contains(got[0], "2025-07-15T12:00:00Z") {
			t.Errorf("status %s: got %q", status, got)
		}
	}
}

func TestAClockAtItsFactoryValue(t *testing.T) {
	// The hub's clock goes on by a minute for each telegram. Stamps are an hour east of UTC.
	for _, c := range []struct {
		what, hub    string
		isFile       bool
		stamps, want string
		notice       string
	}{
		{what: "from the start", hub: "2025-02-12T08:00", stamps: "000101000000 000301000000",
			want: "2025-02-12T08:00 2025-02-12T08:01", notice: "in 2000, so its readings are dated by the hub"},
		{what: "until it is set", hub: "2025-02-12T08:00", stamps: "700101000000 250212091000",
			want: "2025-02-12T08:00 2025-02-12T08:10"},
		{what: "running on from 2010", hub: "2025-02-12T08:00", stamps: "100101235900 100102000000",
			want: "2025-02-12T08:00 2025-02-12T08:01", notice: "in 2010"},
		{what: "a hub that is years ahead", hub: "2040-01-01T08:00", stamps: "260101090000", want: "2026-01-01T08:00"},
		{what: "a hub that is behind", hub: "2025-02-01T00:00", stamps: "250212090000 000101000000",
			want: "2025-02-12T08:00 2025-02-12T08:01", notice: "dated by the hub"},
		{what: "neither clock is set", hub: "1970-01-01T00:05", stamps: "000101000000", want: "1970-01-01T00:05", notice: "not set either"},
		{what: "a file", hub: "2025-02-12T08:00", isFile: true, stamps: "000101010000", want: "2000-01-01T00:00"},
	} {
		const layout = "2006-01-02T15:04"
		now, _ := time.Parse(layout, c.hub)
		d := NewDecoder(Options{Options: frame.Options{Now: func() time.Time { return now }, Live: func() bool { return !c.isFile }}})
		var got []string
		for stamp := range strings.FieldsSeq(c.stamps) {
			text := fmt.Sprintf("/TST5\r\n\r\n0-0:1.0.0(%sW)\r\n1-0:1.8.1(1.5*kWh)\r\n0-1:24.2.1(%[1]sW)(2.5*m3)\r\n!\r\n", stamp)
			readings := d.Feed([]byte(text))[0].Readings
			if gas := readings[1]; !gas.Time.Equal(readings[0].Time) {
				t.Errorf("%s: the gas is dated %v", c.what, gas.Time)
			}
			got, now = append(got, readings[0].Time.Format(layout)), now.Add(time.Minute)
		}
		notice := d.Guesses().Clock
		if strings.Join(got, " ") != c.want || !strings.Contains(notice, c.notice) || (notice == "") != (c.notice == "") {
			t.Errorf("%s: got %v and %q", c.what, got, notice)
		}
	}
}
