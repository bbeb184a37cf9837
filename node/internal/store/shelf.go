package store

import (
	"fmt"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/internal/kv"
	"meshnode/internal/segment"
	"meshnode/node/internal/span"
)

// A Shelf is segments in order of series and sequence number.
type Shelf struct {
	store  *Store
	prefix []byte
}

// Shelf returns the segments kept under a prefix.
func (s *Store) Shelf(prefix []byte) Shelf { return Shelf{s, prefix} }

// SpanOf names a segment. Its sequence number is that of its first reading in the run.
func SpanOf(seg segment.Segment) span.Span {
	return span.Span{
		Series: span.Series{Hub: seg.Hub, Run: seg.Run},
		Range:  span.Range{From: seg.Seq, To: seg.Seq + uint64(seg.Count)},
	}
}

// Genuine parses a segment that came from elsewhere, and checks its signature.
func Genuine(raw []byte, scheme ident.Scheme) (segment.Segment, error) {
	seg, err := segment.Parse(raw)
	if err != nil {
		return seg, err
	}
	if seg.Seq > codec.MaxOffset-uint64(seg.Count) {
		return seg, fmt.Errorf("sequence number %d is too large", seg.Seq)
	}
	return seg, segment.Verify(seg, scheme)
}

func (s Shelf) series(series span.Series) []byte {
	key := append(make([]byte, 0, len(s.prefix)+48), s.prefix...)
	return append(append(key, series.Hub[:]...), Number(series.Run)...)
}

func (s Shelf) key(sp span.Span) []byte { return append(s.series(sp.Series), Number(sp.From)...) }

// Put adds a segment to a batch.
func (s Shelf) Put(b *Batch, seg segment.Segment) { b.Put(s.key(SpanOf(seg)), seg.Bytes()) }

// Delete adds the removal of the segment that starts the span to a batch.
func (s Shelf) Delete(b *Batch, sp span.Span) { b.Delete(s.key(sp)) }

// Get returns the segment that starts the span, or false if it is missing or damaged.
func (s Shelf) Get(sp span.Span) (segment.Segment, bool) {
	value, ok := s.store.Read(s.key(sp))
	if !ok {
		return segment.Segment{}, false
	}
	seg, err := segment.Parse(value)
	return seg, err == nil
}

// Each visits the sound segments of a set in order, until visit declines one.
// It returns the part of the set that it passed, and what of that was missing
// or damaged.
func (s Shelf) Each(set span.Set, visit func(segment.Segment) bool) (passed, lacking span.Set) {
	passed, found := span.Set{}, span.Set{}
	for _, sp := range set.Spans() {
		more := true
		s.store.Each(s.series(sp.Series), s.key(sp), func(_, value []byte) bool {
			seg, err := segment.Parse(value)
			if err != nil {
				return true
			}
			if seg.Seq >= sp.To {
				return false
			}
			more = visit(seg)
			if !more {
				sp.To = seg.Seq
				return false
			}
			found.Add(SpanOf(seg))
			return SpanOf(seg).To < sp.To
		})
		passed.Add(sp)
		if !more {
			break
		}
	}
	return passed, passed.Minus(found)
}

// Budget returns a test that passes segments up to about limit bytes in all,
// and always the first. Each counts a little over its size, for its record.
func Budget(limit int) func(segment.Segment) bool {
	used := 0
	return func(seg segment.Segment) bool {
		first := used == 0
		used += len(seg.Bytes()) + 256
		return first || used <= limit
	}
}

// Salvage visits the genuine segments among the remains of a damaged store.
func Salvage(wreck kv.Wreck, scheme ident.Scheme, visit func(segment.Segment)) {
	wreck.Remains(Key(Segments), func(key, sealed []byte) {
		if value, ok := unseal(key, sealed); ok {
			if seg, err := Genuine(value, scheme); err == nil {
				visit(seg)
			}
		}
	})
}
