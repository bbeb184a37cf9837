package kv

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
)

var errClosed = errors.New("the store is closed")

// A folderDB is a head laid over an archive.
type folderDB struct {
	folder    Folder
	headLimit int64
	archive   *archive
	space     *space
	headSize  atomic.Int64

	writing sync.Mutex
	open    sync.RWMutex // held for writing, with writing, to empty or close the head
	head    *head        // nil once closed, and while frozen
	frozen  *frozenHead  // nil unless the folder has been read-only since the opening
	// failed ends all writing. The write may have reached the disk, and then
	// what its caller has in memory is behind: a holder would fold twice.
	failed atomic.Pointer[error]
}

func (d *folderDB) Write(ops []Op) error {
	var size int64
	for _, op := range ops {
		size += int64(len(op.Key) + len(op.Value) + OpOverhead)
	}
	if size > MaxWrite {
		return fmt.Errorf("a write of %d bytes in %d records is more than the %d that the store takes at once", size, len(ops), MaxWrite)
	}
	d.writing.Lock()
	defer d.writing.Unlock()
	if err := d.readyToWrite(); err != nil {
		return err
	}
	free, err := d.space.aboveFloor()
	if err != nil {
		return err
	}
	if err := d.rescueHead(); err != nil {
		return err
	}
	if h := d.head; h.held() > 0 && h.held()+size > d.headLimit || h.tables >= maxHeadTables {
		if err := d.moveHead(); err != nil {
			return err
		}
		// The write does not depend on this, and the next move tries again.
		_, _ = d.tidy(thrift{part: 2, bytes: d.archive.volumeSize / 32})
		if err := d.failure(); err != nil {
			return err
		}
	}
	err = d.head.write(ops, size)
	d.headSize.Store(d.head.base + d.head.logged)
	d.space.ballastFor(d.head.logged, free-size)
	return d.fail(err)
}

func (d *folderDB) readyToWrite() error {
	if d.frozen != nil {
		return d.thaw()
	}
	return d.writable()
}

// writable needs either lock.
func (d *folderDB) writable() error {
	if d.head == nil && d.frozen == nil {
		return errClosed
	}
	if err := d.failure(); err != nil {
		return err
	}
	if d.frozen != nil {
		return cmp.Or(d.frozen.present(d.folder), d.folder.Writable())
	}
	return cmp.Or(d.head.present(), d.folder.Writable())
}

func (d *folderDB) fail(err error) error {
	if err != nil {
		d.failed.CompareAndSwap(nil, new(fmt.Errorf("a write to the store failed, and it takes no more until the hub is restarted: %w", err)))
	}
	return d.failure()
}

func (d *folderDB) failure() error {
	if err := d.failed.Load(); err != nil {
		return *err
	}
	return nil
}

// filed sorts the error of a change to the archive.
func (d *folderDB) filed(err error) error {
	if errors.Is(err, errUnsure) {
		return d.fail(err)
	}
	return orFull(err)
}

// moveHead moves all that the head has into volumes, and empties it.
func (d *folderDB) moveHead() error {
	if err := d.space.requireToMove(d.head.held(), d.archive); err != nil {
		return err
	}
	err := d.archive.absorb(func(visit func(Op) bool) error { return d.head.each(keyRange{}, visit) })
	if errors.Is(err, errDamaged) {
		// A table has rotted since the start, and Badger cannot get past the place.
		err = d.archive.absorb(d.head.remains)
	}
	if err != nil {
		return d.filed(err)
	}
	d.open.Lock()
	defer d.open.Unlock()
	if err := d.folder.spendHead(d.archive.sync, d.head.empty); err != nil {
		return d.fail(err)
	}
	d.headSize.Store(d.head.base)
	d.space.shrinkBallast()
	return nil
}

// rescueHead moves a head in which a read has met rot, since that may hide sound records too.
// It tries once, and fails only if the store has: the write does not depend on it.
func (d *folderDB) rescueHead() error {
	if h := d.head; h.rotten.Load() && !h.rescued {
		h.rescued = true
		_ = d.moveHead()
	}
	return d.failure()
}

// tidy writes a few volumes afresh, and reports whether there were any to do.
func (d *folderDB) tidy(t thrift) (bool, error) {
	volumes, live := d.archive.untidy(t)
	if len(volumes) == 0 {
		return false, nil
	}
	if err := d.space.require(int64(live) + minBallast); err != nil {
		return true, err
	}
	return true, d.filed(d.archive.rewrite(volumes))
}

// worthMoving weighs what moving the head would free, there and in the volumes,
// against what it would write.
func (d *folderDB) worthMoving() bool {
	old := finder{archive: d.archive}
	defer old.close()
	var live, overridden int64
	damage := d.head.each(keyRange{}, func(op Op) bool {
		if overridden += int64(len(old.find(op.Key))); op.Value != nil {
			live += int64(len(op.Key) + len(op.Value))
		}
		return true
	})
	const leastGain = 32 << 10
	return damage != nil || d.head.held()-live+overridden >= leastGain+live/8+8*int64(len(d.archive.catalogue.encode()))
}

// Compact lets writes in between its steps.
func (d *folderDB) Compact() error {
	step := func(work func() error) error {
		d.writing.Lock()
		defer d.writing.Unlock()
		if err := d.readyToWrite(); err != nil {
			return err
		}
		return work()
	}
	err := step(func() error {
		if d.worthMoving() {
			return d.moveHead()
		}
		return nil
	})
	for more := true; more && err == nil; {
		err = step(func() (err error) {
			more, err = d.tidy(thrift{part: 8, bytes: 4 << 10})
			return err
		})
	}
	return err
}

func (d *folderDB) Room() error {
	d.open.RLock()
	defer d.open.RUnlock()
	if err := d.writable(); err != nil {
		return err
	}
	return d.space.room(d.Size())
}

func (d *folderDB) Spare() int64 { return d.space.spare(d.Size()) }

func (d *folderDB) Size() int64 {
	return d.archive.size.Load() + d.headSize.Load() + d.space.ballast.Load()
}

func (d *folderDB) Close() error {
	d.writing.Lock()
	defer d.writing.Unlock()
	d.open.Lock()
	defer d.open.Unlock()
	h := d.head
	if d.head, d.frozen = nil, nil; h == nil {
		return nil
	}
	// Badger goes by paths, and would write into whatever has taken the folder's place.
	if err := h.present(); err != nil {
		return err
	}
	d.space.dropBallast()
	defer d.space.keepBallastToOpen()
	return h.close()
}
