package kv

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"
)

// powerCut copies the files of an open store.
func powerCut(t *testing.T, f Folder) Folder {
	t.Helper()
	cut := Folder{Path: t.TempDir()}
	if err := os.CopyFS(cut.Path, os.DirFS(f.Path)); err != nil {
		t.Fatal(err)
	}
	return cut
}

func editLast(t *testing.T, f Folder, ending string, change func([]byte) []byte) {
	t.Helper()
	paths := files(f.dir(), ending)
	b, err := os.ReadFile(paths[len(paths)-1])
	if err == nil {
		err = os.WriteFile(paths[len(paths)-1], change(b), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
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
	if err := db.Compact(); err != nil {
		t.Fatal(err)
	}
	writeEach(t, db, 10, 11, 100)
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
	if err := check(unflushed.dir(), false); err != nil {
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
	if err := check(f.dir(), false); err != nil || len(files(f.dir(), ".sst")) != 2 {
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
	// The hub mends a value in place, unless it keeps dying young.
	if err := errors.Join(open(t, inValue).Close(), os.WriteFile(filepath.Join(inValue.Path, "running"), []byte(".."), 0o600)); err != nil {
		t.Fatal(err)
	}
	if _, err := inValue.Open(); !errors.Is(err, ErrUnusable) {
		t.Errorf("after two early deaths, Open gave %v", err)
	}
}

func FuzzLogEntries(f *testing.F) {
	f.Add(append(make([]byte, logHeader), "\x40\x00\x09\x01\x00k12345678v1234"...))
	f.Fuzz(func(t *testing.T, data []byte) {
		size := 0
		for e := range logEntries(data) {
			size += len(e.key) + len(e.value)
		}
		if size > len(data) {
			t.Fatalf("%d bytes came out of %d", size, len(data))
		}
	})
}
