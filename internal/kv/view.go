package kv

import (
	"bytes"
	"errors"
	"iter"
)

// cutShort reports whether a reading of the head left it unknown what the rest of the range holds.
func cutShort(err error) bool { return err != nil && !errors.Is(err, errSpoilt) }

// layOver visits the records of a range, as a head's changes leave them. Beyond the place
// where those are cut short all is missing, since any record there may have been replaced.
func (a *archive) layOver(keys keyRange, head func(keyRange, func(Op) bool) error, visit func(Op) bool) {
	next, stop := iter.Pull(a.records(keys))
	defer stop()
	old, ok := next()
	more := true
	err := head(keys, func(change Op) bool {
		for ; ok && bytes.Compare(old.Key, change.Key) <= 0; old, ok = next() {
			if more = bytes.Equal(old.Key, change.Key) || visit(old); !more {
				return false
			}
		}
		more = change.Value == nil || visit(change)
		return more
	})
	for more && ok && !cutShort(err) && visit(old) {
		old, ok = next()
	}
}

// each visits the records of a range. What cannot be read is missing, which the caller must expect anyway.
func (d *folderDB) each(keys keyRange, visit func(Op) bool) {
	d.open.RLock()
	defer d.open.RUnlock()
	switch {
	case d.frozen != nil:
		d.archive.layOver(keys, d.frozen.each, visit)
	case d.head != nil:
		d.archive.layOver(keys, d.head.each, visit)
	}
}

func (d *folderDB) Get(key []byte) (value []byte) {
	d.each(keyRange{key, successor(key)}, func(op Op) bool {
		value = op.Value
		return false
	})
	return value
}

// Scan reads a few records at a time and visits them outside the locks, so that
// a visitor may itself read or write, and its panics are not taken for damage.
func (d *folderDB) Scan(prefix, from []byte, visit func(key, value []byte) bool) {
	keys := withPrefix(prefix, from)
	for count, more := 2, true; more; count = min(4*count, 512) {
		var page []Op
		size := 0
		more = false
		d.each(keys, func(op Op) bool {
			page, size = append(page, op), size+len(op.Value)
			more = len(page) == count || size >= 64<<10
			return !more
		})
		if more {
			keys.from = successor(page[len(page)-1].Key)
		}
		for _, op := range page {
			if !visit(op.Key, op.Value) {
				return
			}
		}
	}
}
