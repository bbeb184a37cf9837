package file

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"meshnode/internal/input/meter/metertest"
)

func TestCapturesAreKnownBeforeText(t *testing.T) {
	key := filepath.Join(t.TempDir(), "key")
	if err := os.WriteFile(key, []byte(metertest.Key+"\n"+metertest.Authentication), 0o600); err != nil {
		t.Fatal(err)
	}
	for kind, m := range metertest.Meters {
		frames := m.Frame(1) + m.Frame(2)
		// Noise may look like UTF-16, with or without its mark.
		for _, text := range []string{frames, "\xff\xfe" + frames, strings.Repeat("a\x00", 8) + frames, gzipped(frames)} {
			got, summary := transcript(t, pipe{strings.NewReader(text)}, Options{MeterKeyFile: key})
			if all := strings.Join(got, "\n") + summary.String(); !strings.Contains(all, metertest.Register(2)) || strings.Contains(all, metertest.Key) {
				t.Errorf("%s after %q: %s", kind, text[:2], all)
			}
		}
	}
	encrypted := metertest.Meters["encrypted p1"].Frame(1)
	checkLive(t, Options{MeterKeyFile: key}, encrypted, encrypted)
	checkFiles(t, []sampleFile{
		{name: "no key", text: encrypted, want: []string{"stopped: *--meter-key-file"}},
		{name: "no key file", text: encrypted, options: Options{MeterKeyFile: key + "s"}, want: []string{"refused: *--meter-key-file: *"}},
		{name: "a key that is not needed", text: "time,a\n2024-01-31 12:00,1\n", options: Options{MeterKeyFile: key + "s"}, want: []string{noon + "a=1"}},
	})
}
