package kv

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"iter"
	"os"
	"syscall"

	"github.com/dgraph-io/badger/v4/y"
	"golang.org/x/sys/unix"
)

// Badger's write-ahead log is a header and then entries. Each has two flag
// bytes, three varints (key size, value size, expiry), the key with the
// number of its commit, the value and a checksum.
const (
	logHeader    = 20
	versionSize  = 8
	checksumSize = 4

	flagDelete = 1 << 0
	flagCommit = 1 << 6
	flagEnd    = 1 << 7 // of a commit
)

// An entry is a change as Badger keeps it, in a log or a table.
type entry struct {
	Op
	commit uint64
}

func newEntry(key []byte, flags byte, value []byte) entry {
	if flags&flagDelete != 0 {
		value = nil
	}
	return entry{Op{y.ParseKey(key), value}, y.ParseTs(key)}
}

func (e entry) clone() entry { return entry{Op{bytes.Clone(e.Key), bytes.Clone(e.Value)}, e.commit} }

type logEntry struct {
	entry
	ends       bool // its commit
	pastDamage bool // Badger would never read it
}

// logLength finds where a log's entries end. The rest of its 16 MiB is zeros.
func logLength(path string) (int64, error) {
	file, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return 0, err
	}
	piece, zeros := make([]byte, 64<<10), make([]byte, 64<<10)
	for end := lastHole(file, info.Size()); end > 0; end -= int64(len(piece)) {
		piece = piece[:min(end, int64(len(piece)))]
		start := end - int64(len(piece))
		if _, err := file.ReadAt(piece, start); err != nil {
			return 0, err
		}
		if !bytes.Equal(piece, zeros[:len(piece)]) {
			// The last checksum may end in zeros.
			return min(start+int64(len(bytes.TrimRight(piece, "\x00")))+checksumSize, info.Size()), nil
		}
	}
	return 0, nil
}

// lastHole returns where the hole that ends a file begins, if the file system tells.
func lastHole(file *os.File, size int64) int64 {
	for at := int64(0); ; {
		data, err := file.Seek(at, unix.SEEK_DATA)
		if errors.Is(err, syscall.ENXIO) {
			return at
		} else if err != nil {
			return size
		}
		if at, err = file.Seek(data, unix.SEEK_HOLE); err != nil || at <= data {
			return size
		}
	}
}

// eachLogged maps a log, to keep it out of the heap. So visit must copy what it keeps.
func eachLogged(path string, visit func(logEntry) bool) error {
	length, err := logLength(path)
	if err != nil || length == 0 {
		return err
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	data, err := syscall.Mmap(int(file.Fd()), 0, int(length), syscall.PROT_READ, syscall.MAP_SHARED)
	if err != nil {
		return err
	}
	return errors.Join(guarded(func() error { logEntries(data)(visit); return nil }), syscall.Munmap(data))
}

// logEntries yields every entry that is whole, those past damage too.
func logEntries(data []byte) iter.Seq[logEntry] {
	return func(yield func(logEntry) bool) {
		rest, pastDamage := data[min(logHeader, len(data)):], false
		for unused := len(rest) - len(bytes.TrimRight(rest, "\x00")); len(rest) > unused; {
			e, size := parseEntry(rest)
			if e.pastDamage = pastDamage; size == 0 {
				size, pastDamage = 1, true
			} else if !yield(e) {
				return
			}
			rest = rest[size:]
		}
	}
}

// parseEntry returns size 0 unless data starts with a whole entry.
func parseEntry(data []byte) (e logEntry, size int) {
	if len(data) < 2 || data[0]&^flagDelete != flagCommit && data[0] != flagEnd || data[1] != 0 {
		return e, 0
	}
	start := 2
	var field [3]int
	for i := range field {
		x, n := binary.Uvarint(data[start:])
		if n <= 0 || x > uint64(len(data)) {
			return e, 0
		}
		field[i], start = int(x), start+n
	}
	keyEnd, end := start+field[0], start+field[0]+field[1]
	if field[0] <= versionSize || field[2] != 0 || end+checksumSize > len(data) ||
		crc32.Checksum(data[:end], castagnoli) != binary.BigEndian.Uint32(data[end:]) {
		return e, 0
	}
	return logEntry{entry: newEntry(data[start:keyEnd], data[0], data[keyEnd:end]), ends: data[0] == flagEnd}, end + checksumSize
}
