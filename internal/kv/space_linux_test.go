package kv

import (
	"bytes"
	"errors"
	"syscall"
	"testing"

	"meshnode/internal/testenv"
)

// If it goes wrong, a SIGBUS ends the test program.
func TestAStoreThatHasFilledItsDiskCanStillFreeIt(t *testing.T) {
	if testing.Short() {
		t.Skip("it writes 600 MB")
	}
	f := Folder{Path: t.TempDir()}
	if err := syscall.Mount("tmpfs", f.Path, "tmpfs", 0, "size=600m"); err != nil {
		testenv.Lacks(t, "the right to mount a small file system")
	}
	t.Cleanup(func() { _ = syscall.Unmount(f.Path, syscall.MNT_DETACH) })
	db, n := open(t, f), 0
	for ; db.Room() == nil; n++ {
		// As in a hub, each commit touches both ends, so every table overlaps all others.
		if err := db.Write([]Op{{[]byte("a"), key(n)}, {key(n), value(n, 100<<10)}, {[]byte("z"), key(n)}}); err != nil {
			t.Fatal(err)
		}
	}
	if err := db.Compact(); err != nil || n < 400 {
		t.Fatalf("it took %d records, and compacting gave %v", n, err)
	}
	var ops []Op
	for i := range n / 2 {
		ops = append(ops, Op{Key: key(i)})
	}
	if err := errors.Join(db.Write(ops), db.Compact(), db.Room()); err != nil || !bytes.Equal(db.Get(key(n-1)), value(n-1, 100<<10)) {
		t.Errorf("after deleting half: %v, or the last record is lost", err)
	}
}
