package source

import (
	"errors"
	"slices"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/stripe"
	"meshnode/node/internal/wire"
)

// pushNext sends new bytes first, then a mark that has waited long enough,
// then what the holder has forgotten of closed streams. It reports whether it did.
func (s *Source) pushNext(p *peer) bool {
	if st := s.open; st != nil {
		share, holds := st.share(p)
		t := p.tallies[st.Plan]
		if holds && (share.Next(t.Received) < st.Length || unfolded(share, t, st.saved) && s.Out.Elapsed(p.pushed, s.MarkDelay)) && s.push(p, st) {
			return true
		}
	}
	if !p.review || s.isFull(p.id) {
		return false
	}
	for _, st := range s.streams {
		// Under a plan that its writers are leaving, what a holder lacks may have been dropped, not lost.
		if st.Closed && st.Phase < policy.Ending && !st.Drained && !st.diverged[p] && st.saved == st.Mark && s.behind(st, p) && s.push(p, st) {
			return true
		}
	}
	return false
}

// unfolded reports whether a holder has bytes below the mark that it has not folded.
func unfolded(share stripe.Share, t wire.Tally, mark uint64) bool {
	return share.Next(t.Folded) < min(mark, t.Received)
}

func (s *Source) push(p *peer, st *stream) bool {
	if st.broken {
		return false
	}
	t := p.tallies[st.Plan]
	if t == (wire.Tally{}) && p.aware != st.Plan {
		s.introduce(p, st.Plan)
		return true
	}
	m := &wire.Push{
		Plan: st.Plan, Range: span.Range{From: t.Received, To: t.Received},
		FromHash: t.Hash, ToHash: t.Hash, Mark: st.saved,
	}
	share, _ := st.share(p)
	if lacking, ok := s.fill(m, st, share, st.end()); !ok {
		s.breakStream(st, lacking)
		return true
	}
	p.pushed = s.Out.Now
	if m.Range.From < st.saved && len(m.Data) > 0 && s.behind(st, p) {
		s.Log.Debug("refilling a holder", "hub", s.around.View.Label(p.id))
	}
	reply := new(wire.Tally)
	s.call(p, m, reply, func() error {
		if *reply == t {
			return errors.New("it does not take the push")
		}
		p.tallies[m.Plan], p.failures, p.trouble = *reply, 0, nil
		s.judge(st, p)
		return nil
	})
	return true
}

// introduce makes sure that a holder has a plan before its first push. It asks
// with an empty push, since mostly it has, and a plan is long.
func (s *Source) introduce(p *peer, plan roster.Name) {
	aware := func() error { p.aware = plan; return nil }
	s.beginCall(p)
	s.Out.Call([]ident.ID{p.id}, &wire.Push{Plan: plan}, new(wire.Tally), func(err error) {
		p.calling = time.Time{}
		s.stir()
		if err == nil {
			p.aware = plan
		} else {
			s.call(p, &wire.Exchange{Offer: [][]byte{s.Roster.Raw(plan)}}, new(wire.Records), aware)
		}
	})
}

// fill gives a push as many whole segments' share as fit.
func (s *Source) fill(m *wire.Push, st *stream, share stripe.Share, length uint64) (lacking span.Set, ok bool) {
	from := m.Range.From
	gaps := s.eachPlace(st, span.Range{From: share.Next(from), To: length}, func(pl place) bool {
		start := max(from, pl.From)
		size := share.Size(pl.To) - share.Size(start)
		if size == 0 {
			return true
		}
		if uint64(len(m.Data))+size > wire.MaxWrite {
			return false
		}
		frame, sound := s.frame(pl)
		if !sound {
			lacking = span.SetOf(pl.Segment)
			return false
		}
		for piece := range share.Pieces(start, pl.To) {
			m.Data = append(m.Data, frame[piece.Offset-pl.From:][:piece.Size]...)
		}
		m.Range.To, m.ToHash = pl.To, pl.Hash
		return true
	})
	return lacking, len(gaps) == 0 && lacking == nil
}

// breakStream notes damage in a stream. The open one is closed, so that new
// readings do not wait for the mending.
func (s *Source) breakStream(st *stream, lacking span.Set) {
	s.NoteDamage(lacking)
	s.stir()
	if st.Phase < policy.Ending {
		st.broken = true
		s.close(st)
	}
}

// clear tells a peer to fold closed streams, and to drop what it kept only
// until that was in parity. It reports whether there is any such thing.
func (s *Source) clear(p *peer) bool {
	if !p.review && len(p.spares) == 0 {
		return false
	}
	m := wire.Clearance{Source: s.self, Holder: p.id, Epoch: p.epoch}
	makesUp := s.makesUp(p)
	if !p.spares.Within(s.fresh) {
		marked := p.spares.Intersect(s.have).Minus(s.fresh, s.again, s.damaged)
		m.Spares = s.around.MayDelete(policy.Spares{Held: p.spares, Marked: marked, Outlived: s.outlived, MakesUp: makesUp}).Set
	}
	for _, st := range s.streams {
		t, held := p.tallies[st.Plan]
		share, holds := st.share(p)
		if !held || !holds || !st.Closed || st.Phase >= policy.Ending || st.wanting || st.diverged[p] || len(m.Ends) == roster.MaxEnds {
			continue
		}
		overhang := policy.Overhang{Final: st.Final, Rehoused: len(st.waitFor) == 0, MakesUp: makesUp}
		drop := t.Received > st.Mark && s.around.MayDelete(overhang).Allowed
		if drop || unfolded(share, t, st.Mark) {
			m.Ends = append(m.Ends, roster.End{Plan: st.Plan, Offset: st.Mark, Final: drop})
		}
	}
	theirs := s.around.View.Hubs[p.id]
	m.CaughtUp = theirs != nil && theirs != p.told && roster.Contains(theirs.Owed, s.self) && s.caughtUp(p)
	if len(m.Spares) == 0 && len(m.Ends) == 0 && !m.CaughtUp {
		return false
	}
	// The marks that make this safe must outlive a crash.
	if s.isDirty() {
		if s.Store.Refusal() != nil {
			return false
		}
		s.Flush()
		return true
	}
	request, reply := new(m), new(wire.Holdings)
	request.Sign(s.Key)
	s.call(p, request, reply, func() error {
		s.learnHoldings(p, reply)
		if request.CaughtUp {
			p.told = theirs
		}
		return nil
	})
	return true
}

// makesUp reports whether some segments lie only in a stream with fewer than r
// holders, of which the peer is none: its copies may be what makes up the rest.
func (s *Source) makesUp(p *peer) bool {
	return slices.ContainsFunc(s.streams, func(st *stream) bool {
		if st.tolerates >= s.Tolerate || st.Cover.Offset >= st.Mark || st.Phase >= policy.Released {
			return false
		}
		_, holds := st.share(p)
		return !holds
	})
}

// caughtUp reports whether nothing of this hub's rests on what the peer forgot.
func (s *Source) caughtUp(p *peer) bool {
	return s.spareMargin() == s.Tolerate && !slices.ContainsFunc(s.streams, func(st *stream) bool {
		return st.Phase < policy.Released && st.Cover.Offset < st.Mark && s.behind(st, p)
	})
}
