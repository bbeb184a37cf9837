package kv

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"
)

// compactMarker is a key that format 1 wrote only to drop it again.
const compactMarker = "\xffcompact"

// checkLogsAndManifest looks, before Badger opens, for damage that would make
// it drop sound records without a word.
func checkLogsAndManifest(dir string) error {
	firstLogged := uint64(math.MaxUint64)
	for _, path := range files(dir, ".mem") {
		first, err := checkLog(path)
		if err != nil {
			return fmt.Errorf("%s: %w", filepath.Base(path), err)
		}
		firstLogged = min(firstLogged, first)
	}
	return checkManifest(dir, firstLogged)
}

// checkLog returns the number of a log's first commit. Badger ends a log at
// its first bad entry, which is right only for a commit that the power cut off.
func checkLog(path string) (first uint64, damage error) {
	first = math.MaxUint64
	var cutOff uint64
	err := eachLogged(path, func(e logEntry) bool {
		switch first = min(first, e.commit); {
		case !e.pastDamage && e.ends:
			cutOff = e.commit + 1
		case !e.pastDamage || cutOff == 0:
			cutOff = e.commit
		case e.commit > cutOff:
			damage = errors.New("it is damaged in the middle")
		}
		return damage == nil
	})
	return first, errors.Join(err, damage)
}

// checkManifest looks at the tables that are newer than all it lists, which
// Badger removes. That is right for one that was cut off in the writing, has been
// compacted into nothing, or is still in a log.
func checkManifest(dir string, firstLogged uint64) error {
	live, err := liveTables(dir)
	if err != nil {
		return err
	}
	var lastUnlisted uint64 // a commit
	for _, path := range slices.Backward(files(dir, ".sst")) {
		id, _ := table.ParseFileID(path)
		if _, listed := live[id]; listed {
			break
		}
		if t, err := readTable(path); err == nil && t.lastCommit < firstLogged && string(y.ParseKey(t.blocks[0].First)) != compactMarker {
			lastUnlisted = max(lastUnlisted, t.lastCommit)
		}
	}
	if lastUnlisted == 0 {
		return nil
	}
	for id := range live {
		if t, err := readTable(table.NewFilename(id, dir)); err != nil || t.lastCommit >= lastUnlisted {
			return err
		}
	}
	return errors.New("the manifest lacks its newest table")
}

// checkTables looks for damage that would make Badger panic on a goroutine of
// its own. Unless strict, it passes rot inside records.
func checkTables(dir string, strict bool) error {
	live, err := liveTables(dir)
	if err != nil {
		return err
	}
	for id := range live {
		t, err := readTable(table.NewFilename(id, dir))
		worst := sound
		if err == nil {
			err = t.each(func(_ []entry, state blockState) bool {
				worst = max(worst, state)
				return true
			})
		}
		if err == nil && (worst == garbled || strict && worst == rotten) {
			err = errDamaged
		}
		if err != nil {
			return tableError(t.path, err)
		}
	}
	return nil
}
