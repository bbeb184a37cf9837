package kv

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

func open(t testing.TB, f Folder) DB {
	t.Helper()
	db, err := f.Open()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func key(i int) []byte { return fmt.Appendf(nil, "k%06d", i) }

func value(i, size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(i), byte(i >> 8)}).Read(b)
	return b
}

func fill(t *testing.T, db DB, n, size int) {
	t.Helper()
	var ops []Op
	for i := range n {
		if ops = append(ops, Op{key(i), value(i, size)}); len(ops)*size >= 500<<10 || i == n-1 {
			if err := db.Write(ops); err != nil {
				t.Fatal(err)
			}
			ops = nil
		}
	}
}

func TestScanCrossesPagesInOrder(t *testing.T) {
	db := open(t, Folder{Path: t.TempDir()})
	fill(t, db, 1000, 300)
	next := 150
	db.Scan([]byte("k000"), key(next), func(k, v []byte) bool {
		if !bytes.Equal(k, key(next)) || !bytes.Equal(v, value(next, 300)) {
			t.Fatalf("got %s, want %s", k, key(next))
		}
		next++
		return true
	})
	if next != 1000 {
		t.Errorf("the scan ended at %d", next)
	}
}

func TestDeletedSpaceReturns(t *testing.T) {
	db := open(t, Folder{Path: t.TempDir(), MaxSize: 4 << 20})
	fill(t, db, 200, 25<<10)
	if err := db.Room(); !errors.Is(err, ErrFull) {
		t.Fatalf("with %d bytes taken, Room gave %v", db.Size(), err)
	}
	var ops []Op
	for i := range 195 {
		ops = append(ops, Op{Key: key(i)})
	}
	if err := errors.Join(db.Write(ops), db.Compact(), db.Room()); err != nil {
		t.Fatal(err)
	}
	if size := db.Size(); size > 512<<10 || !bytes.Equal(db.Get(key(199)), value(199, 25<<10)) {
		t.Errorf("%d bytes are still taken, or a value is lost", size)
	}
}

func TestCompactingWithLittleToGainWritesNothing(t *testing.T) {
	syncs := 0
	db, err := Folder{Path: t.TempDir(), MaxSize: 16 << 20}.open(func(*os.File) error { syncs++; return nil })
	must(t, err)
	defer db.Close()
	fill(t, db, 2000, 1000)
	must(t, db.Compact(), db.Write([]Op{{Key: key(5)}, {key(6), value(0, 1000)}}))
	before := syncs
	if must(t, db.Compact()); syncs != before || before == 0 {
		t.Errorf("it synced %d files, after %d", syncs-before, before)
	}
}

func TestASmallStoreShrinks(t *testing.T) {
	f := Folder{Path: t.TempDir()}
	db := open(t, f)
	fill(t, db, 300, 1000)
	must(t, db.Compact())
	for kept := 200; kept >= 0; kept -= 100 {
		before := onDisk(t, f)
		for i := range 100 {
			must(t, db.Write([]Op{{Key: key(kept + i)}}))
		}
		must(t, db.Compact())
		if after := onDisk(t, f); after > before-90_000 || db.Size() < after-32<<10 || db.Size() > after+32<<10 {
			t.Errorf("deleting 100 kB took it from %d to %d bytes, and it says %d", before, after, db.Size())
		}
	}
}

func onDisk(t testing.TB, f Folder) int64 {
	t.Helper()
	return allocated(slices.Concat(files(f.Path, ""), files(f.dir(), ""), files(f.volumes(), "")))
}

func TestMaxSizeIsForRecords(t *testing.T) {
	f := Folder{Path: t.TempDir(), MaxSize: 24e6}
	db, err := f.open(noSync)
	must(t, err)
	defer db.Close()
	stored := 0
	for n := 0; db.Room() == nil; n++ {
		// As at a holder, much of what is written is soon replaced or deleted.
		must(t, db.Write([]Op{{key(n), value(n, 50_000)}, {[]byte("index"), value(n, 5000)}, {fmt.Append([]byte("u"), n), value(n, 20_000)}, {Key: fmt.Append([]byte("u"), n-1)}}))
		stored += 50_000
	}
	if stored < 21e6 || onDisk(t, f) > 24.5e6 {
		t.Errorf("it refused after %d bytes, and takes %d", stored, onDisk(t, f))
	}
}

func TestAFailureThatMayHaveLandedEndsAllWriting(t *testing.T) {
	// Each sync of a move fails in turn. Either a later write succeeds, or none does.
	for failing, stopped := 1, 0; ; failing++ {
		f, countdown := Folder{Path: t.TempDir(), MaxSize: 1 << 20}, 0
		db, err := f.open(func(*os.File) error {
			if countdown--; countdown == 0 {
				return syscall.EIO
			}
			return nil
		})
		must(t, err)
		want := model{}
		must(t, want.write(db, Op{key(1), value(1, 60_000)}), want.write(db, Op{key(2), value(2, 60_000)}))
		countdown = failing
		if _ = want.write(db, Op{Key: key(1)}, Op{key(3), value(3, 60_000)}); countdown > 0 {
			if must(t, db.Close()); stopped == 0 || stopped == failing-1 {
				t.Errorf("%d of %d failures stopped it", stopped, failing-1)
			}
			return
		}
		room := db.Room()
		if err := want.write(db, Op{key(4), value(4, 60_000)}); (err == nil) != (room == nil) {
			t.Errorf("after sync %d failed, Room gave %v and Write %v", failing, room, err)
		} else if err != nil {
			stopped++
		}
		want.check(t, db)
		must(t, db.Close())
		want.checkFolder(t, f)
	}
}

func TestAFolderThatIsGone(t *testing.T) {
	for name, remove := range map[string]func(string) error{
		"deleted": os.RemoveAll,
		"replaced": func(path string) error {
			return errors.Join(os.Rename(path, path+".old"), os.CopyFS(path, os.DirFS(path+".old")))
		},
	} {
		f := Folder{Path: filepath.Join(t.TempDir(), "hub")}
		db := open(t, f)
		fill(t, db, 10, 100)
		must(t, remove(f.Path))
		for _, err := range []error{db.Room(), db.Write([]Op{{key(0), []byte{1}}}), db.Compact(), db.Close()} {
			if err == nil || errors.Is(err, ErrFull) || !strings.Contains(err.Error(), "deleted, moved or unmounted") {
				t.Errorf("%s: got %v", name, err)
			}
		}
		if tables := files(f.dir(), ".sst"); len(tables) > 0 {
			t.Errorf("%s: it wrote %v", name, tables)
		}
	}
}

func TestTheLargestWrite(t *testing.T) {
	db := open(t, Folder{Path: t.TempDir()})
	many := make([]Op, MaxWrite/(OpOverhead+2))
	for i := range many {
		many[i].Key = []byte{byte(i >> 8), byte(i)}
	}
	largest := value(0, MaxWrite-OpOverhead-1)
	must(t, db.Write(many), db.Write([]Op{{[]byte("a"), largest}}))
	if db.Write([]Op{{[]byte("a"), append(value(1, len(largest)), 0)}}) == nil || db.Write(append(many, many[0])) == nil {
		t.Error("it took more than MaxWrite")
	}
	if must(t, db.Write(many[:1])); !bytes.Equal(db.Get([]byte("a")), largest) {
		t.Error("a refused write changed a record")
	}
}
