package kv

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
)

const (
	memTableSize = 8 << 20
	// maxHead is less, so that Badger never begins a second log by itself.
	maxHead = 7 << 20
	// largeHead is more than only the one Badger of format 1 holds.
	largeHead = 2 * maxHead
	// Each run leaves a table, and each read looks in all of them.
	maxHeadTables = 24
)

// badgerOptions fit a Pi; the defaults need gigabytes of address space. The
// argument is the most that any one log holds, or will.
func badgerOptions(dir string, logSize int64) badger.Options {
	buffer := int64(1 << 20) // which grows as it should
	if bits.UintSize == 32 {
		buffer = builderBuffer(logSize)
	}
	return badger.DefaultOptions(dir).WithLogger(nil).WithMetricsEnabled(false).
		WithSyncWrites(true).WithDetectConflicts(false).
		WithMemTableSize(memTableSize).WithNumMemtables(2).
		WithCompression(options.None).WithBlockCacheSize(0).WithBloomFalsePositive(0).
		// Volumes take the place of compactions, which would drop the deletions that hide records in them.
		WithNumCompactors(0).WithNumLevelZeroTablesStall(1 << 20).
		// Every value stays out of the value log, which needs collecting and
		// gives empty values when it is cut.
		WithValueThreshold(MaxWrite).WithValueLogFileSize(1 << 20).
		WithBaseTableSize(buffer / 2)
}

// builderBuffer bounds the memory that Badger asks for to turn a log into a table.
//
// On a 32-bit machine a table builder that outgrows its first buffer, of twice
// BaseTableSize, is handed the same one again and writes over its own blocks.
// Badger never compacts here, so it builds tables from single logs only. A block
// starts with 4,352 bytes, and any two in a row hold about 4,096 or more. One that
// outgrows that has a single record, and at least doubles at each step, to less than
// twice its size: all steps together are below four times the record, with room left
// for a nearly empty block before it. The quarter more is for each record's framing.
func builderBuffer(logSize int64) int64 { return 4*logSize + logSize/4 + 64<<10 }

// guarded turns Badger's panics over damaged files into an error.
func guarded(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("%w: panic in Badger: %.100q", errDamaged, fmt.Sprint(r))
		}
	}()
	return f()
}

// A head is the Badger that takes the writes, until they are moved into volumes.
type head struct {
	dir  string
	db   *badger.DB
	sync syncer

	logPath string
	log     os.FileInfo
	logged  int64 // counted as for MaxWrite, which is more than the log has
	earlier int64 // in the tables and logs of earlier runs
	tables  int
	base    int64 // the space taken when the log was new

	inherited *inheritance // nil once emptied, and for a large head, whose list might not fit in memory
	rotten    atomic.Bool
	rescued   bool
}

func openHead(dir string, limit int64, sync syncer) (*head, error) {
	h, logSize := &head{dir: dir, sync: sync, earlier: allocated(files(dir, ".sst")), tables: len(files(dir, ".sst"))}, max(limit, MaxWrite)
	for _, path := range files(dir, ".mem") {
		size, err := logLength(path)
		if err != nil {
			return nil, err
		}
		if logSize = max(logSize, size); size > logHeader+checksumSize {
			h.earlier += size
		}
	}
	err := guarded(func() (err error) {
		h.db, err = badger.Open(badgerOptions(dir, logSize))
		return err
	})
	if err != nil {
		return nil, err
	}
	if h.earlier <= largeHead {
		h.inherited, err = listInheritance(h.entries(keyRange{}))
	}
	if err = cmp.Or(err, h.findLog()); err != nil {
		return nil, errors.Join(err, h.close())
	}
	return h, nil
}

// findLog makes the name of a new log durable, which Badger does not do.
func (h *head) findLog() (err error) {
	newest := 0
	for _, path := range files(h.dir, ".mem") {
		var n int
		if _, err := fmt.Sscanf(filepath.Base(path), "%d.mem", &n); err == nil && n > newest {
			newest, h.logPath = n, path
		}
	}
	if newest == 0 {
		return fmt.Errorf("listing %s: %w", h.dir, syscall.EAGAIN)
	}
	if h.log, err = os.Stat(h.logPath); err != nil {
		return err
	}
	h.logged, h.base = 0, allocated(files(h.dir, ""))
	return h.sync.folder(h.dir)
}

func (h *head) held() int64 { return h.earlier + h.logged }

// present returns an error if the log is no longer where the next start would
// look. Badger would go on writing to it, and syncing it, without one.
func (h *head) present() error {
	info, err := os.Stat(h.logPath)
	if errors.Is(err, os.ErrNotExist) || err == nil && !os.SameFile(info, h.log) {
		return errGone(filepath.Dir(h.dir))
	}
	return err
}

func errGone(folder string) error {
	return fmt.Errorf("the data folder %s has been deleted, moved or unmounted; put it right and restart the hub", folder)
}

func (h *head) write(ops []Op, size int64) error {
	h.logged += size
	err := h.db.Update(func(txn *badger.Txn) (err error) {
		for i := 0; err == nil && i < len(ops); i++ {
			if ops[i].Value == nil {
				err = txn.Delete(ops[i].Key)
			} else {
				err = txn.Set(ops[i].Key, ops[i].Value)
			}
		}
		return err
	})
	if err != nil {
		return err
	}
	return h.present()
}

// each visits the last change of each key.
func (h *head) each(keys keyRange, visit func(Op) bool) error {
	err := h.inherited.vet(keys, h.entries(keys), visit)
	if err != nil {
		h.rotten.Store(true)
	}
	return err
}

// remains is each from the files, where it can get past rot.
func (h *head) remains(visit func(Op) bool) error {
	// A log that has rotted would seem to end there.
	if err := checkLogsAndManifest(h.dir); err != nil {
		return err
	}
	if err := h.inherited.vet(keyRange{}, headFiles(h.dir), visit); cutShort(err) {
		return err
	}
	return nil
}

// entries passes over a key that is out of order, which must not send a scan back.
func (h *head) entries(keys keyRange) entries {
	return func(visit func(entry) bool) error {
		return guarded(func() error { return h.iterate(keys, visit) })
	}
}

func (h *head) iterate(keys keyRange, visit func(entry) bool) (damage error) {
	txn := h.db.NewTransaction(false)
	defer txn.Discard()
	// Only with all versions does Badger show deletions.
	it := txn.NewIterator(badger.IteratorOptions{AllVersions: true})
	defer it.Close()
	var last []byte
	for it.Seek(keys.from); it.Valid() && !keys.endsBefore(it.Item().Key()); {
		item := it.Item()
		switch {
		case bytes.Equal(item.Key(), last):
			// An index record has thousands of old versions.
			if it.Seek(keys.from); it.Valid() && bytes.Compare(it.Item().Key(), last) <= 0 {
				return errDamaged
			}
			continue
		case bytes.Compare(item.Key(), keys.from) < 0:
			damage = errSpoilt
		default:
			e := entry{Op{Key: item.KeyCopy(nil)}, item.Version()}
			last, keys.from = e.Key, successor(e.Key)
			keep := func(v []byte) error { e.Value = append([]byte{}, v...); return nil }
			if !item.IsDeletedOrExpired() && item.Value(keep) != nil {
				damage = errSpoilt
			}
			if !visit(e) {
				return damage
			}
		}
		it.Next()
	}
	return damage
}

// empty drops everything, without first writing it to a table as closing would.
func (h *head) empty() error {
	if err := guarded(h.db.DropAll); err != nil {
		return err
	}
	// Badger only logs a failure to remove them, and they would hide newer records.
	if left := append(files(h.dir, ".sst"), files(h.dir, ".mem")...); len(left) != 1 {
		return fmt.Errorf("%s has %d tables and logs after it was emptied", h.dir, len(left))
	}
	h.earlier, h.tables, h.inherited, h.rescued = 0, 0, nil, false
	h.rotten.Store(false)
	return h.findLog()
}

// close gives up on a folder that takes no files, where Badger would try for
// ever to turn its log into a table. The log has everything.
func (h *head) close() error {
	closed := make(chan error, 1)
	go func() { closed <- h.db.Close() }()
	for {
		select {
		case err := <-closed:
			return err
		case <-time.After(time.Second):
		}
		probe := filepath.Join(h.dir, "probe")
		if err := cmp.Or(os.WriteFile(probe, nil, 0o600), os.Remove(probe)); err != nil {
			return fmt.Errorf("the store was left as after a power cut: %w", err)
		}
	}
}
