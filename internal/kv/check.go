package kv

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"
)

// checkBudget is how much of the newest tables every start reads.
const checkBudget = 16 << 20

// check looks, before Badger opens, for damage that would make it drop sound
// records without a word, or panic on a goroutine of its own.
func check(dir string, everyBlock bool) error {
	firstLogged := uint64(math.MaxUint64)
	for _, path := range files(dir, ".mem") {
		first, err := checkLog(path)
		if err != nil {
			return fmt.Errorf("%s: %w", filepath.Base(path), err)
		}
		firstLogged = min(firstLogged, first)
	}
	return checkTables(dir, firstLogged, everyBlock)
}

// checkLog returns the number of a log's first commit. Badger ends a log at
// its first bad entry, which is right only for a commit that the power cut off.
func checkLog(path string) (first uint64, err error) {
	data, err := os.ReadFile(path)
	first = math.MaxUint64
	var cutOff uint64
	for e := range logEntries(data) {
		switch first = min(first, e.commit); {
		case !e.pastDamage && e.ends:
			cutOff = e.commit + 1
		case !e.pastDamage || cutOff == 0:
			cutOff = e.commit
		case e.commit > cutOff:
			return 0, errors.New("it is damaged in the middle")
		}
	}
	return first, err
}

func checkTables(dir string, firstLogged uint64, everyBlock bool) error {
	tables := files(dir, ".sst")
	if len(tables) == 0 {
		return nil
	}
	live, err := liveTables(dir)
	if err != nil {
		return err
	}
	var lastListed, lastUnlisted uint64 // commits
	budget, pastListed := int64(checkBudget), false
	for _, path := range slices.Backward(tables) {
		if id, _ := table.ParseFileID(path); !live[id] {
			// Badger removes it. That is right if it was cut off in the writing,
			// has been compacted into a later one or into nothing, or is still in a log.
			_ = withTable(path, func(t *table.Table) error {
				if !pastListed && t.MaxVersion() < firstLogged && string(y.ParseKey(t.Smallest())) != compactMarker {
					lastUnlisted = max(lastUnlisted, t.MaxVersion())
				}
				return nil
			})
			continue
		}
		pastListed = true
		err := withTable(path, func(t *table.Table) error {
			lastListed = max(lastListed, t.MaxVersion())
			if everyBlock {
				return t.VerifyChecksum()
			}
			if budget -= t.Size(); budget >= 0 && t.VerifyChecksum() != nil {
				return checkOrder(t)
			}
			return nil
		})
		if err != nil {
			return fmt.Errorf("%s: %w", filepath.Base(path), err)
		}
	}
	if lastUnlisted > lastListed {
		return errors.New("the manifest lacks its newest table")
	}
	return nil
}

// checkOrder passes a table that is damaged only inside its records, which the hub mends in place.
func checkOrder(t *table.Table) error {
	it := t.NewIterator(table.NOCACHE)
	defer it.Close()
	var last []byte
	for it.Rewind(); it.Valid(); it.Next() {
		if it.Value(); len(it.Key()) <= versionSize || last != nil && y.CompareKeys(last, it.Key()) >= 0 {
			return errors.New("its keys are out of order")
		}
		last = append(last[:0], it.Key()...)
	}
	return nil
}
