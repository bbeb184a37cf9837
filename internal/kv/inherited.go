package kv

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"slices"
)

// errSpoilt ends a reading of the head that got to its end, and gave each change that it could not read as a deletion.
var errSpoilt = fmt.Errorf("some records are lost, so %w", errDamaged)

// entries visits the last entry of each key, in order.
type entries func(visit func(entry) bool) error

func (all entries) changes(visit func(Op) bool) error {
	return all(func(e entry) bool { return visit(e.Op) })
}

// An inheritance lists what earlier runs left in a head. That lies in tables on the
// card, and where a key rots Badger passes on to an older version without a word.
// This run's writes are read from memory.
type inheritance struct {
	lastCommit uint64
	records    []inherited // in order
}

type inherited struct {
	key []byte
	sum uint32
}

func sumOf(e entry) uint32 {
	if e.Value == nil {
		return 0
	}
	return crc32.Checksum(e.Value, castagnoli) | 1
}

func listInheritance(all entries) (*inheritance, error) {
	list := new(inheritance)
	err := all(func(e entry) bool {
		list.lastCommit, list.records = max(list.lastCommit, e.commit), append(list.records, inherited{e.Key, sumOf(e)})
		return true
	})
	return list, err
}

// vet gives the changes in a range of the head, with a deletion for each inherited
// one that is not as it was. An old version of a record would pass its user's checksum.
func (list *inheritance) vet(keys keyRange, found entries, visit func(Op) bool) (damage error) {
	if list == nil {
		return found.changes(visit)
	}
	first, _ := slices.BinarySearchFunc(list.records, keys.from, func(r inherited, key []byte) int {
		return bytes.Compare(r.key, key)
	})
	due, more := list.records[first:], true
	loseAll := func(passed keyRange) {
		for ; more && len(due) > 0 && !passed.endsBefore(due[0].key); due = due[1:] {
			more, damage = visit(Op{Key: bytes.Clone(due[0].key)}), errSpoilt
		}
	}
	err := found(func(e entry) bool {
		if loseAll(keyRange{to: e.Key}); !more {
			return false
		}
		listed := len(due) > 0 && bytes.Equal(due[0].key, e.Key)
		switch {
		case e.commit > list.lastCommit, listed && due[0].sum == sumOf(e):
			more = visit(e.Op)
		case listed:
			more, damage = visit(Op{Key: e.Key}), errSpoilt
		default:
			damage = errSpoilt
		}
		if listed {
			due = due[1:]
		}
		return more
	})
	if cutShort(err) {
		return err
	}
	if loseAll(keys); err != nil {
		return err
	}
	return damage
}
