//go:build linux

package testnet_test

import (
	"bytes"
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshnode/internal/testenv"
	"meshnode/node"
)

func edit(t *testing.T, dir, pattern string, change func([]byte) []byte) {
	t.Helper()
	paths, _ := filepath.Glob(filepath.Join(dir, pattern))
	if len(paths) == 0 {
		t.Fatalf("the store has no %s", pattern)
	}
	for _, path := range paths {
		b, err := os.ReadFile(path)
		if err == nil {
			err = os.WriteFile(path, change(b), 0o600)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
}

func empty([]byte) []byte { return nil }

// halve cuts what is written of a file, which may be mostly unused space.
func halve(b []byte) []byte { return b[:len(bytes.TrimRight(b, "\x00"))/2] }

func flipAt(fractions ...float64) func([]byte) []byte {
	return func(b []byte) []byte {
		used := len(bytes.TrimRight(b, "\x00"))
		for _, at := range fractions {
			b[int(at*float64(used))] ^= 0x10
		}
		return b
	}
}

func TestDamagedStores(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		pattern string
		change  func([]byte) []byte
		aside   bool
	}{
		"empty write-ahead log":  {"badger/*.mem", empty, false},
		"cut write-ahead log":    {"badger/*.mem", halve, false},
		"rotten write-ahead log": {"badger/*.mem", flipAt(0.5), false},
		"empty value log":        {"badger/*.vlog", empty, false},
		"cut value log":          {"badger/*.vlog", halve, false},
		"cut table":              {"badger/*.sst", halve, true},
		"rotten table":           {"badger/*.sst", flipAt(0.05, 0.15, 0.6, 0.8), false},
		"rotten manifest":        {"badger/MANIFEST", flipAt(0.01), true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f, image := start(t, complete(4), nil), filepath.Join(t.TempDir(), "image")
			f.putEverywhere(8000)
			f.settle()
			f.must(f.Stop("n1"), f.Start("n1")) // which turns the log into a table
			f.settle()
			f.putEverywhere(2000)
			f.settle()

			// The files of a running hub are what a power cut leaves.
			f.must(os.CopyFS(image, os.DirFS(f.Dir("n1"))), f.Destroy("n1"), os.Rename(image, f.Dir("n1")))
			edit(t, f.Dir("n1"), c.pattern, c.change)
			f.must(f.Start("n1"), f.tryPut("n1", 100))
			f.collectsAll("n2")

			if _, err := os.Stat(filepath.Join(f.Dir("n1"), "badger.damaged-1", "MANIFEST")); c.aside && err != nil {
				t.Errorf("the store was not set aside: %v", err)
			}
			testenv.Eventually(t, "a scrub leaves nothing to mend", func() bool {
				s, err := f.Hub("n1").Scrub(f.ctx)
				f.must(err)
				return len(s.Problems) == 0
			})
			f.settle()
			if n := f.Hub("n1").Status().Readings; n != 10100 {
				t.Errorf("it has %d of its 10100 readings", n)
			}
			// A gap counts until the announcement that withdraws it has spread.
			testenv.Eventually(t, "it tolerates two losses again", func() bool { return f.Hub("n1").Status().Tolerates == 2 })
			f.collectsAll("n2", "n3")
			f.collectsAll("n0", "n2")
		})
	}
}

func TestADamagedVolumeIsMendedFromTheMesh(t *testing.T) {
	t.Parallel()
	f := start(t, complete(4), func(cfg *node.Config) { cfg.MaxDisk = 4 << 20 }) // which makes volumes small
	for range 4 {
		f.putEverywhere(12000)
	}
	f.settle()
	f.must(f.Stop("n1"))
	// The largest has segments; the index is small.
	volumes, _ := filepath.Glob(filepath.Join(f.Dir("n1"), "volumes", "*.vol"))
	if len(volumes) < 4 {
		t.Fatalf("it has the volumes %v", volumes)
	}
	f.must(os.Remove(slices.MaxFunc(volumes, func(a, b string) int { return cmp.Compare(sizeOf(a), sizeOf(b)) })), f.Start("n1"))
	f.collectsAll("n2")
	testenv.Eventually(t, "a scrub leaves nothing to mend", func() bool {
		s, err := f.Hub("n1").Scrub(f.ctx)
		f.must(err)
		return len(s.Problems) == 0
	})
	f.settle()
	if _, err := os.Stat(filepath.Join(f.Dir("n1"), "badger.damaged-1", "MANIFEST")); err == nil {
		t.Error("the whole store was set aside")
	}
	f.collectsAll("n2", "n3")
	f.collectsAll("n0", "n2")
}

func sizeOf(patterns ...string) (size int64) {
	for _, pattern := range patterns {
		paths, _ := filepath.Glob(pattern)
		for _, path := range paths {
			if info, err := os.Stat(path); err == nil {
				size += info.Size()
			}
		}
	}
	return size
}

func TestAHubWhoseFolderIsDeletedSaysSo(t *testing.T) {
	t.Parallel()
	f := start(t, complete(4), nil)
	f.putEverywhere(100)
	f.settle()
	f.must(os.RemoveAll(f.Dir("n1")))
	const cause = "deleted, moved or unmounted"
	if err := f.tryPut("n1", 100); err == nil || !strings.Contains(err.Error(), cause) {
		t.Errorf("a put gave %v", err)
	}
	if s := f.Hub("n1").Status(); !strings.Contains(s.Refusing, cause) {
		t.Errorf("its status says %q", s.Refusing)
	}
	if err := f.Stop("n1"); err == nil || !strings.Contains(err.Error(), cause) {
		t.Errorf("stopping gave %v", err)
	}
	f.collectsAll("n2")
}

// fillUp puts readings at n1 until it refuses them.
func (f *fixture) fillUp(cause string) {
	f.t.Helper()
	for range 1000 {
		if err := f.tryPut("n1", 5000); errors.Is(err, node.ErrFull) && strings.Contains(err.Error(), cause) {
			if s := f.Hub("n1").Status(); !strings.Contains(s.Refusing, cause) {
				f.t.Errorf("its status says %q", s.Refusing)
			}
			return
		} else {
			f.must(err)
		}
	}
	f.t.Fatal("nothing was refused")
}

func TestMaxDisk(t *testing.T) {
	t.Parallel()
	f := start(t, complete(4), func(cfg *node.Config) {
		if cfg.Name == "n1" {
			cfg.MaxDisk = 700 << 10
		}
	})
	f.fillUp("--max-disk")
	f.must(f.tryPut("n2", 1000)) // its neighbours go on without it
	f.collectsAll("n2", "n3")
}

// startWithACard starts four hubs, with n1 on a small file system of its own.
func startWithACard(t *testing.T) (f *fixture, card string) {
	card = t.TempDir()
	if err := syscall.Mount("tmpfs", card, "tmpfs", 0, "size=24m"); err != nil {
		testenv.Lacks(t, "the right to mount a small file system")
	}
	t.Cleanup(func() { _ = syscall.Unmount(card, syscall.MNT_DETACH) })
	return start(t, complete(4), func(cfg *node.Config) {
		if cfg.Name == "n1" {
			cfg.DataDir = filepath.Join(card, "hub")
		}
	}), card
}

func TestAHubThatStartsOnAReadOnlyCardStillServesItsColumn(t *testing.T) {
	t.Parallel()
	f, card := startWithACard(t)
	f.putEverywhere(300)
	f.settle()
	f.must(f.Stop("n1"), syscall.Mount("", card, "", syscall.MS_REMOUNT|syscall.MS_RDONLY, ""), f.Start("n1"))
	const cause = "cannot be written to: read-only file system"
	if err := f.tryPut("n1", 1); err == nil || !strings.Contains(f.Hub("n1").Status().Refusing, cause) {
		t.Errorf("a put gave %v, and its status says %q", err, f.Hub("n1").Status().Refusing)
	}
	f.awaitNoneLost()
	f.must(f.tryPut("n2", 100))
	f.collectsAll("n2", "n3")

	f.must(syscall.Mount("", card, "", syscall.MS_REMOUNT, ""))
	f.awaitEach("readings are taken again", func(s node.Status) bool { return s.Refusing == "" })
	f.putEverywhere(100)
	f.settle()
	f.survivesAnyTwo()
}

func TestAFullDisk(t *testing.T) {
	t.Parallel()
	f, small := startWithACard(t)
	f.putEverywhere(3000)
	filler := filepath.Join(small, "filler")
	fillDisk := func() {
		if err := os.WriteFile(filler, make([]byte, 24<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("the disk did not fill: %v", err)
		}
	}
	f.settle()
	fillDisk()
	f.fillUp("is free under")
	f.must(f.tryPut("n2", 1000))
	f.collectsAll("n2", "n3")

	// It stops and starts on a disk without a free block, and still serves reads.
	f.must(f.Stop("n1"))
	fillDisk()
	f.must(f.Start("n1"))
	testenv.Eventually(t, "it is linked, and has caught up", func() bool {
		s := f.Hub("n1").Status()
		return len(s.Neighbours) == 3 && !strings.Contains(strings.Join(s.Problems, "\n"), "catch up")
	})
	f.collectsAll("n2", "n3")

	f.must(os.Remove(filler))
	f.putEverywhere(1000)
	f.settle()
	f.survivesAnyTwo()
}

func TestExpiryFreesTheDisk(t *testing.T) {
	t.Parallel()
	var retain time.Duration
	f := start(t, complete(3), func(cfg *node.Config) { cfg.Retain, cfg.RetainDelay = retain, time.Millisecond })
	for range 8 {
		for _, name := range f.Names() {
			_, err := f.Hub(name).Put(f.ctx, f.readings(20000))
			f.must(err)
		}
	}
	f.settle()
	f.must(f.Close())
	stored := func() int64 {
		return sizeOf(filepath.Join(f.Dir("n0"), "badger", "*.sst"), filepath.Join(f.Dir("n0"), "volumes", "*.vol"))
	}
	before := stored()
	retain = time.Second
	for _, name := range f.Names() {
		f.must(f.Start(name))
	}
	testenv.Eventually(t, "the files shrink", func() bool {
		s := f.Hub("n0").Status()
		return s.Readings == 0 && s.ParityBytes == 0 && stored() < before/10
	})
}
