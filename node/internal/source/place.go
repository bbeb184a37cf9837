package source

import (
	"crypto/sha256"
	"encoding/binary"

	"meshnode/internal/codec"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/stripe"
)

// A place is where a segment lies in a stream. It is keyed by its end.
type place struct {
	span.Range
	Hash    uint64 // the stream's running hash at To
	Segment span.Span
	foreign bool
}

func (pl *place) Code(c *codec.Coder) {
	pl.Range.Code(c)
	c.Word(&pl.Hash)
	c.Bool(&pl.foreign)
	if pl.foreign {
		pl.Segment.Hub.Code(c)
	}
	c.Word(&pl.Segment.Run)
	pl.Segment.Range.Code(c)
}

func placePrefix(st *stream) []byte { return store.Key(store.Places, st.plan.Name[:]) }

func placeKey(st *stream, end uint64) []byte { return append(placePrefix(st), store.Number(end)...) }

func (s *Source) decodePlace(value []byte) (place, bool) {
	pl := place{}
	pl.Segment.Hub = s.self
	return pl, codec.Decode(value, &pl) == nil
}

// putPlace lays a frame at an offset where the running hash is previous.
func (s *Source) putPlace(b *store.Batch, st *stream, at, previous uint64, sp span.Span, frame []byte) place {
	pl := place{Range: span.Range{From: at, To: at + uint64(len(frame))}, Segment: sp, foreign: sp.Hub != s.self}
	// A hash that is not known stays so.
	if previous != 0 || at == 0 {
		sum := sha256.New()
		sum.Write(store.Number(previous))
		sum.Write(frame)
		pl.Hash = binary.BigEndian.Uint64(sum.Sum(nil))
	}
	b.Put(placeKey(st, pl.To), codec.Append(nil, &pl))
	return pl
}

// hashAt returns the running hash at an offset where a segment ends.
func (s *Source) hashAt(st *stream, offset uint64) (uint64, bool) {
	if offset == 0 || offset > st.Length {
		return 0, offset == 0
	}
	for _, pl := range st.tail {
		if pl.To == offset {
			return pl.Hash, true
		}
	}
	value, ok := s.Store.Read(placeKey(st, offset))
	if !ok {
		return 0, false
	}
	pl, ok := s.decodePlace(value)
	return pl.Hash, ok
}

// eachPlace visits the places that touch r, until visit declines. It returns
// the parts of r before that point for which no place was found.
func (s *Source) eachPlace(st *stream, r span.Range, visit func(place) bool) (gaps span.Ranges) {
	if r.From >= r.To {
		return nil
	}
	at, declined := r.From, false
	s.Store.Each(placePrefix(st), placeKey(st, at+1), func(_, value []byte) bool {
		pl, ok := s.decodePlace(value)
		if !ok {
			return true
		}
		if pl.From >= r.To {
			return false
		}
		gaps = gaps.Union(span.Of(at, pl.From))
		at, declined = pl.To, !visit(pl)
		return !declined && at < r.To
	})
	if !declined {
		gaps = gaps.Union(span.Of(at, r.To))
	}
	return gaps
}

// frame returns the bytes of a place, or false if its segment is damaged.
func (s *Source) frame(pl place) ([]byte, bool) {
	seg, ok := s.shelf.Get(pl.Segment)
	if !ok {
		return nil, false
	}
	frame := stripe.Frame(seg.Bytes())
	return frame, uint64(len(frame)) == pl.Size()
}
