package release

import (
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"meshnode/internal/testenv"
)

// breaks returns what apidiff finds incompatible between two trees.
func breaks(t *testing.T, before, after string) string {
	t.Helper()
	apidiff := testenv.Program(t, "apidiff")
	files := map[string]string{"before/api.go": flatten(t, before), "after/api.go": flatten(t, after)}
	for _, name := range []string{"go.mod", "go.sum"} {
		text, err := os.ReadFile(filepath.Join(after, name))
		check(t, err)
		files[name] = string(text)
	}
	dir := t.TempDir()
	writeFiles(t, dir, files)
	out, err := run(dir, apidiff, "-incompatible", "meshnode/before", "meshnode/after")
	check(t, err)
	return out
}

func TestTheExportedAPIIsCompatible(t *testing.T) {
	forEachRelease(t, func(t *testing.T, released build) {
		if found := breaks(t, released.tree(), current.tree()); found != "" {
			t.Fatalf("programs written for the release would break:\n%s", found)
		}
	})
}

func TestTheAPICheckSeesThroughAliases(t *testing.T) {
	begin(t)
	const (
		types = `package reading
			type Reading struct { Meter string; Values []Value }
			type Value struct { Text string }
			func (Value) Valid() bool { return true }`
		node = `package node
			import "meshnode/WHERE"
			type Reading = reading.Reading
			const Limit = 2
			func Put([]Reading) error { return nil }`
	)
	tree := func(where string, change *strings.Replacer) string {
		dir, files := t.TempDir(), map[string]string{"go.mod": "module meshnode\ngo 1.26\n", "go.sum": ""}
		maps.Copy(files, map[string]string{
			where + "/reading.go": change.Replace(types),
			"node/node.go":        change.Replace(strings.Replace(node, "WHERE", where, 1)),
		})
		writeFiles(t, dir, files)
		return dir
	}
	before := tree("internal/reading", strings.NewReplacer())
	if found := breaks(t, before, tree("node/reading", strings.NewReplacer("Meter string", "Meter, Unit string"))); found != "" {
		t.Errorf("a move and a new field count as breaks:\n%s", found)
	}
	found := breaks(t, before, tree("node/reading", strings.NewReplacer(
		"Meter string", "Name string", "Text string", "Text []byte", "(Value) Valid", "(*Value) Valid", "Limit = 2", "Limit = 3", "Put(", "Store(")))
	for _, want := range []string{"Meter: removed", "Text: changed", "Valid", "Limit: value changed", "Put: removed"} {
		if !strings.Contains(found, want) {
			t.Errorf("%q is not among the breaks:\n%s", want, found)
		}
	}
}
