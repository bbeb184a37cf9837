package kv

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/y"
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

// readLog visits the entries of a write-ahead log, up to the first that is cut.
func readLog(path string, prefix []byte, visit func(key, value []byte)) {
	data, _ := os.ReadFile(path) // what cannot be read has to come from the mesh
	logEntries(data, func(key, value []byte) {
		if bytes.HasPrefix(key, prefix) {
			visit(key, value)
		}
	})
}

// logEntries follows Badger's layout: after the file's header, each entry is
// two flag bytes, three varints (key size, value size, expiry), the key with
// its version, the value and a checksum.
func logEntries(data []byte, visit func(key, value []byte)) {
	const fileHeader, version, checksum = 20, 8, 4
	for data = data[min(fileHeader, len(data)):]; len(data) > 2; {
		data = data[2:]
		var field [3]uint64
		for i := range field {
			x, n := binary.Uvarint(data)
			if n <= 0 || i < 2 && x > uint64(len(data)) {
				return
			}
			field[i], data = x, data[n:]
		}
		keyEnd, valueEnd := field[0], field[0]+field[1]
		if keyEnd <= version || valueEnd+checksum > uint64(len(data)) {
			return
		}
		visit(y.ParseKey(data[:keyEnd]), data[keyEnd:valueEnd])
		data = data[valueEnd+checksum:]
	}
}
