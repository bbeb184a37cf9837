package kv

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"iter"

	"github.com/dgraph-io/badger/v4/y"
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

type logEntry struct {
	key, value []byte
	commit     uint64
	ends       bool // its commit
	pastDamage bool // Badger would never read it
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
		crc32.Checksum(data[:end], y.CastagnoliCrcTable) != binary.BigEndian.Uint32(data[end:]) {
		return e, 0
	}
	key := data[start:keyEnd]
	return logEntry{key: y.ParseKey(key), value: data[keyEnd:end], commit: y.ParseTs(key), ends: data[0] == flagEnd}, end + checksumSize
}
