package kv

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"
)

const wreckPrefix = "badger.damaged-"

// SetAside renames the folder to the first free badger.damaged-N.
func (f Folder) SetAside() (string, error) {
	for n := 1; ; n++ {
		aside := filepath.Join(f.Path, fmt.Sprint(wreckPrefix, n))
		if _, err := os.Lstat(aside); err == nil {
			continue
		}
		if err := os.Rename(f.dir(), aside); err != nil {
			return "", err
		}
		return aside, SyncDir(f.Path)
	}
}

// Wrecks lists the badger.damaged-N folders.
func (f Folder) Wrecks() (wrecks []Wreck) {
	for _, path := range files(f.Path, "") {
		if info, err := os.Stat(path); err == nil && info.IsDir() && strings.HasPrefix(filepath.Base(path), wreckPrefix) {
			wrecks = append(wrecks, wreck(path))
		}
	}
	return wrecks
}

// A wreck is a folder whose tables and logs are read one by one, and never changed.
type wreck string

// Remains goes from new to old: if not all fits on the disk, the readings
// that nobody else has are the newest. What cannot be read has to come from the mesh.
func (w wreck) Remains(prefix []byte, visit func(key, value []byte)) {
	for _, path := range slices.Backward(files(string(w), ".mem")) {
		data, _ := os.ReadFile(path)
		for e := range logEntries(data) {
			if bytes.HasPrefix(e.key, prefix) {
				visit(e.key, e.value)
			}
		}
	}
	tables, lastCommit := files(string(w), ".sst"), map[string]uint64{}
	for _, path := range tables {
		_ = withTable(path, func(t *table.Table) error { lastCommit[path] = t.MaxVersion(); return nil })
	}
	slices.SortFunc(tables, func(a, b string) int { return cmp.Compare(lastCommit[b], lastCommit[a]) })
	for _, path := range tables {
		_ = withTable(path, func(t *table.Table) error {
			it := t.NewIterator(table.NOCACHE)
			defer it.Close()
			for it.Seek(y.KeyWithTs(prefix, ^uint64(0))); it.Valid() && bytes.HasPrefix(it.Key(), prefix); it.Next() {
				visit(bytes.Clone(y.ParseKey(it.Key())), bytes.Clone(it.Value().Value))
			}
			return nil
		})
	}
}

func (w wreck) marker() string { return filepath.Join(string(w), "salvaged") }

func (w wreck) Salvaged() bool {
	_, err := os.Stat(w.marker())
	return err == nil
}

// MarkSalvaged needs no sync, since salvaging twice does no harm.
func (w wreck) MarkSalvaged() error { return os.WriteFile(w.marker(), nil, 0o600) }
