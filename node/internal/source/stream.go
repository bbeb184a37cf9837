package source

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/stripe"
	"meshnode/node/internal/wire"
)

type streamRecord struct {
	Plan   roster.Name
	Length uint64
	Mark   uint64 // all holders have acknowledged this much
	// Closed ends the stream at its mark. The places beyond stay, so that what
	// holders have there can be told from bytes that this hub has forgotten.
	Closed bool
	// Final says that every holder has been asked, and none knows a later mark.
	Final  bool
	Queued uint64 // this much has been queued to be put again
}

func (r *streamRecord) Code(c *codec.Coder) {
	r.Plan.Code(c)
	c.Offset(&r.Length)
	c.Offset(&r.Mark)
	c.Bool(&r.Closed)
	c.Bool(&r.Final)
	c.Offset(&r.Queued)
}

// There is a stream, often empty, for every plan that the hub is a member of.
type stream struct {
	streamRecord
	plan      *roster.Plan
	me        int
	tolerates int
	shares    map[ident.ID]stripe.Share // by holder

	// durable is the mark on disk. Only that is announced: a mark forgotten
	// in a crash would let some holders drop what others had folded.
	durable   uint64
	planSaved bool
	tail      []place // of the open stream, beyond the mark
	hash      uint64  // of the open stream, at Length
	// waitFor may have been protected by bytes beyond the mark, which holders
	// must keep until these segments are in another stream.
	waitFor span.Set
	// requeued were rebuilt beyond the mark. Once is enough, though a stream
	// with a hole is walked again and again.
	requeued span.Set

	wanting    bool                // a holder has bytes that this hub does not
	adopted    bool                // and their segments have come back another way
	broken     bool                // there is damage below the mark
	lostPlaces int                 // runs of them
	expired    bool                // the whole plan has
	refused    error               // why the plan was not accepted
	diverged   map[ident.ID]bool   // holders that have other bytes
	examined   map[ident.ID]uint64 // holders' lengths that have been searched
}

// end is how far the stream's holders should get.
func (st *stream) end() uint64 {
	if st.Closed {
		return st.Mark
	}
	return st.Length
}

func (s *Source) addStream(p *roster.Plan) *stream {
	if p == nil {
		return nil
	}
	me, ok := p.Index(s.self)
	if !ok {
		return nil
	}
	st := &stream{
		plan: p, me: me, tolerates: p.Matrix.Tolerates(me), shares: p.Shares(me),
		requeued: span.Set{}, diverged: map[ident.ID]bool{}, examined: map[ident.ID]uint64{},
	}
	st.Plan = p.Name
	s.streams[p.Name] = st
	return st
}

// resume makes st the open stream, if this hub's part of the plan is sound.
func (s *Source) resume(st *stream) {
	if err := st.plan.Matrix.CheckHub(st.me); err != nil {
		st.refused = fmt.Errorf("plan %s is refused: %w", st.Plan, err)
	} else if st.tolerates == 0 {
		st.refused = fmt.Errorf("plan %s is refused: it gives this hub no holder", st.Plan)
	}
	st.hash, _ = s.hashAt(st, st.Length)
	gaps := s.eachPlace(st, span.Range{From: st.Mark, To: st.Length}, func(pl place) bool {
		st.tail = append(st.tail, pl)
		return true
	})
	if st.refused != nil || len(gaps) > 0 {
		s.close(st)
		return
	}
	if s.open != nil {
		s.close(s.open)
	}
	s.open = st
	for _, pl := range st.tail {
		s.flight.Add(pl.Segment)
	}
	s.advance()
}

// close ends a stream at its mark. What lay beyond is still fresh, or still to
// be put again, and so goes into the next one.
func (s *Source) close(st *stream) {
	if st.Closed {
		return
	}
	if st.Length > 0 {
		s.touchStream(st)
		st.waitFor = s.pending()
	}
	st.Closed, st.tail = true, nil
	s.finalise(st)
	if s.open == st {
		s.open, s.usable, s.flight = nil, false, span.Set{}
	}
}

func (s *Source) finalise(st *stream) {
	if len(st.waitFor) > 0 {
		st.waitFor = st.waitFor.Intersect(s.pending())
	}
	if !st.Closed || st.Final || st.wanting {
		return
	}
	for id := range st.shares {
		if p := s.peers[id]; p == nil || !p.heard {
			return
		}
	}
	if st.Final = true; st.Length > 0 {
		s.touchStream(st)
	}
}

// judge compares a holder's tally with the stream. Disks go back in time, this
// hub's too, so the holder may know better.
func (s *Source) judge(st *stream, id ident.ID) {
	t := s.peers[id].tallies[st.Plan]
	delete(st.diverged, id)
	if st.expired || t == (wire.Tally{}) {
		return
	}
	hash, known := s.hashAt(st, t.Received)
	ahead := t.Mark > st.Mark
	switch {
	case t.Received <= st.Mark:
		if !wire.SameHash(hash, t.Hash) {
			st.diverged[id] = true
			s.close(st)
		}
	case st.Final, st.examined[id] == t.Received:
	case !known || !wire.SameHash(hash, t.Hash):
		ahead = true
	}
	if ahead {
		st.wanting = true
		s.close(st)
		st.Final = false
	}
}

// advance moves the open stream's mark over what every holder has.
func (s *Source) advance() {
	st := s.open
	if st == nil || !s.holdersKnown(st) {
		return
	}
	limit := st.Length
	for id, share := range st.shares {
		limit = min(limit, share.Next(s.peers[id].tallies[st.Plan].Received))
	}
	before := st.Mark
	for ; len(st.tail) > 0 && st.tail[0].To <= limit; st.tail = st.tail[1:] {
		st.Mark = st.tail[0].To
		s.inParity(st.tail[0].Segment)
	}
	if st.Mark != before {
		s.touchStream(st)
		s.announceProgress()
	}
}

func (s *Source) holdersKnown(st *stream) bool {
	for id := range st.shares {
		if p := s.peers[id]; p == nil || !p.known {
			return false
		}
	}
	return true
}

// behind reports whether a holder lacks bytes below the mark.
func (s *Source) behind(st *stream, id ident.ID) bool {
	p, share := s.peers[id], st.shares[id]
	if p == nil || !p.heard || st.Mark == 0 {
		return false
	}
	received := p.tallies[st.Plan].Received
	return received < st.Mark && share.Next(received) < st.Mark
}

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
	if c.Bool(&pl.foreign); pl.foreign {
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
func (s *Source) putPlace(c *change, st *stream, at, previous uint64, sp span.Span, frame []byte) place {
	pl := place{Range: span.Range{From: at, To: at + uint64(len(frame))}, Segment: sp, foreign: sp.Hub != s.self}
	// A hash that is not known stays so.
	if previous != 0 || at == 0 {
		sum := sha256.New()
		sum.Write(store.Number(previous))
		sum.Write(frame)
		pl.Hash = binary.BigEndian.Uint64(sum.Sum(nil))
	}
	c.Put(placeKey(st, pl.To), codec.Append(nil, &pl))
	c.size += 128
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
// the parts of r before that point for which no place was found. It needs no lock.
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
