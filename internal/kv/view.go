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
func (a *archive) layOver(keys keyRange, head changes, visit func(Op) bool) error {
	next, stop := iter.Pull(a.records(keys))
	defer stop()
	old, ok := next()
	more := true
	err := head(func(change Op) bool {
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
	return err
}
