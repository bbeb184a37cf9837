package kv

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
)

const (
	memTableSize  = 8 << 20
	compactMarker = "\xffcompact"
)

// badgerOptions fit a Pi; the defaults need gigabytes of address space.
func badgerOptions(dir string, cramped bool) badger.Options {
	o := badger.DefaultOptions(dir).WithLogger(nil).WithMetricsEnabled(false).
		WithSyncWrites(true).WithDetectConflicts(false).
		WithMemTableSize(memTableSize).WithNumMemtables(2).
		WithCompression(options.None).WithBlockCacheSize(0).WithBloomFalsePositive(0).
		WithNumCompactors(2).WithNumLevelZeroTables(2).WithNumLevelZeroTablesStall(4).
		// Every value stays out of the value log, which needs collecting and
		// gives empty values when it is cut.
		WithValueThreshold(MaxWrite).WithValueLogFileSize(1 << 20)
	// Tables are built in memory, several at once.
	o.BaseTableSize, o.TableSizeMultiplier = 2<<20, 1
	if cramped {
		// A compaction that runs out of space is a fatal SIGBUS.
		o = o.WithNumCompactors(0).WithNumLevelZeroTablesStall(1 << 20)
	}
	return o
}

type badgerDB struct {
	dir   string
	names *os.File // the folder, kept open so that syncing it needs no new descriptor
	space *space
	run   *runMarker

	open    sync.RWMutex // held for writing only to close or replace db
	db      *badger.DB
	cramped bool

	writing sync.Mutex
	lastLog int // the number of Badger's present write-ahead log
	// failed ends all writing. The write may have reached the disk, and then
	// what its caller has in memory is behind: a holder would fold twice.
	failed atomic.Pointer[error]
}

// guarded turns Badger's panics over damaged files into an error.
func guarded(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("panic in Badger: %.100q", fmt.Sprint(r))
		}
	}()
	return f()
}

func (b *badgerDB) view(f func(*badger.Txn) error) {
	b.open.RLock()
	defer b.open.RUnlock()
	if b.db != nil {
		// A failed read is a missing record, which the caller must expect anyway.
		_ = guarded(func() error { return b.db.View(f) })
	}
}

func (b *badgerDB) Get(key []byte) (value []byte) {
	b.view(func(txn *badger.Txn) error {
		item, err := txn.Get(key)
		if err == nil {
			value, err = item.ValueCopy(nil)
		}
		return err
	})
	return value
}

// Scan reads a few records at a time and visits them outside Badger, so that
// a visitor may itself read or write, and its panics are not taken for damage.
func (b *badgerDB) Scan(prefix, from []byte, visit func(key, value []byte) bool) {
	if from == nil {
		from = prefix
	}
	for count := 2; ; count = min(4*count, 256) {
		records, more := b.page(prefix, from, count)
		for _, r := range records {
			if !visit(r.Key, r.Value) {
				return
			}
		}
		if !more {
			return
		}
		from = append(slices.Clone(records[len(records)-1].Key), 0)
	}
}

func (b *badgerDB) page(prefix, from []byte, count int) (records []Op, more bool) {
	b.view(func(txn *badger.Txn) error {
		it := txn.NewIterator(badger.IteratorOptions{Prefix: prefix})
		defer it.Close()
		size := 0
		for it.Seek(from); it.ValidForPrefix(prefix); it.Next() {
			key := it.Item().KeyCopy(nil)
			value, err := it.Item().ValueCopy(nil)
			// A rotten key may be out of order, and must not send the scan back.
			if err != nil || bytes.Compare(key, from) < 0 {
				continue
			}
			records = append(records, Op{key, value})
			if size += len(value); len(records) == count || size >= 64<<10 {
				more = true
				break
			}
		}
		return nil
	})
	return records, more
}

func (b *badgerDB) Write(ops []Op) error {
	size := 0
	for _, op := range ops {
		size += len(op.Key) + len(op.Value) + OpOverhead
	}
	if size > MaxWrite {
		return fmt.Errorf("a write of %d bytes in %d records is more than the %d that the store takes at once", size, len(ops), MaxWrite)
	}
	b.writing.Lock()
	defer b.writing.Unlock()
	if err := cmp.Or(b.failure(), b.space.floor(b.tables())); err != nil {
		return err
	}
	if err := b.leaveCramped(); err != nil {
		return err
	}
	b.open.RLock()
	defer b.open.RUnlock()
	if b.db == nil {
		return errors.New("the store is closed")
	}
	err := b.db.Update(func(txn *badger.Txn) error { return apply(txn, ops) })
	if b.space.wrote(size); err == nil {
		err = b.syncNewLog()
	}
	return b.fail(err)
}

func apply(txn *badger.Txn, ops []Op) (err error) {
	for _, op := range ops {
		if op.Value == nil {
			err = txn.Delete(op.Key)
		} else {
			err = txn.Set(op.Key, op.Value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (b *badgerDB) fail(err error) error {
	if err != nil {
		b.failed.Store(new(fmt.Errorf("a write to the store failed, and it takes no more until the hub is restarted: %w", err)))
	}
	return b.failure()
}

func (b *badgerDB) failure() error {
	if err := b.failed.Load(); err != nil {
		return *err
	}
	return nil
}

// syncNewLog makes the name of a new write-ahead log durable, which Badger does not do.
func (b *badgerDB) syncNewLog() error {
	_, err := os.Stat(filepath.Join(b.dir, fmt.Sprintf("%05d.mem", b.lastLog+1)))
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	b.lastLog++
	return cmp.Or(err, b.names.Sync())
}

// findLog is for when Badger has just opened.
func (b *badgerDB) findLog() error {
	b.lastLog = 0
	for _, path := range files(b.dir, ".mem") {
		var n int
		if _, err := fmt.Sscanf(filepath.Base(path), "%d.mem", &n); err == nil {
			b.lastLog = max(b.lastLog, n)
		}
	}
	if b.lastLog == 0 {
		return fmt.Errorf("listing %s: %w", b.dir, syscall.EAGAIN)
	}
	return b.names.Sync()
}

// leaveCramped turns compaction back on once there is space for it.
func (b *badgerDB) leaveCramped() error {
	if !b.cramped {
		return nil
	}
	b.open.Lock()
	defer b.open.Unlock()
	if b.db != nil {
		err := b.db.Close()
		if b.db = nil; err != nil {
			return err
		}
	}
	return b.start(false)
}

func (b *badgerDB) start(cramped bool) error {
	err := guarded(func() (err error) {
		b.db, err = badger.Open(badgerOptions(b.dir, cramped))
		return err
	})
	if err != nil {
		b.db = nil
		return err
	}
	b.cramped = cramped
	if err := b.findLog(); err != nil {
		_ = b.db.Close()
		b.db = nil
		return err
	}
	return nil
}

// tables is the size of the live ones.
func (b *badgerDB) tables() (size int64) {
	b.open.RLock()
	defer b.open.RUnlock()
	if b.db != nil {
		for _, level := range b.db.Levels() {
			size += level.Size
		}
	}
	return size
}

func (b *badgerDB) Room() error { return cmp.Or(b.failure(), b.space.room(b.tables())) }
func (b *badgerDB) Size() int64 { return b.space.size() }

func (b *badgerDB) Compact() error {
	// Dropping a prefix is Badger's only way to push its memtable, with the
	// deletions in it, down the tree.
	marker := []byte(compactMarker)
	if err := b.Write([]Op{{marker, []byte{0}}}); err != nil {
		return err
	}
	defer b.space.compacted()
	b.writing.Lock()
	b.open.RLock()
	defer b.open.RUnlock()
	err := b.fail(errors.Join(b.db.DropPrefix(marker), b.syncNewLog()))
	b.writing.Unlock()
	if err != nil {
		return err
	}
	return b.db.Flatten(1)
}

func (b *badgerDB) Close() error {
	b.writing.Lock()
	defer b.writing.Unlock()
	b.open.Lock()
	defer b.open.Unlock()
	if b.db == nil {
		return nil
	}
	b.space.dropBallast()
	err := errors.Join(b.db.Close(), b.names.Close())
	b.db = nil
	b.space.closed()
	b.run.stopped()
	return err
}
