// Package storetest is a store on a map, and its driver, for the tests of a hub's roles.
package storetest

import (
	"maps"
	"math"
	"slices"
	"strings"
	"testing"

	"meshnode/internal/kv"
	"meshnode/node/internal/store"
)

// A Map is a database.
type Map map[string][]byte

// Get returns a copy of a value.
func (m Map) Get(key []byte) []byte { return slices.Clone(m[string(key)]) }

// Scan visits keys in order.
func (m Map) Scan(prefix, from []byte, visit func(key, value []byte) bool) {
	var keys []string
	for key := range maps.Keys(m) {
		if strings.HasPrefix(key, string(prefix)) && key >= string(from) {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	for _, key := range keys {
		if !visit([]byte(key), slices.Clone(m[key])) {
			return
		}
	}
}

// Room is always there.
func (Map) Room() error { return nil }

// Size is not known.
func (Map) Size() int64 { return 0 }

// Spare has no limit.
func (Map) Spare() int64 { return math.MaxInt64 }

// A Store writes only when the test says.
type Store struct {
	*store.Store
	Map Map
	t   testing.TB
}

// New returns an empty store.
func New(t testing.TB) *Store { return Open(t, Map{}) }

// Open returns the store that a start would find on a map.
func Open(t testing.TB, m Map) *Store {
	s, err := store.Open(m)
	if err != nil {
		t.Fatal(err)
	}
	return &Store{s, m, t}
}

// Write applies one write, and fails the test if a real store would refuse its size.
func (s *Store) Write(ops []kv.Op) {
	size := 0
	for _, op := range ops {
		size += len(op.Key) + len(op.Value) + kv.OpOverhead
		if op.Value == nil {
			delete(s.Map, string(op.Key))
		} else {
			s.Map[string(op.Key)] = op.Value
		}
	}
	if size > kv.MaxWrite {
		s.t.Fatalf("a write of %d bytes", size)
	}
}

// Sync writes all that is committed, and returns the writes.
func (s *Store) Sync() (writes [][]kv.Op) {
	for ops := s.Unwritten(); ops != nil; ops = s.Unwritten() {
		s.Write(ops)
		s.Written(nil)
		writes = append(writes, ops)
	}
	return writes
}

// Refuse has the next write fail.
func (s *Store) Refuse(err error) {
	s.Unwritten()
	s.Written(err)
}
