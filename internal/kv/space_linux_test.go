package kv

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"meshnode/internal/testenv"
)

func card(t *testing.T, size string) Folder {
	f := Folder{Path: t.TempDir()}
	if err := syscall.Mount("tmpfs", f.Path, "tmpfs", 0, "size="+size); err != nil {
		testenv.Lacks(t, "the right to mount a small file system")
	}
	t.Cleanup(func() { _ = syscall.Unmount(f.Path, syscall.MNT_DETACH) })
	return f
}

// If it goes wrong, a SIGBUS ends the test program.
func TestAStoreFillsItsCardAndCanStillFreeIt(t *testing.T) {
	const size = 100 << 10
	f := card(t, "100m")
	db, n := open(t, f), 0
	for ; db.Room() == nil; n++ {
		must(t, db.Write([]Op{{[]byte("a"), key(n)}, {key(n), value(n, size)}, {[]byte("z"), key(n)}}))
	}
	if must(t, db.Compact()); n*size < 85<<20 {
		t.Fatalf("it took %d MiB of records", n*size>>20)
	}
	// Every volume has to be written afresh.
	var ops []Op
	for i := 0; i < n-1; i += 4 {
		ops = append(ops, Op{Key: key(i)})
	}
	must(t, db.Write(ops), db.Compact(), db.Room())
	if onDisk(t, f) > int64(n*size*4/5) || !bytes.Equal(db.Get(key(n-1)), value(n-1, size)) {
		t.Errorf("after deleting a quarter it takes %d bytes, or the last record is lost", onDisk(t, f))
	}
}

func TestFormat1ServesReadsUntilThereIsRoomToMigrate(t *testing.T) {
	old, want := format1(t)
	f := card(t, "64m")
	filler := filepath.Join(f.Path, "filler")
	copyTo(t, old, f.Path)
	must(t, os.WriteFile(filler, make([]byte, 38<<20), 0o600))
	db := open(t, f)
	want.check(t, db)
	if err := want.write(db, Op{key(1), []byte{1}}); !errors.Is(err, ErrFull) {
		t.Errorf("a write gave %v", err)
	}
	wantVersion(t, f, 1)
	must(t, os.Remove(filler), want.write(db, Op{key(2), []byte{1}}), db.Close())
	want.checkFolder(t, f)
}

func TestAnUnmountedCard(t *testing.T) {
	f := card(t, "64m")
	db := open(t, f)
	must(t, syscall.Unmount(f.Path, syscall.MNT_DETACH))
	if db.Room() == nil || db.Write([]Op{{key(0), []byte{1}}}) == nil || db.Close() == nil || len(files(f.Path, "")) > 0 {
		t.Errorf("it went on, or left %v under the mount", files(f.Path, ""))
	}
}

// The kernel refuses to remount a file system with open files, so a frozen folder stands in.
func TestAReadOnlyCardRefusesWritesAndCloses(t *testing.T) {
	f := card(t, "64m")
	db := open(t, f)
	fill(t, db, 10, 100)
	dir, err := os.Open(f.dir())
	must(t, err)
	defer dir.Close()
	const immutable = 0x10
	if unix.IoctlSetPointerInt(int(dir.Fd()), unix.FS_IOC_SETFLAGS, immutable) != nil {
		testenv.Lacks(t, "the right to make a folder immutable")
	}
	for _, err := range []error{db.Room(), db.Write([]Op{{key(0), []byte{1}}})} {
		if err == nil || errors.Is(err, ErrFull) || !strings.Contains(err.Error(), "cannot be written to") {
			t.Errorf("got %v", err)
		}
	}
	if err := db.Close(); err == nil || !strings.Contains(err.Error(), "as after a power cut") {
		t.Errorf("Close gave %v", err)
	}
	if n := len(contents(open(t, powerCut(t, f)))); n != 10 {
		t.Errorf("a copy of the card has %d of 10 records", n)
	}
	must(t, unix.IoctlSetPointerInt(int(dir.Fd()), unix.FS_IOC_SETFLAGS, 0))
	testenv.Eventually(t, "Badger has let go", func() bool { return len(files(f.dir(), "LOCK")) == 0 })
}

func TestACardThatIsReadOnlyAtTheStartServesReadsUntilItTakesWrites(t *testing.T) {
	running, want := rewritten(t)
	must(t, want.write(open(t, running), Op{key(1), value(999, 50)}, Op{Key: key(23)}))
	f := card(t, "64m")
	copyTo(t, powerCut(t, running), f.Path)
	remount := func(flags uintptr) { must(t, syscall.Mount("", f.Path, "", syscall.MS_REMOUNT|flags, "")) }
	remount(syscall.MS_RDONLY)
	must(t, open(t, f).Close())
	db := open(t, f)
	for _, err := range []error{db.Room(), db.Write([]Op{{key(0), []byte{1}}}), db.Compact()} {
		if !errors.Is(err, syscall.EROFS) || !strings.Contains(err.Error(), "cannot be written to") {
			t.Errorf("got %v", err)
		}
	}
	want.check(t, db)
	remount(0)
	must(t, db.Room(), want.write(db, Op{key(2), []byte{1}}))
	want.check(t, db)
	must(t, db.Close())
	want.checkFolder(t, f)
}

func TestAReadOnlyCardThatIsTakenOutLeavesNoNewStoreBehind(t *testing.T) {
	f := card(t, "64m")
	must(t, open(t, f).Close(), syscall.Mount("", f.Path, "", syscall.MS_REMOUNT|syscall.MS_RDONLY, ""))
	db := open(t, f)
	must(t, syscall.Unmount(f.Path, 0))
	if db.Room() == nil || db.Write([]Op{{key(0), []byte{1}}}) == nil || len(files(f.Path, "")) > 0 {
		t.Errorf("it went on, or left %v under the mount", files(f.Path, ""))
	}
}
