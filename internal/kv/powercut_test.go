package kv

import (
	"bytes"
	"errors"
	"flag"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

var everyImage = flag.Bool("every-image", false, "check all that a power cut may leave, not a sample")

// A recorder stands in for fsync. Before each it takes the images that a power
// cut could leave: with all that was written, with only what was synced, and
// with the names but not the contents. Badger syncs its own files.
type recorder struct {
	t      *testing.T
	folder Folder
	check  func(Folder) // nil while nothing is being cut
	stride int          // between the images that are checked
	cuts   int
	images int

	names    map[string]map[string]uint64 // by folder, as last synced: inodes by name
	contents map[uint64][]byte            // as last synced
}

func newRecorder(t *testing.T, f Folder, stride int) *recorder {
	return &recorder{t: t, folder: f, stride: stride, names: map[string]map[string]uint64{}, contents: map[uint64][]byte{}}
}

func inodes(dir string) map[string]uint64 {
	found := map[string]uint64{}
	for _, path := range files(dir, "") {
		var st syscall.Stat_t
		if syscall.Stat(path, &st) == nil {
			found[filepath.Base(path)] = st.Ino
		}
	}
	return found
}

func (r *recorder) sync(file *os.File) error {
	if r.check != nil {
		r.cut()
	}
	info, err := file.Stat()
	must(r.t, err)
	if info.IsDir() {
		r.names[file.Name()] = inodes(file.Name())
		return nil
	}
	// A link keeps the inode's number from being used again.
	inode := info.Sys().(*syscall.Stat_t).Ino
	must(r.t, os.Link(file.Name(), filepath.Join(r.t.TempDir(), "held")))
	r.contents[inode], err = os.ReadFile(file.Name())
	return err
}

func (r *recorder) cut() {
	r.cuts++
	marked := r.names[r.folder.Path]["badger.spent"] != 0
	r.try(func(image Folder) {
		if _, err := os.Stat(image.spent()); err == nil && marked {
			// The head may be half gone.
			for _, path := range files(image.dir(), ".mem") {
				must(r.t, os.Remove(path))
			}
		}
	})
	for _, names := range []map[string]uint64{r.names[r.folder.volumes()], inodes(r.folder.volumes())} {
		r.try(func(image Folder) {
			if must(r.t, os.RemoveAll(image.volumes()), os.RemoveAll(image.spent())); marked {
				must(r.t, os.WriteFile(image.spent(), nil, 0o600))
			}
			if r.names[r.folder.Path][volumesName] != 0 {
				must(r.t, os.Mkdir(image.volumes(), 0o700))
				for name, inode := range names {
					must(r.t, os.WriteFile(filepath.Join(image.volumes(), name), r.contents[inode], 0o600))
				}
			}
		})
	}
}

func (r *recorder) try(lose func(image Folder)) {
	if r.images++; *everyImage || r.images%r.stride == 0 {
		image := powerCut(r.t, r.folder)
		lose(image)
		r.check(image)
	}
}

// powerCut copies the files of an open store, and leaves the zeros at their ends unwritten.
func powerCut(t *testing.T, f Folder) Folder {
	return copyTo(t, f, t.TempDir())
}

func copyTo(t *testing.T, f Folder, dir string) Folder {
	image := Folder{Path: dir, MaxSize: f.MaxSize}
	for _, path := range slices.Concat(files(f.Path, ""), files(f.dir(), ""), files(f.volumes(), "")) {
		to := filepath.Join(image.Path, strings.TrimPrefix(path, f.Path))
		info, err := os.Stat(path)
		if must(t, err); info.IsDir() {
			must(t, os.Mkdir(to, 0o700))
			continue
		}
		length, err := logLength(path)
		file, openErr := os.Open(path)
		must(t, err, openErr)
		data := make([]byte, length)
		_, err = file.ReadAt(data, 0)
		must(t, err, file.Close(), os.WriteFile(to, data, 0o600), os.Truncate(to, info.Size()))
	}
	return image
}

// holds requires an image to open without a wreck, with just these records.
func holds(t *testing.T, image Folder, want model) {
	t.Helper()
	if len(files(image.volumes(), "")) > 0 {
		wantVersion(t, image, 2)
	}
	db, err := image.open(noSync)
	must(t, err)
	if want.check(t, db); len(image.Wrecks()) > 0 {
		t.Fatal("a power cut was taken for damage")
	}
	// It can go on from there, and drops the head's old records for good.
	want = maps.Clone(want)
	must(t, want.write(db, Op{[]byte("later"), []byte{1}}), db.moveHead())
	want.check(t, db)
	must(t, db.Close(), os.RemoveAll(image.Path))
}

func TestAPowerCutAtEachStepOfMovingAndTidying(t *testing.T) {
	f, want := Folder{Path: t.TempDir(), MaxSize: 4 << 20}, model{}
	r := newRecorder(t, f, 4)
	for round := range 2 {
		// A table from one run, and a log that overrides it and the volumes.
		db, err := f.open(r.sync)
		must(t, err)
		for i := range 40 {
			must(t, want.write(db, Op{key(i + 20*round), value(i+round, 2000)}))
		}
		must(t, db.Close())
		db, err = f.open(r.sync)
		must(t, err, want.write(db, Op{key(25), value(99+round, 10)}, Op{[]byte("l"), value(round, 12)}))
		for i := range 20 {
			must(t, want.write(db, Op{Key: key(2*i + round)}))
		}
		waitForFlush(t, f)
		r.check = func(image Folder) { holds(t, image, want) }
		must(t, db.Compact())
		r.cut()
		r.check = nil
		must(t, db.Close())
	}
	if _, err := os.Stat(filepath.Join(f.volumes(), "000001.vol")); r.cuts < 25 || !errors.Is(err, os.ErrNotExist) {
		t.Errorf("there were only %d steps, or no volume was written afresh", r.cuts)
	}
}

func TestATornLayerIsWrittenOver(t *testing.T) {
	f, want := Folder{Path: t.TempDir()}, model{}
	db, err := f.open(noSync)
	must(t, err, want.write(db, Op{key(1), value(1, 100)}), db.moveHead())
	editFile(t, files(f.volumes(), volumeEnding)[0], func(b []byte) []byte { return append(b, bytes.Repeat(b, 3)...) })
	must(t, want.write(db, Op{key(2), value(2, 100)}), db.moveHead(), db.Close())
	want.checkFolder(t, f)
}
