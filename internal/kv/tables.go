package kv

import (
	"errors"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/ristretto/v2/z"
)

// liveTables returns the ids of the tables that Badger's manifest lists.
func liveTables(dir string) (map[uint64]bool, error) {
	file, err := os.Open(filepath.Join(dir, badger.ManifestFilename))
	if errors.Is(err, os.ErrNotExist) {
		// Badger would start a new one, and delete every table.
		return nil, errors.New("there are tables but no manifest")
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	live := map[uint64]bool{}
	return live, guarded(func() error {
		manifest, _, err := badger.ReplayManifestFile(file, 0, badgerOptions(dir, false))
		for id := range manifest.Tables {
			live[id] = true
		}
		return err
	})
}

func withTable(path string, use func(*table.Table) error) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	data, err := z.Mmap(file, false, info.Size())
	if err != nil {
		return err
	}
	// OpenTable unmaps on some failures; unmapping twice could hit another's memory.
	unmap := true
	defer func() {
		if unmap {
			_ = z.Munmap(data)
		}
	}()
	return guarded(func() error {
		t, err := table.OpenTable(&z.MmapFile{Data: data, Fd: file}, table.Options{BlockSize: 4096})
		if err != nil {
			_, statErr := file.Stat()
			unmap = statErr == nil
			return err
		}
		return use(t)
	})
}
