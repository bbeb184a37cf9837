package kv

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"slices"

	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"
)

// maxGarbled is how many blocks of a table one bad sector can spoil. With more
// it is better to set the store aside, where nothing is deleted.
const maxGarbled = 2

// compareEntries puts a key's newest entry first.
func compareEntries(a, b entry) int {
	return cmp.Or(bytes.Compare(a.Key, b.Key), cmp.Compare(b.commit, a.commit))
}

// headFiles reads what Badger holds straight from its files, one table of each level at a time.
func headFiles(dir string) entries {
	return func(visit func(entry) bool) (failure error) {
		logged, err := committed(dir)
		if err != nil {
			return err
		}
		runs, err := tableRuns(dir)
		if err != nil {
			return err
		}
		sources := []iter.Seq[entry]{slices.Values(logged)}
		for _, paths := range runs {
			sources = append(sources, func(yield func(entry) bool) { failure = cmp.Or(eachEntry(paths, yield), failure) })
		}
		var last []byte
		for e := range merged(sources) {
			// A rotten key at the end of a table may reach beyond the next one's start.
			if bytes.Compare(e.Key, last) <= 0 {
				continue
			}
			if last = e.Key; failure != nil || !visit(e) {
				break
			}
		}
		return failure
	}
}

// committed returns in order the entries that Badger would take from its logs.
func committed(dir string) (entries []entry, err error) {
	for _, path := range files(dir, ".mem") {
		whole := len(entries)
		err := eachLogged(path, func(e logEntry) bool {
			if e.pastDamage {
				return false
			}
			if e.ends {
				whole = len(entries)
			} else {
				entries = append(entries, e.clone())
			}
			return true
		})
		if entries = entries[:whole]; err != nil {
			return nil, err
		}
	}
	slices.SortFunc(entries, compareEntries)
	return entries, nil
}

// tableRuns groups the paths of the live tables so that each group's keys are in order.
func tableRuns(dir string) (runs [][]string, err error) {
	levels, err := liveTables(dir)
	if err != nil {
		return nil, err
	}
	byLevel, first := map[uint8][]string{}, map[string][]byte{}
	for id, level := range levels {
		path := table.NewFilename(id, dir)
		t, err := readTable(path)
		if err != nil {
			return nil, tableError(path, err)
		}
		if first[path] = t.blocks[0].First; level == 0 {
			runs = append(runs, []string{path})
		} else {
			byLevel[level] = append(byLevel[level], path)
		}
	}
	for _, paths := range byLevel {
		slices.SortFunc(paths, func(a, b string) int { return y.CompareKeys(first[a], first[b]) })
		runs = append(runs, paths)
	}
	return runs, nil
}

func tableError(path string, err error) error {
	if errors.Is(err, os.ErrNotExist) {
		err = fmt.Errorf("it is missing, so %w", errDamaged)
	}
	return fmt.Errorf("%s: %w", filepath.Base(path), err)
}

func eachEntry(paths []string, visit func(entry) bool) error {
	more := true
	for i := 0; more && i < len(paths); i++ {
		t, err := readTable(paths[i])
		spoilt := 0
		if err == nil {
			err = t.each(func(entries []entry, state blockState) bool {
				if state == garbled {
					spoilt++
				}
				for j := 0; more && j < len(entries); j++ {
					more = visit(entries[j])
				}
				return more
			})
		}
		if err == nil && spoilt > maxGarbled {
			err = errDamaged
		}
		if err != nil {
			return tableError(paths[i], err)
		}
	}
	return nil
}

func merged(sources []iter.Seq[entry]) iter.Seq[entry] {
	type cursor struct {
		entry
		next func() (entry, bool)
	}
	return func(yield func(entry) bool) {
		var cursors []*cursor
		for _, source := range sources {
			next, stop := iter.Pull(source)
			defer stop()
			if e, ok := next(); ok {
				cursors = append(cursors, &cursor{e, next})
			}
		}
		for len(cursors) > 0 {
			least := slices.MinFunc(cursors, func(a, b *cursor) int { return compareEntries(a.entry, b.entry) })
			if !yield(least.entry) {
				return
			}
			var ok bool
			if least.entry, ok = least.next(); !ok {
				cursors = slices.DeleteFunc(cursors, func(c *cursor) bool { return c == least })
			}
		}
	}
}
