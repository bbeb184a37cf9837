package source

import (
	"errors"
	"fmt"
	"slices"

	"meshnode/internal/codec"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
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
	Final bool
}

func (r *streamRecord) Code(c *codec.Coder) {
	r.Plan.Code(c)
	c.Offset(&r.Length)
	c.Offset(&r.Mark)
	c.Bool(&r.Closed)
	c.Bool(&r.Final)
	c.Offset(new(uint64)) // how much level 1 has queued to be put again; with 0 it looks anew
}

// There is a stream, often empty, for every plan that the hub writes under.
type stream struct {
	streamRecord
	catalogue
	policy.Standing
	plan      *roster.Plan
	me        int
	tolerates int
	holders   []holder

	dirty    bool
	awaiting bool // its holders' dropping it
	mixed    bool // it has readings that were put again
	// saved is the mark last committed. Only that is announced: a mark forgotten
	// in a crash would let some holders drop what others had folded.
	saved uint64
	tail  []place // of the open stream, beyond the mark
	hash  uint64  // of the open stream, at Length
	// waitFor may have been protected by bytes beyond the mark, which holders
	// must keep until these segments are in another stream.
	waitFor span.Set
	// requeued were rebuilt beyond the mark. Once is enough, though a stream
	// with a hole is walked again and again.
	requeued span.Set

	wanting    bool             // a holder has bytes that this hub does not
	takenBack  bool             // and their segments have come back from an adopter
	broken     bool             // there is damage below the mark
	lostPlaces int              // runs of them
	refused    error            // why the plan was not accepted
	diverged   map[*peer]bool   // holders that have other bytes
	examined   map[*peer]uint64 // holders' lengths that have been searched
}

// A holder is a peer, and what it gets of one stream.
type holder struct {
	*peer
	stripe.Share
}

func (st *stream) share(p *peer) (stripe.Share, bool) {
	for _, h := range st.holders {
		if h.peer == p {
			return h.Share, true
		}
	}
	return stripe.Share{}, false
}

// end is how far the stream's holders should get.
func (st *stream) end() uint64 {
	if st.Closed {
		return st.Mark
	}
	return st.Length
}

func (s *Source) stream(plan roster.Name) *stream {
	for _, st := range slices.Backward(s.streams) {
		if st.Plan == plan {
			return st
		}
	}
	return nil
}

// addStream returns nil if the hub does not write under the plan.
func (s *Source) addStream(p *roster.Plan) *stream {
	me, writes := p.Writer(s.self)
	if !writes {
		return nil
	}
	st := &stream{
		plan: p, me: me, tolerates: p.Tolerates(me), catalogue: catalogue{Held: span.Set{}},
		requeued: span.Set{}, diverged: map[*peer]bool{}, examined: map[*peer]uint64{},
	}
	st.Plan, st.Standing = p.Name, s.around.Standings([]*roster.Plan{p}, false)[0]
	for _, h := range p.Holders(me) {
		st.holders = append(st.holders, holder{s.peer(h.ID), h.Share})
	}
	i, _ := slices.BinarySearchFunc(s.streams, p, func(st *stream, p *roster.Plan) int { return roster.ComparePlans(st.plan, p) })
	s.streams = slices.Insert(s.streams, i, st)
	s.judgeAll(st)
	return st
}

func (s *Source) loadStream(_, value []byte) error {
	var rec streamRecord
	if err := codec.Decode(value, &rec); err != nil {
		return err
	}
	p := s.around.View.Plan(rec.Plan)
	if p == nil {
		return errors.New("its plan is not in the roster")
	}
	st := s.addStream(p)
	if st == nil {
		return errors.New("the hub does not write under its plan")
	}
	st.streamRecord, st.saved, st.waitFor = rec, rec.Mark, s.pending()
	s.loadCatalogue(st)
	return nil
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
	st.Closed, st.Phase, st.tail = true, max(st.Phase, policy.Closed), nil
	s.finalise(st)
	if s.open == st {
		s.open, s.usable, s.flight = nil, false, span.Set{}
	}
}

func (s *Source) finalise(st *stream) {
	if len(st.waitFor) > 0 {
		st.waitFor = st.waitFor.Intersect(s.pending())
	}
	if !st.Closed || st.Final || st.wanting || slices.ContainsFunc(st.holders, func(h holder) bool { return !h.heard }) {
		return
	}
	st.Final = true
	if st.Length > 0 {
		s.touchStream(st)
	}
}

// judge compares a holder's tally with the stream. Disks go back in time, this
// hub's too, so the holder may know better.
func (s *Source) judge(st *stream, p *peer) {
	t := p.tallies[st.Plan]
	delete(st.diverged, p)
	if st.Phase >= policy.Ending || t == (wire.Tally{}) {
		return
	}
	hash, known := s.hashAt(st, t.Received)
	ahead := t.Mark > st.Mark
	switch {
	case t.Received <= st.Mark:
		if !wire.SameHash(hash, t.Hash) {
			st.diverged[p] = true
			s.close(st)
		}
	case st.Final, st.examined[p] == t.Received:
	case !known || !wire.SameHash(hash, t.Hash):
		ahead = true
	}
	if ahead {
		st.wanting = true
		s.close(st)
		st.Final = false
	}
}

func (s *Source) judgeAll(st *stream) {
	for _, h := range st.holders {
		s.judge(st, h.peer)
	}
}

// advance moves the open stream's mark over what every holder has.
func (s *Source) advance() {
	st := s.open
	if st == nil || len(st.tail) == 0 || !s.holdersKnown(st) {
		return
	}
	limit := st.Length
	for _, h := range st.holders {
		limit = min(limit, h.Next(h.tallies[st.Plan].Received))
	}
	before := st.Mark
	for ; len(st.tail) > 0 && st.tail[0].To <= limit; st.tail = st.tail[1:] {
		if st.Upto == st.Mark {
			st.add(st.tail[0])
		}
		st.Mark = st.tail[0].To
		s.inParity(st.tail[0].Segment)
	}
	if st.Mark != before {
		s.touchStream(st)
		s.changed = true
	}
}

func (s *Source) holdersKnown(st *stream) bool {
	return !slices.ContainsFunc(st.holders, func(h holder) bool { return !h.known })
}

// behind reports whether a peer lacks bytes below the mark that it should hold.
func (s *Source) behind(st *stream, p *peer) bool {
	if !p.heard || st.Mark == 0 {
		return false
	}
	share, holds := st.share(p)
	received := p.tallies[st.Plan].Received
	return holds && received < st.Mark && share.Next(received) < st.Mark
}
