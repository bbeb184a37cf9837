package kv

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/fb"
	"github.com/dgraph-io/badger/v4/y"
)

// liveTables returns the level of each table that Badger's manifest lists, by its id.
func liveTables(dir string) (map[uint64]uint8, error) {
	levels := map[uint64]uint8{}
	file, err := os.Open(filepath.Join(dir, badger.ManifestFilename))
	if errors.Is(err, os.ErrNotExist) {
		if len(files(dir, ".sst")) == 0 {
			return levels, nil
		}
		// Badger would start a new one, and delete every table.
		return nil, errors.New("there are tables but no manifest")
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	return levels, guarded(func() error {
		manifest, _, err := badger.ReplayManifestFile(file, 0, badgerOptions(dir, 0))
		for id, t := range manifest.Tables {
			levels[id] = t.Level
		}
		return err
	})
}

// A tableFile is one of Badger's tables. Badger's own reader maps the file, and
// over damage it panics, ends the program or stops short; this one goes on.
type tableFile struct {
	path       string
	blocks     []block // without Last; First has the number of its commit
	lastCommit uint64
}

// cutSized takes from the end of data a part that is followed by its count of units.
func cutSized(data []byte, unit uint64) (rest, part []byte, ok bool) {
	end := len(data) - 4
	if end < 0 || uint64(binary.BigEndian.Uint32(data[end:]))*unit > uint64(end) {
		return nil, nil, false
	}
	start := end - int(uint64(binary.BigEndian.Uint32(data[end:]))*unit)
	return data[:start], data[start:end], true
}

// summed compares data with a checksum, which is a protocol buffer of one number.
func summed(data, checksum []byte) bool {
	sum, _ := binary.Uvarint(bytes.TrimPrefix(checksum, []byte{0x10}))
	return sum == uint64(crc32.Checksum(data, castagnoli))
}

// readTable reads the index, with which a table ends.
func readTable(path string) (t tableFile, err error) {
	t.path = path
	file, err := os.Open(path)
	if err != nil {
		return t, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return t, err
	}
	for size := int64(32 << 10); ; size *= 4 {
		tail := make([]byte, min(size, info.Size()))
		if _, err := file.ReadAt(tail, info.Size()-int64(len(tail))); err != nil {
			return t, err
		}
		rest, checksum, _ := cutSized(tail, 1)
		if _, index, ok := cutSized(rest, 1); ok && summed(index, checksum) {
			return t, guarded(func() error { return t.list(fb.GetRootAsTableIndex(index, 0), info.Size()) })
		}
		if size >= min(info.Size(), memTableSize) {
			return t, fmt.Errorf("its index: %w", errDamaged)
		}
	}
}

func (t *tableFile) list(index *fb.TableIndex, fileSize int64) error {
	var b fb.BlockOffset
	for i := range index.OffsetsLength() {
		if index.Offsets(&b, i); len(b.KeyBytes()) <= versionSize || int64(b.Offset())+int64(b.Len()) > fileSize {
			return errDamaged
		}
		t.blocks = append(t.blocks, block{First: bytes.Clone(b.KeyBytes()), Offset: uint64(b.Offset()), Size: uint64(b.Len())})
	}
	if t.lastCommit = index.MaxVersion(); len(t.blocks) == 0 {
		return errDamaged
	}
	return nil
}

// The state of a table's block.
type blockState int

const (
	sound   blockState = iota
	rotten             // inside its records only, which the hub mends in place
	garbled            // so that Badger would panic, or miss sound records
)

// each visits the entries that are in their places, block by block.
func (t tableFile) each(visit func([]entry, blockState) bool) error {
	file, err := os.Open(t.path)
	if err != nil {
		return err
	}
	defer file.Close()
	for i, b := range t.blocks {
		data := make([]byte, b.Size)
		if _, err := file.ReadAt(data, int64(b.Offset)); err != nil {
			if passing(err) {
				return err
			}
			data = nil
		}
		var next []byte
		if i+1 < len(t.blocks) {
			next = t.blocks[i+1].First
		}
		if !visit(parseTableBlock(data, b.First, next)) {
			break
		}
	}
	return nil
}

// A block is entries, their offsets and a checksum. An entry is how much its
// key shares with the block's first and how much follows, that rest of the key,
// two flag bytes, an expiry of 0 and the value.
func parseTableBlock(data, first, next []byte) (entries []entry, state blockState) {
	content, checksum, _ := cutSized(data, 1)
	body, offsets, _ := cutSized(content, 4)
	if len(offsets) == 0 {
		return nil, garbled
	}
	if !summed(content, checksum) {
		state = rotten
	}
	var last []byte
	for ; len(offsets) > 0; offsets = offsets[4:] {
		start, end := uint64(binary.LittleEndian.Uint32(offsets)), uint64(len(body))
		if len(offsets) > 4 {
			end = min(end, uint64(binary.LittleEndian.Uint32(offsets[4:])))
		}
		key, rest := parseTableKey(body[min(start, end):end], first)
		if key == nil || rest[2] != 0 || y.CompareKeys(key, first) < 0 ||
			last != nil && y.CompareKeys(key, last) <= 0 || next != nil && y.CompareKeys(key, next) >= 0 {
			state = garbled
			continue
		}
		last = key
		entries = append(entries, newEntry(key, rest[0], rest[3:]))
	}
	return entries, state
}

func parseTableKey(data, first []byte) (key, rest []byte) {
	if len(data) < 4 {
		return nil, nil
	}
	same, more := int(binary.LittleEndian.Uint16(data)), int(binary.LittleEndian.Uint16(data[2:]))
	if same > len(first) || same+more <= versionSize || 4+more+3 > len(data) {
		return nil, nil
	}
	return append(append(make([]byte, 0, same+more), first[:same]...), data[4:4+more]...), data[4+more:]
}
