package release

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"meshnode/internal/testenv"
)

var (
	wanted  = flag.Bool("release", false, "build the releases and check this tree against them")
	scratch string
	// The releases are unpacked and built in a folder that stays, so a second run compiles nothing.
	cache string
)

// A build is a source tree and the program made from it.
type build struct {
	name  string // of a release, its commit
	order int    // later builds have a higher one
}

var (
	first   = build{"947aae2", 1}
	second  = build{"f85a028", 2}
	current = build{"today", 3}

	releases   = []build{first, second}
	everyBuild = append(slices.Clone(releases), current)
)

func (b build) program() string {
	if b == current {
		return filepath.Join(scratch, "meshnode")
	}
	return filepath.Join(b.tree(), "meshnode")
}

func (b build) tree() string {
	if b == current {
		return testenv.Root()
	}
	return filepath.Join(cache, b.name)
}

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "meshnode-release-"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(scratch)
	if cache, err = os.UserCacheDir(); err != nil {
		cache = scratch
	}
	cache = filepath.Join(cache, "meshnode-releases")
	testenv.RunAtOnce(8)
	m.Run()
}

// unpack takes a release's tree from git. It appears whole or not at all.
func (b build) unpack() error {
	if err := os.MkdirAll(cache, 0o755); err != nil {
		return err
	}
	dir, err := os.MkdirTemp(cache, "partial-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	archive := filepath.Join(dir, "tree.tar")
	if _, err := run(testenv.Root(), "git", "archive", "--prefix=tree/", "--output", archive, b.name); err != nil {
		return fmt.Errorf("release %s comes from git's history, which a shallow clone lacks: %w", b.name, err)
	}
	if _, err := run(dir, "tar", "-xf", archive); err != nil {
		return err
	}
	if err := os.Rename(filepath.Join(dir, "tree"), b.tree()); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil // another run was quicker
}

func (b build) compile() error {
	if _, err := os.Stat(b.tree()); err != nil {
		if err := b.unpack(); err != nil {
			return err
		}
	}
	_, err := run(b.tree(), "go", "build", "-buildvcs=false", "-ldflags=-w", "-o", b.program(), "./cmd/meshnode")
	return err
}

// One at a time, so that the libraries that they share are compiled once.
var compileAll = sync.OnceValue(func() (err error) {
	for _, b := range everyBuild {
		err = errors.Join(err, b.compile())
	}
	return err
})

// begin makes the programs, and lets the test run beside the others.
func begin(t *testing.T) {
	t.Helper()
	if !*wanted {
		t.Skip("runs with -release")
	}
	t.Parallel()
	check(t, compileAll())
}

func forEachRelease(t *testing.T, test func(t *testing.T, released build)) {
	begin(t)
	for _, released := range releases {
		t.Run(released.name, func(t *testing.T) {
			t.Parallel()
			test(t, released)
		})
	}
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
