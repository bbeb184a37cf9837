package kv

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
)

func editLast(t *testing.T, f Folder, ending string, change func([]byte) []byte) {
	t.Helper()
	paths := files(f.dir(), ending)
	editFile(t, paths[len(paths)-1], change)
}

// salvage requires Open to refuse the store, and returns the records that are left whole.
func salvage(t *testing.T, f Folder, size int) (whole int) {
	t.Helper()
	if _, err := f.Open(); !errors.Is(err, ErrUnusable) {
		t.Fatalf("Open gave %v", err)
	}
	if _, err := f.SetAside(); err != nil {
		t.Fatal(err)
	}
	found := map[string][]byte{}
	f.Wrecks()[0].Remains([]byte("k"), func(k, v []byte) { found[string(k)] = v })
	for i := range 1000 {
		if bytes.Equal(found[string(key(i))], value(i, size)) {
			whole++
		}
	}
	return whole
}

func writeEach(t *testing.T, db DB, from, to, size int) {
	t.Helper()
	for i := from; i < to; i++ {
		if err := db.Write([]Op{{key(i), value(i, size)}, {[]byte("last"), key(i)}}); err != nil {
			t.Fatal(err)
		}
	}
}

func TestRemainsOfTablesAndLogs(t *testing.T) {
	f := Folder{Path: t.TempDir()}
	db := open(t, f)
	fill(t, db, 10, 100)
	must(t, db.Close())
	writeEach(t, open(t, f), 10, 11, 100)
	cut := powerCut(t, f)
	if err := os.Remove(filepath.Join(cut.dir(), "MANIFEST")); err != nil {
		t.Fatal(err)
	}
	if n := salvage(t, cut, 100); n != 11 {
		t.Errorf("%d of 11 records are left", n)
	}
	var keys [][]byte
	if cut.Wrecks()[0].Remains([]byte("k"), func(k, _ []byte) { keys = append(keys, k) }); !bytes.Equal(keys[0], key(10)) {
		t.Errorf("%s comes before the newest record", keys[0])
	}
	if w := cut.Wrecks()[0]; w.Salvaged() || w.MarkSalvaged() != nil || !cut.Wrecks()[0].Salvaged() {
		t.Error("it does not remember whether it was salvaged")
	}
}

func TestRotInALogCostsOneRecordAndATornCommitNoStore(t *testing.T) {
	f := Folder{Path: t.TempDir()}
	writeEach(t, open(t, f), 0, 10, 9000)
	for _, hit := range []int{0, 4, 8, 9} {
		cut := powerCut(t, f)
		editLast(t, cut, ".mem", func(b []byte) []byte {
			clear(b[bytes.Index(b, value(hit, 9000))+100:][:4096])
			return b
		})
		// The pages of the last commit may reach the disk in any order.
		if hit == 9 {
			if last := open(t, cut).Get([]byte("last")); !bytes.Equal(last, key(8)) {
				t.Errorf("after a torn commit the last record is %q", last)
			}
		} else if n := salvage(t, cut, 9000); n != 9 {
			t.Errorf("with record %d damaged, %d of 10 are left", hit, n)
		}
	}
}

func TestACutManifestCostsNoTable(t *testing.T) {
	f := Folder{Path: t.TempDir()}
	db := open(t, f)
	fill(t, db, 10, 100)
	unflushed := powerCut(t, f)
	if err := db.Close(); err != nil {
		t.Fatal(err)
	}
	editLast(t, f, "MANIFEST", func(b []byte) []byte { return b[:len(b)-1] })

	// While its log is there, an unlisted table is just an interrupted flush.
	table := files(f.dir(), ".sst")[0]
	if err := os.Link(table, filepath.Join(unflushed.dir(), filepath.Base(table))); err != nil {
		t.Fatal(err)
	}
	if err := checkLogsAndManifest(unflushed.dir()); err != nil {
		t.Error(err)
	}
	if n := salvage(t, f, 100); n != 10 {
		t.Errorf("%d of 10 records are left", n)
	}
}

func TestATableThatWasCompactedIntoNothingIsNoDamage(t *testing.T) {
	f := Folder{Path: t.TempDir()}
	for _, k := range []string{"k", compactMarker} {
		db := open(t, f)
		if err := errors.Join(db.Write([]Op{{[]byte(k), []byte{1}}}), db.Close()); err != nil {
			t.Fatal(err)
		}
	}
	editLast(t, f, "MANIFEST", func(b []byte) []byte { return b[:len(b)-1] })
	if err := checkLogsAndManifest(f.dir()); err != nil || len(files(f.dir(), ".sst")) != 2 {
		t.Errorf("%v, with the tables %v", err, files(f.dir(), ".sst"))
	}
}

func TestRotInATable(t *testing.T) {
	sound := Folder{Path: t.TempDir()}
	db := open(t, sound)
	fill(t, db, 100, 1000)
	if err := db.Close(); err != nil {
		t.Fatal(err)
	}
	flip := func(offset int) Folder {
		f := powerCut(t, sound)
		editLast(t, f, ".sst", func(b []byte) []byte {
			b[bytes.Index(b, key(0))+offset] ^= 0x40
			return b
		})
		return f
	}
	inValue, inKeySize := flip(500), flip(-1)
	if _, err := inKeySize.Open(); !errors.Is(err, ErrUnusable) {
		t.Errorf("with damage that Badger would panic on, Open gave %v", err)
	}
	// The hub mends a value in place.
	if db := open(t, inValue); bytes.Equal(db.Get(key(0)), value(0, 1000)) || !bytes.Equal(db.Get(key(1)), value(1, 1000)) {
		t.Error("rot in a value should cost just that record")
	}
}

func TestCheckingALogKeepsItOutOfTheHeap(t *testing.T) {
	f := Folder{Path: t.TempDir()}
	fill(t, open(t, f), 50, 100<<10)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	must(t, checkLogsAndManifest(f.dir()))
	if runtime.ReadMemStats(&after); after.TotalAlloc-before.TotalAlloc > 1<<20 {
		t.Errorf("it allocated %d bytes", after.TotalAlloc-before.TotalAlloc)
	}
}

func FuzzTableBlock(f *testing.F) {
	f.Add([]byte("\x00\x00\x09\x00k12345678\x40\x00\x00v\x00\x00\x00\x00\x00\x00\x00\x01\x10\x01\x00\x00\x00\x02"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if entries, _ := parseTableBlock(data, []byte("k12345678"), nil); !slices.IsSortedFunc(entries, compareEntries) {
			t.Fatal("the entries are out of order")
		}
	})
}

func FuzzLogEntries(f *testing.F) {
	f.Add(append(make([]byte, logHeader), "\x40\x00\x09\x01\x00k12345678v1234"...))
	f.Fuzz(func(t *testing.T, data []byte) {
		size := 0
		for e := range logEntries(data) {
			size += len(e.Key) + len(e.Value)
		}
		if size > len(data) {
			t.Fatalf("%d bytes came out of %d", size, len(data))
		}
	})
}
