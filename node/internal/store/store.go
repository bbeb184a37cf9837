// Package store keeps a hub's column as checksummed records.
//
// Small records that describe the rest form the index. It is read whole at the
// start, and a ledger written with every change shows if any of it is missing
// or stale. Each other record is expected by the index, so its loss shows too.
package store

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"hash/crc64"
	"maps"
	"slices"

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
	Chapters Kind = 'k'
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
	// Programs of level 1 pass over these.
	CatalogueIndex  Kind = 'X'
	BirthIndex      Kind = 'B'
	WeakIndex       Kind = 'W'
	GivenIndex      Kind = 'G'
	DroppedIndex    Kind = 'D'
	NamingIndex     Kind = 'N'
	MeterIndex      Kind = 'M'
	ShorteningIndex Kind = 'K'
	HeardIndex      Kind = 'E'
)

const (
	indexPrefix = "i"
	ledgerKey   = "l"
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	ecma       = crc64.MakeTable(crc64.ECMA)
)

// A Store reads the disk itself, and leaves writing to its driver. It is not
// safe for concurrent use.
type Store struct {
	journal
	swept  map[string][]byte // how far each sweep has got
	index  map[string]indexed
	ledger uint64
}

// Key joins a kind and parts.
func Key(kind Kind, parts ...[]byte) []byte {
	size := 1
	for _, part := range parts {
		size += len(part)
	}
	key := append(make([]byte, 0, size), byte(kind))
	for _, part := range parts {
		key = append(key, part...)
	}
	return key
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

// An indexed record keeps its term of the ledger.
type indexed struct {
	value []byte
	term  uint64
}

func indexedAs(key, value []byte) indexed {
	if value == nil {
		return indexed{}
	}
	return indexed{value, crc64.Update(crc64.Checksum(key, ecma), ecma, value)}
}

// Open reads the index. It returns kv.ErrUnusable if that is damaged.
func Open(db Reader) (*Store, error) {
	s := &Store{journal: journal{db: db}, swept: map[string][]byte{}}
	var ok bool
	if s.index, s.ledger, ok = s.readIndex(); !ok {
		return nil, fmt.Errorf("%w: its index does not add up", kv.ErrUnusable)
	}
	return s, nil
}

func (s *Store) readIndex() (index map[string]indexed, ledger uint64, ok bool) {
	index = make(map[string]indexed, 48)
	s.Each([]byte(indexPrefix), nil, func(key, value []byte) bool {
		record := indexedAs(key, value)
		index[string(key)], ledger = record, ledger+record.term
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
func (s *Store) MendIndex() (mended int) {
	found, ledger, ok := s.readIndex()
	if ok && ledger == s.ledger {
		return 0
	}
	keys := slices.AppendSeq(slices.Collect(maps.Keys(found)), maps.Keys(s.index))
	slices.Sort(keys)
	for _, key := range slices.Compact(keys) {
		if have, ok := found[key]; !ok || s.index[key].value == nil || !bytes.Equal(have.value, s.index[key].value) {
			s.Commit(&Batch{index: []kv.Op{{Key: []byte(key), Value: s.index[key].value}}})
			mended++
		}
	}
	s.append([]kv.Op{s.ledgerOp()})
	return max(mended, 1)
}

func (s *Store) ledgerOp() kv.Op {
	return kv.Op{Key: []byte(ledgerKey), Value: seal([]byte(ledgerKey), Number(s.ledger))}
}

// Index calls load for each index record of a kind, in order, with its key after the kind.
func (s *Store) Index(kind Kind, load func(key, value []byte) error) error {
	var keys []string
	for key := range s.index {
		if len(key) > len(indexPrefix) && Kind(key[len(indexPrefix)]) == kind {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	for _, key := range keys {
		rest := []byte(key[len(indexPrefix)+1:])
		if err := load(rest, s.index[key].value); err != nil {
			return fmt.Errorf("index record %c %x: %w", kind, rest, err)
		}
	}
	return nil
}

// Indexed returns one index record, or nil.
func (s *Store) Indexed(key []byte) []byte { return s.index[indexPrefix+string(key)].value }

// Read returns a record, or false if it is missing or damaged.
func (s *Store) Read(key []byte) ([]byte, bool) { return unseal(key, s.get(key)) }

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
	index []kv.Op // of several with one key, the last counts
	size  int
}

// Put writes a record.
func (b *Batch) Put(key, value []byte) {
	b.add(kv.Op{Key: key, Value: seal(key, value)})
}

func (b *Batch) add(op kv.Op) {
	b.ops, b.size = append(b.ops, op), b.size+sizeOf([]kv.Op{op})
}

// Delete removes a record.
func (b *Batch) Delete(key []byte) { b.add(kv.Op{Key: key}) }

// SetIndex writes an index record.
func (b *Batch) SetIndex(key []byte, v codec.Value) { b.SetRawIndex(key, codec.Append([]byte{}, v)) }

// SetRawIndex writes an index record, or removes it if value is nil.
func (b *Batch) SetRawIndex(key, value []byte) {
	op := kv.Op{Key: slices.Concat([]byte(indexPrefix), key), Value: value}
	b.index, b.size = append(b.index, op), b.size+sizeOf([]kv.Op{op})
}

// Size is about what the batch counts for against kv.MaxWrite.
func (b *Batch) Size() int { return b.size }

// Full reports whether the batch has only room left for one more segment, and the index.
func (b *Batch) Full() bool { return b.Size() >= kv.MaxWrite/2 }

// Commit hands the driver a batch, to be written whole or not at all and after
// all earlier ones. It empties b.
func (s *Store) Commit(b *Batch) {
	if len(b.ops) == 0 && len(b.index) == 0 {
		return
	}
	b.ops = slices.Grow(b.ops, len(b.index)+1)
	for _, op := range lastOfEach(b.index) {
		record := indexedAs(op.Key, op.Value)
		s.ledger += record.term - s.index[string(op.Key)].term
		if op.Value == nil {
			delete(s.index, string(op.Key))
			b.Delete(op.Key)
		} else {
			s.index[string(op.Key)] = record
			b.Put(op.Key, op.Value)
		}
	}
	s.append(append(b.ops, s.ledgerOp()))
	*b = Batch{}
}

// Sweep deletes one commit's worth of the records with a prefix, and reports
// whether that was all of them.
func (s *Store) Sweep(prefix []byte) (done bool) {
	const most = 2000
	var b Batch
	s.Scan(prefix, s.swept[string(prefix)], func(key, _ []byte) bool {
		b.Delete(key)
		return len(b.ops) < most
	})
	// What was written behind a sweep is found by a last pass from the start.
	done = len(b.ops) < most && s.swept[string(prefix)] == nil
	delete(s.swept, string(prefix))
	if len(b.ops) == most {
		s.swept[string(prefix)] = b.ops[most-1].Key
	}
	s.Commit(&b)
	return done
}
