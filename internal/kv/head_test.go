package kv

import (
	"math/bits"
	"math/rand/v2"
	"testing"

	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"
	"github.com/dgraph-io/ristretto/v2/z"
)

// awkwardSizes are those of values around which a table's block grows once more.
func awkwardSizes() (sizes []int) {
	for edge := 4352 / 4; edge < 300<<10; edge *= 2 {
		for size := edge - 48; size < edge; size += 6 {
			sizes = append(sizes, size)
		}
	}
	return append(sizes, 0, 270, 2050, 4060, 500<<10, MaxWrite-200)
}

// This holds on any machine, though only a 32-bit one suffers if it does not.
func TestATableBuilderStaysInItsFirstBuffer(t *testing.T) {
	const logSize = 1 << 20
	pool, noise, worst := z.NewAllocatorPool(1), make([]byte, MaxWrite), 0.0
	defer pool.Release()
	o := badgerOptions("", logSize).WithBaseTableSize(builderBuffer(logSize) / 2)
	build := func(size func(i int) int) {
		// The pool hands the builder this allocator, its only one.
		allocator := pool.Get(2*int(o.BaseTableSize), "")
		pool.Return(allocator)
		b := table.NewTableBuilder(table.Options{TableSize: uint64(o.BaseTableSize), BlockSize: o.BlockSize, AllocPool: pool})
		for i, logged := 0, 0; ; i++ {
			k, v := y.KeyWithTs(key(i), 1), noise[:size(i)]
			if logged += 5 + len(k) + len(v) + checksumSize; logged > logSize {
				break
			}
			b.Add(k, y.ValueStruct{Value: v}, 0)
		}
		b.Done()
		used := allocator.Size()
		b.Close()
		if worst = max(worst, float64(used)/logSize); used > 2*int(o.BaseTableSize) {
			t.Fatalf("values of %d and %d bytes took %d bytes of buffer", size(0), size(1), used)
		}
	}
	for _, size := range awkwardSizes() {
		build(func(int) int { return size })
		build(func(i int) int { return size * (i % 2) })
	}
	random := rand.New(rand.NewPCG(1, 1))
	build(func(int) int { return random.IntN(1 << random.IntN(18)) })
	if worst < 3.9 {
		t.Errorf("the worst case took only %.2f times its log, so the test has missed it", worst)
	}
}

// On a 32-bit machine these come back garbled if the bound is wrong.
func TestFullHeadsOfAwkwardRecordsBecomeSoundTables(t *testing.T) {
	if bits.UintSize != 32 {
		t.Skip("only a 32-bit build can fail it")
	}
	for _, size := range []int{2050, 4320, 8670, 256 << 10} {
		f, want := Folder{Path: t.TempDir()}, model{}
		db, err := f.open(noSync)
		must(t, err)
		for i, count := 0, max(1, 100<<10/size); db.head.held()+int64(count*(size+300)) < maxHead; {
			var ops []Op
			for range count {
				ops, i = append(ops, Op{key(i), value(i, size)}, Op{key(i + 1), []byte{1}}), i+2
			}
			must(t, want.write(db, ops...))
		}
		must(t, db.Close(), checkTables(f.dir(), true))
		if want.checkFolder(t, f); allocated(files(f.dir(), ".sst")) < 6<<20 {
			t.Errorf("with %d bytes a record the table is small", size)
		}
	}
}
