package kv

import (
	"bytes"
	"fmt"
	"os"
	"testing"
)

// rewritten makes a closed store whose records have a version in a volume, and
// later ones, or deletions, in two tables of its head.
func rewritten(t *testing.T) (Folder, model) {
	f, want := Folder{Path: t.TempDir()}, model{}
	for round := range 3 {
		db, err := f.open(noSync)
		must(t, err)
		var ops []Op
		for i := 0; i < 24; i += 1 + round {
			ops = append(ops, Op{key(i), value(i+100*round, 600)})
		}
		must(t, want.write(db, ops...), want.write(db, Op{Key: key(5 + round)}, Op{key(12), value(round, 9)}))
		if round == 0 {
			must(t, db.moveHead())
		}
		must(t, db.Close())
	}
	return f, want
}

// expectNoOldRecord allows what is missing, or has one byte rotten, since its user finds those.
func expectNoOldRecord(t *testing.T, when string, db DB, want model) {
	t.Helper()
	scanned := contents(db)
	for i := range 24 {
		for _, got := range [][]byte{db.Get(key(i)), scanned[string(key(i))]} {
			right := want[string(key(i))]
			n := shared(got, right) + 1
			if got != nil && (len(got) != len(right) || n < len(got) && !bytes.Equal(got[n:], right[n:])) {
				t.Fatalf("%s, an old %s is back", when, key(i))
			}
		}
	}
}

func TestRotInARunningHeadBringsNoOldRecordBack(t *testing.T) {
	f, want := rewritten(t)
	d, err := f.open(noSync)
	must(t, err)
	defer d.Close()
	must(t, want.write(d, Op{key(1), value(999, 50)}, Op{Key: key(23)}))
	for _, path := range files(f.dir(), ".sst") {
		whole, err := os.ReadFile(path)
		must(t, err)
		for at, b := range withoutValues(whole) {
			if b == blank {
				continue
			}
			poke(t, path, at, whole[at]^0x40)
			expectNoOldRecord(t, fmt.Sprint("with rot at ", at), d, want)
			poke(t, path, at, whole[at])
		}
	}
	want.check(t, d)
}

// withoutValues blanks the middles of the large values, whose bytes are all alike to the store.
func withoutValues(table []byte) []byte {
	table = bytes.Clone(table)
	for i := 100; i < 224; i++ {
		if at := bytes.Index(table, value(i, 600)); at >= 0 {
			copy(table[at+1:], bytes.Repeat([]byte{blank}, 598))
		}
	}
	return table
}

const blank = 0xee

func poke(t *testing.T, path string, at int, b byte) {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(t, err)
	_, err = file.WriteAt([]byte{b}, int64(at))
	must(t, err, file.Close())
}

func TestMovingARottenHeadBringsNoOldRecordBack(t *testing.T) {
	for name, rot := range map[string]struct {
		offset int // from the first key of the newest table
		to     byte
	}{
		"a key goes far ahead": {0, 'z'},
		"a key goes back":      {0, 'a'},
		"a key stays in order": {6, '/'},
		"a key's length":       {-1, 0x7f},
	} {
		f, want := rewritten(t)
		d, err := f.open(noSync)
		must(t, err)
		tables := files(f.dir(), ".sst")
		whole, err := os.ReadFile(tables[len(tables)-1])
		must(t, err)
		poke(t, tables[len(tables)-1], bytes.Index(whole, key(0))+rot.offset, rot.to)
		expectNoOldRecord(t, name, d, want)
		// The next write does not wait for the head to fill.
		must(t, want.write(d, Op{key(1), value(999, 50)}))
		if left := files(f.dir(), ".sst"); len(left) > 0 {
			t.Errorf("%s: the head still has %v", name, left)
			must(t, d.moveHead())
		}
		expectNoOldRecord(t, name+", and once moved", d, want)
		// Only the newest table's records may be lost.
		for i := range 24 {
			if i%3 != 0 && !bytes.Equal(d.Get(key(i)), want[string(key(i))]) {
				t.Errorf("%s: %s is lost", name, key(i))
			}
		}
		must(t, d.Close())
	}
}
