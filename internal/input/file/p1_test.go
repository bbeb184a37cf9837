package file

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"meshnode/internal/input/meter/metertest"
	"meshnode/internal/testenv"
)

const telegram = "/ABC5 test\r\n\r\n0-0:1.0.0(240131130000W)\r\n1-0:1.8.1(000012.340*kWh)\r\n!\r\n"

func TestTelegrams(t *testing.T) {
	const want = noon + "*=12.340"
	named := Options{Meter: "m"}
	checkFiles(t, []sampleFile{
		{name: "from the middle of one", text: telegram[20:] + telegram, options: named, want: []string{want}, summary: "Central European"},
		{name: "through an editor", text: strings.ReplaceAll(telegram, "\r\n", " \r"), options: named, want: []string{want}},
		{name: "a wrong CRC", text: strings.Replace(telegram, "!", "!0000", 1) + telegram, options: named, want: []string{"bad: line 1: *CRC*", want}},
		{name: "no time", text: strings.Replace(telegram, "0-0:1.0.0(240131130000W)\r\n", "", 1), options: named, want: []string{"m *"}, summary: "the present time"},
		{name: "no serial number", text: strings.Replace(telegram, "ABC5 test", "KAM5", 1), want: []string{"KAM5@m *"}, summary: "no serial number"},
		{name: "none", text: "time,a\n", options: Options{Format: "p1"}, want: []string{"stopped: m.csv: found no whole P1 telegram, nor a frame of another kind of meter"}},
	})
	checkLive(t, named, telegram, telegram)
}

func TestCapturesOfEveryFamily(t *testing.T) {
	keys := filepath.Join(t.TempDir(), "meter.key")
	if err := os.WriteFile(keys, []byte(metertest.Key+"\n"+metertest.Authentication), 0o600); err != nil {
		t.Fatal(err)
	}
	for kind, m := range metertest.Meters {
		got, s := transcript(t, strings.NewReader(m.Frame(1)+m.Frame(2)), Options{MeterKeyFile: keys})
		if len(got) < 2 || s.BadRows > 0 || !strings.HasPrefix(got[0], m.Name+" ") || !strings.Contains(got[len(got)-1], metertest.Register(2)) {
			t.Errorf("%s: got %q", kind, got)
		}
	}
}

func TestRealCapture(t *testing.T) {
	file, err := os.Open(testenv.Shared(t, "p1/capture-dsmr5-566-telegrams.txt"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	if _, s := transcript(t, file, Options{}); s.Format != "p1" || s.Readings < 566 {
		t.Error(s)
	}
}
