package kv

import (
	"bytes"
	"encoding/binary"
	"flag"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
)

var histories = flag.Uint64("histories", 1, "how many random histories to compare with a map")

// A model is what a DB should hold.
type model map[string][]byte

func (m model) apply(ops []Op) {
	for _, op := range ops {
		if m[string(op.Key)] = op.Value; op.Value == nil {
			delete(m, string(op.Key))
		}
	}
}

func (m model) write(db DB, ops ...Op) error {
	err := db.Write(ops)
	if err == nil {
		m.apply(ops)
	}
	return err
}

func (m model) keys() []string { return slices.Sorted(maps.Keys(m)) }

func contents(db DB) model {
	m := model{}
	db.Scan(nil, nil, func(key, value []byte) bool { m[string(key)] = value; return true })
	return m
}

func (m model) equal(other model) bool { return maps.EqualFunc(m, other, bytes.Equal) }

func (m model) check(t testing.TB, db DB) {
	t.Helper()
	if got := contents(db); !m.equal(got) {
		t.Fatalf("it has %d records and should have %d, or some differ", len(got), len(m))
	}
}

func (m model) checkFolder(t testing.TB, f Folder) {
	t.Helper()
	db := open(t, f)
	m.check(t, db)
	must(t, db.Close())
}

func noSync(*os.File) error { return nil }

// A history makes writes like a hub's: series that grow at their ends, records
// replaced near those or anywhere, and deletions of ranges and whole series.
type history struct {
	*rand.Rand
	ends [12]uint64
}

func newHistory(seed uint64) *history { return &history{Rand: rand.New(rand.NewPCG(seed, 0))} }

func seriesKey(series int, n uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{"cfps\xff"[series%5], byte(series * 85)}, n)
}

func (h *history) next() (ops []Op) {
	for range 1 + h.IntN(4) {
		series := h.IntN(len(h.ends))
		end, size := &h.ends[series], h.IntN(1<<h.IntN(15))
		switch dice := h.IntN(40); {
		case dice < 28:
			for range 1 + h.IntN(8) {
				ops = append(ops, Op{seriesKey(series, *end), value(h.Int(), size)})
				*end++
			}
		case dice < 38:
			ops = append(ops, Op{seriesKey(series, *end-h.Uint64N(min(*end, 1<<h.IntN(10))+1)), value(h.Int(), size)})
		default:
			for n := h.Uint64N(*end+1) * uint64(dice-38); n < *end && h.IntN(200) > 0; n++ {
				ops = append(ops, Op{Key: seriesKey(series, n)})
			}
		}
	}
	return append(ops, Op{[]byte("l"), value(h.Int(), 12)})
}

func TestItAgreesWithAMap(t *testing.T) {
	for seed := range *histories {
		f, h, want := Folder{Path: t.TempDir(), MaxSize: 8 << 20 >> (seed % 3)}, newHistory(seed), model{}
		for range 4 {
			db, err := f.open(noSync)
			must(t, err)
			for n := range 120 {
				if must(t, want.write(db, h.next()...)); n%40 == 7 {
					must(t, db.Compact())
				}
				k := seriesKey(h.IntN(len(h.ends)), h.Uint64N(h.ends[0]+1))
				if got := db.Get(k); !bytes.Equal(got, want[string(k)]) || (got == nil) != (want[string(k)] == nil) {
					t.Fatalf("seed %d: %x is wrong", seed, k)
				}
				if n%8 == 0 {
					checkScan(t, db, want, k[:h.IntN(3)], k, h.IntN(100))
				}
			}
			want.check(t, db)
			must(t, db.Close())
		}
		if want.checkFolder(t, f); len(files(f.volumes(), volumeEnding)) < 10 {
			t.Errorf("seed %d made only the volumes %v", seed, files(f.volumes(), volumeEnding))
		}
	}
}

func checkScan(t *testing.T, db DB, m model, prefix, from []byte, limit int) {
	t.Helper()
	want := slices.DeleteFunc(m.keys(), func(k string) bool { return k < string(from) || !strings.HasPrefix(k, string(prefix)) })
	var got []string
	db.Scan(prefix, from, func(key, _ []byte) bool {
		got = append(got, string(key))
		return len(got) <= limit
	})
	if !slices.Equal(got, want[:min(len(want), limit+1)]) {
		t.Fatalf("a scan of %x from %x gave %x", prefix, from, got)
	}
}

func TestReadersMissNothingWhileRecordsMove(t *testing.T) {
	db, err := Folder{Path: t.TempDir(), MaxSize: 1 << 20}.open(noSync)
	must(t, err)
	defer db.Close()
	fill(t, db, 100, 1000)
	var reader sync.WaitGroup
	done := make(chan struct{})
	reader.Go(func() {
		for {
			if n := len(contents(db)); n != 100 {
				t.Errorf("a scan found %d of 100 records", n)
			}
			select {
			case <-done:
				return
			default:
			}
		}
	})
	defer reader.Wait()
	defer close(done)
	for range 15 {
		fill(t, db, 80, 1000)
	}
}
