package kv

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func editFile(t *testing.T, path string, change func([]byte) []byte) {
	t.Helper()
	b, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path, change(b), 0o600))
}

// layered makes a closed store of three volumes. Later layers of the second
// replace some of its records, and delete others.
func layered(t *testing.T) (Folder, model) {
	f, want := Folder{Path: t.TempDir()}, model{}
	db, err := f.open(noSync)
	must(t, err, want.write(db, Op{[]byte("a"), value(0, 100)}, Op{[]byte("z"), value(0, 100)}, Op{key(0), value(0, 1)}))
	for round := range 3 {
		ops := []Op{{Key: key(10 + round)}}
		for i := 20 * round; i < 100; i += 1 + 5*round {
			ops = append(ops, Op{key(i), value(i+100*round, 500)})
		}
		must(t, want.write(db, ops...), db.moveHead())
	}
	must(t, db.Close())
	return f, want
}

func TestDamageInAVolumeCostsOnlyItsRecordsAndBringsNoOldOnesBack(t *testing.T) {
	f, want := layered(t)
	path := files(f.volumes(), volumeEnding)[1]
	whole, err := os.ReadFile(path)
	must(t, err)
	db, err := f.open(noSync)
	must(t, err)
	defer db.Close()
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(t, err)
	defer file.Close()
	seen := map[int]bool{}
	for at := 0; at < len(whole); at += 37 {
		db.archive.kept = nil
		_, err := file.WriteAt([]byte{whole[at] ^ 1}, int64(at))
		got, flipped := contents(db), 0
		_, undoErr := file.WriteAt(whole[at:at+1], int64(at))
		must(t, err, undoErr)
		for k, v := range got {
			if w := want[k]; len(v) != len(w) {
				t.Fatalf("damage at %d made up %q", at, k)
			} else if n := shared(v, w); n < len(v) {
				// Rot in a value is for its user to find.
				if flipped++; flipped > 1 || !bytes.Equal(v[n+1:], w[n+1:]) {
					t.Fatalf("damage at %d brought back an old %q", at, k)
				}
			}
		}
		if seen[len(got)] = true; got["a"] == nil || got["z"] == nil {
			t.Fatalf("damage at %d reached another volume", at)
		}
	}
	if len(seen) < 4 {
		t.Errorf("the numbers of records left were only %v", seen)
	}
}

func TestADamagedVolumeIsMended(t *testing.T) {
	for name, spoil := range map[string]func(path string){
		"removed": func(path string) { must(t, os.Remove(path)) },
		"cut":     func(path string) { editFile(t, path, func(b []byte) []byte { return b[:len(b)-1] }) },
		"zeroed":  func(path string) { editFile(t, path, func(b []byte) []byte { clear(b[:4096]); return b }) },
	} {
		f, want := layered(t)
		spoil(files(f.volumes(), volumeEnding)[1])
		db, err := f.open(noSync)
		must(t, err)
		left, lost := contents(db), maps.Clone(want)
		maps.DeleteFunc(lost, func(k string, _ []byte) bool { return left[k] != nil })
		for k, v := range lost {
			must(t, db.Write([]Op{{[]byte(k), v}}))
		}
		must(t, db.moveHead(), db.Compact(), db.Close())
		if want.checkFolder(t, f); len(lost) == 0 || len(f.Wrecks()) != 1 {
			t.Fatalf("%s: %d records were lost, and there are %d wrecks", name, len(lost), len(f.Wrecks()))
		}
		found := 0
		if f.Wrecks()[0].Remains(key(1), func(_, _ []byte) { found++ }); name == "cut" && found == 0 {
			t.Errorf("%s: the wreck lacks a record", name)
		}
	}
}

func TestAVolumeThatCannotBeReadJustNowIsKept(t *testing.T) {
	f, want := layered(t)
	db, err := f.open(noSync)
	must(t, err)
	path := files(f.volumes(), volumeEnding)[1]
	must(t, os.Rename(path, path+".away"), os.Symlink(path, path))
	if err := db.archive.rewrite(db.archive.catalogue.Volumes); err == nil {
		t.Error("it was written afresh")
	}
	must(t, db.Close())
	if _, err := f.SetAside(); err == nil {
		t.Error("the store was set aside")
	}
	must(t, os.Rename(path+".away", path))
	want.checkFolder(t, f)
}

func TestEitherCatalogueWillDo(t *testing.T) {
	f, want := layered(t)
	spoil := func(name string) {
		editFile(t, filepath.Join(f.volumes(), name), func(b []byte) []byte { b[len(b)-1] ^= 1; return b })
	}
	for _, name := range catalogueNames {
		spoil(name)
		want.checkFolder(t, f)
	}
	for _, name := range catalogueNames {
		spoil(name)
	}
	if n := salvage(t, f, 500); n < 70 {
		t.Errorf("%d records are left", n)
	}
}

func TestADamagedHeadCostsNoVolume(t *testing.T) {
	f, want := layered(t)
	db := open(t, f)
	writeEach(t, db, 200, 210, 100)
	must(t, db.Close())
	editLast(t, f, ".sst", func(b []byte) []byte { b[bytes.Index(b, value(203, 100))] ^= 1; return b })
	want.checkFolder(t, f)
	found := 0
	if f.Wrecks()[0].Remains([]byte("k"), func(_, _ []byte) { found++ }); found != 10 {
		t.Errorf("the wreck has %d of the head's 10 records", found)
	}
}

func TestAKeyThatRotsInARunningHeadCostsNoOtherBlock(t *testing.T) {
	f := Folder{Path: t.TempDir()}
	db := open(t, f)
	fill(t, db, 100, 5000) // a block each
	must(t, db.Close())
	d, err := f.open(noSync)
	must(t, err)
	defer d.Close()
	path := files(f.dir(), ".sst")[0]
	data, err := os.ReadFile(path)
	file, openErr := os.OpenFile(path, os.O_WRONLY, 0)
	must(t, err, openErr)
	_, err = file.WriteAt([]byte("z"), int64(bytes.Index(data, key(50))))
	must(t, err, file.Close(), d.moveHead())
	if n := len(contents(d)); n != 99 {
		t.Errorf("%d of 100 records are left", n)
	}
}

func FuzzVolumeBlock(f *testing.F) {
	f.Add([]byte("\x02\x00\x01k\x02\x01\x01l\x00"), []byte("v"))
	f.Fuzz(func(t *testing.T, keys, values []byte) {
		ops, err := parseBlock(1, 0, slices.Concat([]byte(blockMagic), stamp(1, 0, keys), keys, values))
		size := 0
		for _, op := range ops {
			size += len(op.Value)
		}
		if size > len(values) || err != nil && !errors.Is(err, errDamaged) {
			t.Fatalf("%d bytes came out of %d: %v", size, len(values), err)
		}
	})
}
