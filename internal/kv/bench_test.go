package kv

import (
	"encoding/binary"
	"errors"
	"expvar"
	"slices"
	"testing"

	"github.com/dgraph-io/badger/v4"
)

// tableBytes is all that Badger has written to tables in this process.
func tableBytes() (n int64) {
	expvar.Get("badger_write_bytes_compaction").(*expvar.Map).Do(func(level expvar.KeyValue) { n += level.Value.(*expvar.Int).Value() })
	return n + expvar.Get("badger_write_bytes_l0").(*expvar.Int).Value()
}

// flushOps has the shape of the commits that one flush of ten telegrams costs
// a hub: one for its own segment, and two for its neighbours' pushes.
func flushOps(n int, plan, noise []byte) [][]Op {
	key := func(kind string, owner []byte, numbers ...int) []byte {
		k := append([]byte(kind), owner...)
		for _, x := range numbers {
			k = binary.BigEndian.AppendUint64(k, uint64(x))
		}
		return k
	}
	hub, ledger := noise[:32], Op{[]byte("l"), noise[:12]}
	commits := [][]Op{{
		{key("s", hub, 1, n), noise[:270]}, {key("p", plan, n), noise[:32]},
		{key("iS", hub, 1), noise[:60]}, {key("iT", plan), noise[:32]}, ledger,
	}}
	for push := range 2 {
		source := slices.Concat(plan, noise[(n/64+push)%6:][:32])
		commits = append(commits, []Op{
			{key("u", source, n), noise[:270]}, {Key: key("u", source, n-1)}, {Key: key("u", source, n-64*5-1)},
			{key("f", plan, (n/64+push)%3, n/20), noise[:1024]}, {key("iY", source), noise[:72]}, ledger,
		})
	}
	return commits
}

// BenchmarkAYearOfTables finds what compactions write as a store grows. It takes a quarter of an hour.
func BenchmarkAYearOfTables(b *testing.B) {
	const flushesADay, daysAPlan, plans = 8640, 30, 12
	for b.Loop() {
		dir, noise := b.TempDir(), value(0, 1024)
		db, err := badger.Open(badgerOptions(dir, false).WithSyncWrites(false).WithMetricsEnabled(true))
		if err != nil {
			b.Fatal(err)
		}
		first, worst := tableBytes(), int64(0)
		for month := range plans {
			plan, before := value(month, 16), tableBytes()
			for n := range flushesADay * daysAPlan {
				for _, ops := range flushOps(month*flushesADay*daysAPlan+n, plan, noise) {
					err = errors.Join(err, db.Update(func(txn *badger.Txn) error { return apply(txn, ops) }))
				}
			}
			worst = max(worst, tableBytes()-before)
		}
		if err := errors.Join(err, db.Close()); err != nil {
			b.Fatal(err)
		}
		b.ReportMetric(float64(tableBytes()-first)/plans/daysAPlan/1e6, "MB/day")
		b.ReportMetric(float64(worst)/daysAPlan/1e6, "MB/day-in-worst-month")
		b.ReportMetric(float64(allocated(files(dir, ".sst")))/(1<<30), "GiB")
	}
}
