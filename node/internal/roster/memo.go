package roster

import (
	"bytes"
	"hash/crc32"
	"maps"
	"sync"
	"weak"

	"meshnode/internal/ident"
)

// A memo is a scheme whose rosters share their records, for as long as any of
// them has one. So a hub's surveys neither check nor decode again what it knows.
type memo struct {
	ident.Scheme
	mu      sync.Mutex
	checked map[uint32]weak.Pointer[signed]
	sweepAt int
}

// Sharing returns the scheme, for rosters that are to share the records they have checked.
func Sharing(scheme ident.Scheme) ident.Scheme {
	if m, ok := scheme.(*memo); ok {
		return m
	}
	return &memo{Scheme: scheme, checked: map[uint32]weak.Pointer[signed]{}}
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// recall returns the record with those very bytes, or nil.
func recall(scheme ident.Scheme, raw []byte) *signed {
	m, ok := scheme.(*memo)
	if !ok {
		return nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if s := m.checked[crc32.Checksum(raw, castagnoli)].Value(); s != nil && bytes.Equal(s.raw, raw) {
		return s
	}
	return nil
}

func remember(scheme ident.Scheme, s *signed) {
	m, ok := scheme.(*memo)
	if !ok {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.checked[crc32.Checksum(s.raw, castagnoli)] = weak.Make(s)
	if len(m.checked) > m.sweepAt {
		maps.DeleteFunc(m.checked, func(_ uint32, p weak.Pointer[signed]) bool { return p.Value() == nil })
		m.sweepAt = 2 * len(m.checked)
	}
}
