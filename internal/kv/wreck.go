package kv

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

const wreckPrefix = "badger.damaged-"

// freeWreck is the path of the first badger.damaged-N that is not there.
func (f Folder) freeWreck() string {
	for n := 1; ; n++ {
		path := filepath.Join(f.Path, fmt.Sprint(wreckPrefix, n))
		if _, err := os.Lstat(path); err != nil {
			return path
		}
	}
}

// SetAside makes the head a wreck, and moves the volumes into it. A power cut
// in between leaves the store as it was when that head began.
func (f Folder) SetAside() (string, error) {
	// A volume that will not open just now reads as missing, which its user takes for damage.
	for _, path := range files(f.volumes(), volumeEnding) {
		if file, err := os.Open(path); err == nil {
			_ = file.Close()
		} else if !lost(err) {
			return "", err
		}
	}
	aside := f.freeWreck()
	if err := os.MkdirAll(f.dir(), 0o700); err != nil {
		return "", err
	}
	if err := os.Rename(f.dir(), aside); err != nil {
		return "", err
	}
	if err := os.Rename(f.volumes(), filepath.Join(aside, volumesName)); err != nil && !errors.Is(err, os.ErrNotExist) {
		return "", err
	}
	return aside, errors.Join(fsync.folder(aside), fsync.folder(f.Path))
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

// A wreck is a folder whose logs, tables and volumes are read one by one, and never changed.
type wreck string

// Remains goes from new to old: if not all fits on the disk, the readings
// that nobody else has are the newest. What cannot be read has to come from the mesh.
func (w wreck) Remains(prefix []byte, visit func(key, value []byte)) {
	offer := func(op Op) {
		if op.Value != nil && bytes.HasPrefix(op.Key, prefix) {
			visit(op.Key, op.Value)
		}
	}
	for _, path := range slices.Backward(files(string(w), ".mem")) {
		var found []Op
		_ = eachLogged(path, func(e logEntry) bool {
			if !e.ends && bytes.HasPrefix(e.Key, prefix) {
				found = append(found, e.clone().Op)
			}
			return true
		})
		for _, op := range found {
			offer(op)
		}
	}
	tables, lastCommit := files(string(w), ".sst"), map[string]uint64{}
	for _, path := range tables {
		t, _ := readTable(path)
		lastCommit[path] = t.lastCommit
	}
	slices.SortFunc(tables, func(a, b string) int { return cmp.Compare(lastCommit[b], lastCommit[a]) })
	for _, path := range tables {
		t, _ := readTable(path)
		_ = t.each(func(entries []entry, _ blockState) bool {
			for _, e := range entries {
				offer(e.Op)
			}
			return true
		})
	}
	for _, path := range slices.Backward(files(filepath.Join(string(w), volumesName), volumeEnding)) {
		searchVolume(path, offer)
	}
}

// searchVolume finds a volume's blocks without its directories, or a catalogue.
func searchVolume(path string, visit func(Op)) {
	id, _ := strconv.ParseUint(strings.TrimSuffix(filepath.Base(path), volumeEnding), 10, 64)
	data := readAroundFaults(path)
	for offset := 0; ; offset++ {
		n := bytes.Index(data[offset:], []byte(blockMagic))
		if n < 0 {
			return
		}
		offset += n
		ops, _ := parseBlock(id, uint64(offset), data[offset:])
		for _, op := range ops {
			visit(Op{op.Key, bytes.Clone(op.Value)})
		}
	}
}

// readAroundFaults leaves zeros where the card gives an error.
func readAroundFaults(path string) []byte {
	file, err := os.Open(path)
	if err != nil {
		return nil
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil
	}
	data := make([]byte, min(info.Size(), 8*maxVolumeSize))
	for at := 0; at < len(data); {
		n, _ := file.ReadAt(data[at:], int64(at))
		at += n + 4096
	}
	return data
}

func (w wreck) marker() string { return filepath.Join(string(w), "salvaged") }

func (w wreck) Salvaged() bool {
	_, err := os.Stat(w.marker())
	return err == nil
}

// MarkSalvaged needs no sync, since salvaging twice does no harm.
func (w wreck) MarkSalvaged() error { return os.WriteFile(w.marker(), nil, 0o600) }
