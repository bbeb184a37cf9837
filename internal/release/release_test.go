package release

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"meshnode/internal/testenv"
)

const commit = "947aae2"

var (
	wanted  = flag.Bool("release", false, "build release "+commit+" and check this tree against it")
	scratch string
)

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "meshnode-release-"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(scratch)
	m.Run()
}

// A build is a source tree and the program made from it.
type build struct{ name, tree, program string }

var buildBoth = sync.OnceValues(func() (both [2]build, err error) {
	both[0] = build{"the release", filepath.Join(scratch, "tree"), filepath.Join(scratch, "released")}
	both[1] = build{"this tree", testenv.Root(), filepath.Join(scratch, "current")}
	archive := filepath.Join(scratch, "tree.tar")
	for _, step := range [][]string{
		{testenv.Root(), "git", "archive", "--prefix=tree/", "--output", archive, commit},
		{scratch, "tar", "-xf", archive},
		{both[0].tree, "go", "build", "-buildvcs=false", "-o", both[0].program, "./cmd/meshnode"},
		{both[1].tree, "go", "build", "-buildvcs=false", "-o", both[1].program, "./cmd/meshnode"},
	} {
		if _, err := run(step[0], step[1], step[2:]...); err != nil {
			return both, err
		}
	}
	return both, nil
})

func builds(t *testing.T) (released, current build) {
	t.Helper()
	if !*wanted {
		t.Skip("runs with -release")
	}
	both, err := buildBoth()
	check(t, err)
	return both[0], both[1]
}

// run returns a program's output, even if it fails.
func run(dir, program string, args ...string) (string, error) {
	var complaint bytes.Buffer
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Stderr = dir, &complaint
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s %s: %w\n%s", filepath.Base(program), strings.Join(args, " "), err, &complaint)
	}
	return string(out), err
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func writeFiles(t *testing.T, dir string, files map[string]string) {
	t.Helper()
	for name, text := range files {
		path := filepath.Join(dir, name)
		check(t, os.MkdirAll(filepath.Dir(path), 0o755))
		check(t, os.WriteFile(path, []byte(text), 0o644))
	}
}
