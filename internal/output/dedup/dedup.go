// Package dedup makes readings that are equal in hub, meter, time and values
// appear once in a collection, in bounded memory.
//
// It keeps a 24-byte key for each reading in a B+ tree ordered by meter and
// time, whose pages spill to a temporary file. Readings arrive in runs of
// neighbouring times, so nearly every one lands in a page that is in memory.
package dedup

import (
	"hash/maphash"

	"meshnode/internal/ident"
	"meshnode/node/reading"
)

// A Set remembers readings. It is for one goroutine.
type Set struct {
	// Two independent seeds make a keyed hash of 128 bits.
	seeds [2]maphash.Seed
	tree  *tree
	buf   []byte
	err   error
}

// New returns an empty set. Beyond a few hundred thousand readings it uses an
// unlinked file in tempDir, or in the system's temporary folder if that is empty.
func New(tempDir string) *Set { return newSet(tempDir, 3072) }

func newSet(tempDir string, cachePages int) *Set {
	return &Set{
		seeds: [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()},
		tree:  newTree(tempDir, cachePages),
	}
}

// Filter drops, in place, the readings of that hub which it has seen before,
// and remembers the rest. The order of values and Received do not count.
// After an error the set is of no further use.
func (s *Set) Filter(hub ident.ID, rs []reading.Reading) ([]reading.Reading, error) {
	if s.err != nil {
		return nil, s.err
	}
	var (
		hubHash = [2]uint64{maphash.Bytes(s.seeds[0], hub[:]), maphash.Bytes(s.seeds[1], hub[:])}
		series  [2]uint64
		meter   string
		kept    int
	)
	for i := range rs {
		r := &rs[i]
		if i == 0 || r.Meter != meter {
			meter = r.Meter
			for j, seed := range s.seeds {
				series[j] = hubHash[j] + maphash.String(seed, meter)
			}
		}
		added, err := s.tree.add(s.keyOf(series, r))
		if err != nil {
			s.err = err
			return nil, err
		}
		if added {
			if kept != i {
				rs[kept] = *r
			}
			kept++
		}
	}
	return rs[:kept], nil
}

func (s *Set) keyOf(series [2]uint64, r *reading.Reading) key {
	second := uint64(r.Time.Unix())
	k := key{place: series[0]<<32 | second&0xffffffff}
	b := le.AppendUint64(le.AppendUint64(s.buf[:0], series[0]), series[1])
	b = le.AppendUint32(le.AppendUint64(b, second), uint32(r.Time.Nanosecond()))
	shared := len(b)
	for _, v := range r.Values {
		b = le.AppendUint32(b[:shared], uint32(len(v.Name))<<8|uint32(v.Kind))
		b = append(append(b, v.Name...), v.Text...)
		// Sums, so that the order of the values does not count.
		k.high += maphash.Bytes(s.seeds[0], b)
		k.low += maphash.Bytes(s.seeds[1], b)
	}
	s.buf = b
	return k
}

// Close frees the temporary file.
func (s *Set) Close() error {
	s.err = errClosed
	return s.tree.close()
}
