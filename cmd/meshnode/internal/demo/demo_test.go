package demo

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"meshnode/internal/input/file"
	"meshnode/internal/testenv"
	"meshnode/node"
)

func run(t *testing.T, o Options) (string, error) {
	temp := t.TempDir()
	t.Setenv("TMPDIR", temp)
	var out strings.Builder
	err := Run(t.Context(), o, &out)
	if left, _ := os.ReadDir(temp); len(left) > 0 {
		t.Errorf("it left %s behind", left[0].Name())
	}
	return out.String(), err
}

func graphFile(t *testing.T, links string) string {
	path := filepath.Join(t.TempDir(), "graph")
	if err := os.WriteFile(path, []byte(links), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestWithNoArguments(t *testing.T) {
	out, err := run(t, Options{Tolerate: 2})
	if err != nil || !strings.Contains(out, "simulated") || strings.Count(out, "rebuilt from parity") != 2 || !strings.Contains(out, "All 46,080") {
		t.Errorf("%v\n%s", err, out)
	}
	if strings.Count(out, " kB of its neighbours' parity") != 2 {
		t.Errorf("it destroyed a hub that held no parity:\n%s", out)
	}
}

func TestLondonOnAStreet(t *testing.T) {
	out, err := run(t, Options{
		Topology: testenv.Shared(t, "topologies/shapes/street-12.edges"), Tolerate: 2,
		Readings: file.Options{Name: testenv.Shared(t, "readings/lcl-12-households-2013-jan-apr.csv")},
	})
	if err != nil || strings.Contains(out, "simulated") || !strings.Contains(out, "All 69,115 readings came back") {
		t.Errorf("%v\n%s", err, out)
	}
}

func TestLossesThatCutTheMeshInTwo(t *testing.T) {
	out, err := run(t, Options{Topology: graphFile(t, "a z\nb z\nc z\n"), Tolerate: 2})
	if err != nil || !strings.Contains(out, "Destroying z,") || !strings.Contains(out, "at a and b and c") {
		t.Errorf("%v\n%s", err, out)
	}
}

func TestGraphsThatCannotServe(t *testing.T) {
	for want, links := range map[string]string{"2 parts": "a b\nb c\nd e\n", "from 1 to 1": "a b\n"} {
		if _, err := run(t, Options{Topology: graphFile(t, links), Tolerate: 2}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestOneDigitIsADifference(t *testing.T) {
	with := func(text string) []node.Reading {
		return []node.Reading{{Meter: "m", Time: time.Unix(0, 0), Values: []node.Value{{Name: "kwh", Text: text}}}}
	}
	balance := tally{}
	balance.add("n0", with("1.50"), 1)
	balance.add("n0", with("1.5"), -1)
	if err := balance.difference(); err == nil || !strings.Contains(err.Error(), "1 readings did not come back, and 1 came") {
		t.Errorf("got %v", err)
	}
}
