package kv

import (
	"bytes"
	"errors"
	"os"
	"testing"

	"github.com/dgraph-io/badger/v4"

	"meshnode/internal/testenv"
)

// waitForFlush returns once Badger has turned the logs of earlier runs into tables.
func waitForFlush(t *testing.T, f Folder) {
	testenv.Eventually(t, "one log is left", func() bool { return len(files(f.dir(), ".mem")) == 1 })
}

// format1 makes one large Badger: tables on two levels, and the log of a run that lost its power.
func format1(t *testing.T) (Folder, model) {
	f, want := Folder{Path: t.TempDir()}, model{}
	must(t, f.Stamp())
	options := badgerOptions(f.dir(), 2*memTableSize).WithSyncWrites(false)
	run := func(options badger.Options, work func(db *badger.DB, write func(...Op))) {
		db, err := badger.Open(options)
		must(t, err)
		h := &head{dir: f.dir(), db: db, sync: noSync}
		must(t, h.findLog())
		work(db, func(ops ...Op) { _ = h.write(ops, 0); want.apply(ops) })
		must(t, db.Close())
	}
	run(options.WithCompactL0OnClose(true), func(_ *badger.DB, write func(...Op)) {
		for i := range 150 {
			write(Op{key(i), value(i, 100<<10)}, Op{key(1000 + i), value(i, 50)})
		}
	})
	run(options, func(_ *badger.DB, write func(...Op)) {
		write(Op{Key: key(3)}, Op{key(4), value(9, 9)}, Op{key(5), value(9, 9)}, Op{key(500), []byte{}})
	})
	var cut Folder
	run(options, func(_ *badger.DB, write func(...Op)) {
		write(Op{Key: key(4)}, Op{key(3), value(8, 8)}, Op{key(6), value(7, 7)})
		write(Op{key(6), value(8, 8)})
		cut = powerCut(t, f)
	})
	return cut, want
}

func TestAPowerCutAtEachStepOfAMigration(t *testing.T) {
	f, want := format1(t)
	if runs, err := tableRuns(f.dir()); err != nil || len(runs) != 2 {
		t.Fatalf("its tables are %v: %v", runs, err)
	}
	r := newRecorder(t, f, 11)
	r.check = func(image Folder) { holds(t, image, want) }
	db, err := f.open(r.sync)
	must(t, err)
	defer db.Close()
	r.cut()
	if want.check(t, db); len(files(f.dir(), ".sst")) > 0 || onDisk(t, f) > 16<<20 || r.cuts < 12 {
		t.Errorf("after %d steps it takes %d bytes, with the tables %v", r.cuts, onDisk(t, f), files(f.dir(), ".sst"))
	}
}

func TestMigratingADamagedStore(t *testing.T) {
	sound, want := format1(t)
	spoil := func(records ...int) Folder {
		f := powerCut(t, sound)
		for _, path := range files(f.dir(), ".sst") {
			editFile(t, path, func(b []byte) []byte {
				for _, i := range records {
					if at := bytes.Index(b, value(i, 100<<10)); at > 0 {
						clear(b[at+100<<10-8:][:24]) // the end of the value, and of its block
					}
				}
				return b
			})
		}
		return f
	}
	delete(want, string(key(20)))
	want.checkFolder(t, spoil(20))

	f := spoil(20, 21, 22)
	if _, err := f.Open(); !errors.Is(err, ErrUnusable) || len(files(f.volumes(), volumeEnding)) > 0 {
		t.Fatalf("Open gave %v, and left %v", err, files(f.volumes(), volumeEnding))
	}
	if n := salvage(t, f, 100<<10); n < 140 {
		t.Errorf("%d records are left", n)
	}
	if _, err := os.Stat(f.volumes()); len(contents(open(t, f))) > 0 || err == nil {
		t.Error("the next store is not new")
	}
}
