// Package store keeps a hub's column as checksummed records.
//
// Small records that describe the rest form the index. It is read whole at the
// start, and a ledger written with every change shows if any of it is missing
// or stale. Each other record is expected by the index, so its loss shows too.
package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"hash/crc64"
	"maps"
	"slices"
	"strings"
	"sync"

	"meshnode/internal/codec"
	"meshnode/internal/kv"
)

// A Kind is the first byte of a key.
type Kind byte

// Kinds of records in bulk.
const (
	Segments Kind = 's' // the hub's own and adopted segments
	Places   Kind = 'p' // where they lie in streams
	Parity   Kind = 'f'
	Unfolded Kind = 'u'
	Spares   Kind = 'c'
)

// Kinds of records in the index.
const (
	HubIndex      Kind = 'H'
	RosterIndex   Kind = 'R'
	SeriesIndex   Kind = 'S'
	StreamIndex   Kind = 'T'
	TallyIndex    Kind = 'Y'
	SpareIndex    Kind = 'C'
	AdoptionIndex Kind = 'A'
)

const (
	indexPrefix = "i"
	ledgerKey   = "l"
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	ecma       = crc64.MakeTable(crc64.ECMA)
)

// A Store is safe for concurrent use.
type Store struct {
	kv.DB
	mu     sync.Mutex
	index  map[string][]byte
	ledger uint64
}

// Key joins a kind and parts.
func Key(kind Kind, parts ...[]byte) []byte {
	return slices.Concat(append([][]byte{{byte(kind)}}, parts...)...)
}

// Number is a part of a key that sorts as n does.
func Number(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

// LastNumber reads the Number at the end of a key.
func LastNumber(key []byte) uint64 { return binary.BigEndian.Uint64(key[len(key)-8:]) }

// seal appends a checksum that covers the key too, since keys rot as well.
func seal(key, value []byte) []byte {
	sum := crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value)
	return binary.BigEndian.AppendUint32(append(make([]byte, 0, len(value)+4), value...), sum)
}

func unseal(key, sealed []byte) ([]byte, bool) {
	n := len(sealed) - 4
	if n < 0 {
		return nil, false
	}
	sum := crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, sealed[:n])
	return sealed[:n:n], sum == binary.BigEndian.Uint32(sealed[n:])
}

func ledgerTerm(key string, value []byte) uint64 {
	if value == nil {
		return 0
	}
	return crc64.Update(crc64.Checksum([]byte(key), ecma), ecma, value)
}

// Open reads the index. It returns kv.ErrUnusable if that is damaged.
func Open(disk kv.Disk) (*Store, error) {
	db, err := disk.Open()
	if err != nil {
		return nil, err
	}
	s := &Store{DB: db}
	var ok bool
	if s.index, s.ledger, ok = s.readIndex(); !ok {
		return nil, errors.Join(fmt.Errorf("%w: its index does not add up", kv.ErrUnusable), db.Close())
	}
	return s, nil
}

func (s *Store) readIndex() (index map[string][]byte, ledger uint64, ok bool) {
	index = map[string][]byte{}
	s.Each([]byte(indexPrefix), nil, func(key, value []byte) bool {
		index[string(key)] = value
		ledger += ledgerTerm(string(key), value)
		return true
	})
	stored, ok := s.Read([]byte(ledgerKey))
	if ok {
		return index, ledger, bytes.Equal(stored, Number(ledger))
	}
	empty := true
	s.Scan(nil, nil, func(_, _ []byte) bool { empty = false; return false })
	return index, ledger, empty
}

// MendIndex writes the index again where the disk differs from what is in
// memory, and returns how many records that was.
func (s *Store) MendIndex() (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	found, ledger, ok := s.readIndex()
	if ok && ledger == s.ledger {
		return 0, nil
	}
	ops := []kv.Op{{Key: []byte(ledgerKey), Value: seal([]byte(ledgerKey), Number(s.ledger))}}
	for key, value := range s.index {
		if have, ok := found[key]; !ok || !bytes.Equal(have, value) {
			ops = append(ops, kv.Op{Key: []byte(key), Value: seal([]byte(key), value)})
		}
	}
	for key := range found {
		if s.index[key] == nil {
			ops = append(ops, kv.Op{Key: []byte(key)})
		}
	}
	for _, op := range ops {
		if err := s.Write([]kv.Op{op}); err != nil {
			return 0, err
		}
	}
	return max(len(ops)-1, 1), nil
}

// Index calls load for each index record of a kind, with its key after the kind.
func (s *Store) Index(kind Kind, load func(key, value []byte) error) error {
	s.mu.Lock()
	index := maps.Clone(s.index)
	s.mu.Unlock()
	for key, value := range index {
		if rest, ok := strings.CutPrefix(key, indexPrefix+string(rune(kind))); ok {
			if err := load([]byte(rest), value); err != nil {
				return fmt.Errorf("index record %c %x: %w", kind, rest, err)
			}
		}
	}
	return nil
}

// Read returns a record, or false if it is missing or damaged.
func (s *Store) Read(key []byte) ([]byte, bool) { return unseal(key, s.Get(key)) }

// Each is Scan without the damaged records.
func (s *Store) Each(prefix, from []byte, visit func(key, value []byte) bool) {
	s.Scan(prefix, from, func(key, sealed []byte) bool {
		value, ok := unseal(key, sealed)
		return !ok || visit(key, value)
	})
}

// A Batch is changes that are committed together.
type Batch struct {
	ops   []kv.Op
	index map[string][]byte
}

// Put writes a record.
func (b *Batch) Put(key, value []byte) {
	b.ops = append(b.ops, kv.Op{Key: key, Value: seal(key, value)})
}

// Delete removes a record.
func (b *Batch) Delete(key []byte) { b.ops = append(b.ops, kv.Op{Key: key}) }

// SetIndex writes an index record.
func (b *Batch) SetIndex(key []byte, v codec.Value) { b.SetRawIndex(key, codec.Append([]byte{}, v)) }

// SetRawIndex writes an index record, or removes it if value is nil.
func (b *Batch) SetRawIndex(key, value []byte) {
	if b.index == nil {
		b.index = map[string][]byte{}
	}
	b.index[indexPrefix+string(key)] = value
}

// Commit applies the whole batch or none of it, and returns once it is synced.
func (s *Store) Commit(b *Batch) error {
	if len(b.ops) == 0 && len(b.index) == 0 {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	ledger := s.ledger
	for key, value := range b.index {
		ledger += ledgerTerm(key, value) - ledgerTerm(key, s.index[key])
		if value == nil {
			b.Delete([]byte(key))
		} else {
			b.Put([]byte(key), value)
		}
	}
	b.Put([]byte(ledgerKey), Number(ledger))
	if err := s.Write(b.ops); err != nil {
		return err
	}
	s.ledger = ledger
	for key, value := range b.index {
		if s.index[key] = value; value == nil {
			delete(s.index, key)
		}
	}
	return nil
}

// DeleteAll removes every record with the prefix, over several commits.
func (s *Store) DeleteAll(prefix []byte) error {
	for from := prefix; ; {
		var b Batch
		s.Scan(prefix, from, func(key, _ []byte) bool {
			b.Delete(key)
			from = append(slices.Clone(key), 0)
			return len(b.ops) < 2000
		})
		if len(b.ops) == 0 {
			return nil
		}
		if err := s.Commit(&b); err != nil {
			return err
		}
	}
}
