package kv

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"
)

func open(t *testing.T, f Folder) DB {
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
	db := open(t, Folder{Path: t.TempDir(), MaxSize: 16 << 20})
	fill(t, db, 200, 100<<10)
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
	if size := db.Size(); size > 2<<20 || !bytes.Equal(db.Get(key(199)), value(199, 100<<10)) {
		t.Errorf("%d bytes are still taken, or a value is lost", size)
	}
}

func TestAWriteThatLandsAndFailsIsTheLast(t *testing.T) {
	f := Folder{Path: t.TempDir()}
	db := open(t, f)
	fill(t, db, 100, 100<<10)
	if logs := files(f.dir(), ".mem"); filepath.Base(logs[len(logs)-1]) != fmt.Sprintf("%05d.mem", db.(*badgerDB).lastLog) {
		t.Fatalf("it has lost track of the logs %v", logs)
	}
	_ = db.(*badgerDB).names.Close() // so the next log's name cannot be synced
	var err error
	for i := 0; err == nil && i < 100; i++ {
		err = db.Write([]Op{{key(i), value(i, 100<<10)}})
	}
	if err == nil || db.Write([]Op{{key(999), []byte{1}}}) == nil || db.Get(key(999)) != nil || db.Room() == nil {
		t.Errorf("it went on after %v", err)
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
