package kv

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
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

func TestRemainsOfTablesAndLogs(t *testing.T) {
	f, cut := Folder{Path: t.TempDir()}, Folder{Path: t.TempDir()}
	db := open(t, f)
	fill(t, db, 10, 100)
	if err := errors.Join(db.Compact(), db.Write([]Op{{key(10), value(10, 100)}, {[]byte("other"), []byte{1}}})); err != nil {
		t.Fatal(err)
	}
	// A copy of an open store is what a power cut leaves.
	if err := errors.Join(os.CopyFS(cut.Path, os.DirFS(f.Path)), os.Remove(filepath.Join(cut.dir(), "MANIFEST"))); err != nil {
		t.Fatal(err)
	}
	if _, err := cut.Open(); !errors.Is(err, ErrUnusable) {
		t.Fatalf("without its manifest, Open gave %v", err)
	}
	_, remains, err := cut.SetAside()
	if err != nil {
		t.Fatal(err)
	}
	found := map[string][]byte{}
	remains([]byte("k"), func(k, v []byte) { found[string(k)] = v })
	for i := range 11 {
		if !bytes.Equal(found[string(key(i))], value(i, 100)) || len(found) != 11 {
			t.Fatalf("record %d is not among the %d found", i, len(found))
		}
	}
}

func TestEveryBlockIsCheckedAfterEarlyDeaths(t *testing.T) {
	f := Folder{Path: t.TempDir()}
	db := open(t, f)
	fill(t, db, 100, 1000)
	if err := db.Close(); err != nil {
		t.Fatal(err)
	}
	table := files(f.dir(), ".sst")[0]
	b, err := os.ReadFile(table)
	if err != nil {
		t.Fatal(err)
	}
	b[len(b)/2] ^= 1
	if err := errors.Join(os.WriteFile(table, b, 0o600), open(t, f).Close()); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(filepath.Join(f.Path, "running"), []byte(".."), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := f.Open(); !errors.Is(err, ErrUnusable) {
		t.Errorf("Open gave %v", err)
	}
}

func FuzzLogEntries(f *testing.F) {
	f.Add(append(make([]byte, 20), "\x00\x00\x09\x01\x00k12345678v1234"...))
	f.Fuzz(func(t *testing.T, data []byte) {
		size := 0
		logEntries(data, func(key, value []byte) { size += len(key) + len(value) })
		if size > len(data) {
			t.Fatalf("%d bytes came out of %d", size, len(data))
		}
	})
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
