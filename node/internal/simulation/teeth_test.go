package simulation

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"meshnode/internal/testenv"
)

type edit struct{ file, old, new string }

// TestTeeth builds the hub with one of its rules broken, and requires the
// random runs to find readings lost.
func TestTeeth(t *testing.T) {
	if testing.Short() {
		t.Skip("builds the hub three times")
	}
	goTool := testenv.Program(t, "go")
	for name, edits := range map[string][]edit{
		"holders fold early": {
			{"holder/fold.go", "from, to := t.Folded, min(t.Mark, t.Received)", "from, to := t.Folded, t.Received"},
			{"wire/write.go", "t.Folded <= t.Received && t.Folded <= t.Mark", "true"},
		},
		"a repeated push is folded twice": {
			{"holder/fold.go", "	if m.Range.From != t.Received ||", `	if m.Range.To == t.Folded && len(m.Data) > 0 {
				t.Folded, t.Received, t.Hash = m.Range.From, m.Range.From, m.FromHash
			}
			if m.Range.From != t.Received ||`},
		},
		"a hub deletes covered bytes": {
			{"source/expire.go", "	if !st.expired || st.Length == 0 {", `	if st.Length > 0 && s.around.View.Released(st.plan, s.self) {
				return true
			}
			if !st.expired || st.Length == 0 {`},
		},
	} {
		t.Run(name, func(t *testing.T) {
			// A wrong deletion shows only where hubs differ in --retain.
			mixed := fmt.Sprint("-mixed-retention=", strings.Contains(name, "deletes"))
			cmd := exec.Command(goTool, "test", "-vet=off", "-overlay", overlay(t, edits), "-timeout=4m", "-run", "^TestRandomFaults$", ".",
				"-args", "-runs", "1000", "-losses-only", mixed)
			out, err := cmd.CombinedOutput()
			if err == nil || !strings.Contains(string(out), "protected readings would be lost") {
				t.Errorf("the runs found nothing lost (%v):\n%.3000s", err, out)
			}
		})
	}
}

func overlay(t *testing.T, edits []edit) string {
	dir, replace := t.TempDir(), map[string]string{}
	for _, e := range edits {
		path := filepath.Join(testenv.Root(), "node/internal", e.file)
		text, err := os.ReadFile(path)
		if err != nil || strings.Count(string(text), e.old) != 1 {
			t.Fatalf("%s no longer has %q once (%v)", e.file, e.old, err)
		}
		replace[path] = filepath.Join(dir, filepath.Base(path))
		if err := os.WriteFile(replace[path], []byte(strings.Replace(string(text), e.old, e.new, 1)), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	text, err := json.Marshal(struct{ Replace map[string]string }{replace})
	if err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(dir, "overlay.json")
	if err := os.WriteFile(path, text, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}
