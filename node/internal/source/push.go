package source

import (
	"context"
	"errors"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/stripe"
	"meshnode/node/internal/wire"
)

// nextPush sends new bytes first, then a mark that has waited long enough,
// then what the holder has forgotten of closed streams.
func (s *Source) nextPush(p *peer) call {
	if st := s.open; st != nil {
		if share, holds := st.shares[p.id]; holds {
			t := p.tallies[st.Plan]
			if share.Next(t.Received) < st.Length ||
				unfolded(share, t, st.durable) && time.Since(p.pushed) >= s.MarkDelay {
				if next := s.push(p, st); next != nil {
					return next
				}
			}
		}
	}
	if !p.review || s.full(p.id) {
		return nil
	}
	for _, st := range s.streams {
		if st.Closed && !st.expired && !st.diverged[p.id] && st.durable == st.Mark && s.behind(st, p.id) {
			if next := s.push(p, st); next != nil {
				return next
			}
		}
	}
	return nil
}

// unfolded reports whether a holder has bytes below the mark that it has not folded.
func unfolded(share stripe.Share, t wire.Tally, mark uint64) bool {
	return share.Next(t.Folded) < min(mark, t.Received)
}

func (s *Source) push(p *peer, st *stream) call {
	if st.broken {
		return nil
	}
	t, share, length := p.tallies[st.Plan], st.shares[p.id], st.end()
	m := &wire.Push{
		Plan: st.Plan, Range: span.Range{From: t.Received, To: t.Received},
		FromHash: t.Hash, ToHash: t.Hash, Mark: st.durable,
	}
	p.pushed = time.Now()
	return func(ctx context.Context, _ []ident.ID) (func(), error) {
		if lacking, ok := s.fill(m, st, share, length); !ok {
			return func() { s.breakStream(st, lacking) }, nil
		}
		var reply wire.Tally
		if err := s.write(ctx, p.id, m, &reply); err != nil {
			return nil, err
		}
		if reply == t {
			return nil, errors.New("it does not take the push")
		}
		return func() {
			p.tallies[m.Plan], p.failures, p.trouble = reply, 0, nil
			s.judge(st, p.id)
		}, nil
	}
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
	s.noteDamage(lacking)
	if !st.expired {
		st.broken = true
		s.close(st)
	}
}

// release tells a peer to fold closed streams, and to drop what it kept only
// until that was in parity.
func (s *Source) release(p *peer) call {
	if !p.review && len(p.spares) == 0 {
		return nil
	}
	m := &wire.Release{Source: s.self, Holder: p.id, Epoch: p.epoch}
	mayDrop := s.mayDrop(p.id)
	if mayDrop {
		m.Spares = p.spares.Intersect(s.have).Minus(s.fresh, s.again, s.damaged)
	}
	for name, t := range p.tallies {
		st := s.streams[name]
		if st == nil || !st.Closed || st.expired || st.wanting || st.diverged[p.id] || len(m.Ends) == roster.MaxEnds {
			continue
		}
		drop := mayDrop && st.Final && len(st.waitFor) == 0 && t.Received > st.Mark
		if drop || unfolded(st.shares[p.id], t, st.Mark) {
			m.Ends = append(m.Ends, roster.End{Plan: name, Offset: st.Mark, Final: drop})
		}
	}
	theirs := s.around.View.Hubs[p.id]
	m.CaughtUp = theirs != nil && theirs != p.told && roster.Contains(theirs.Owed, s.self) && s.caughtUp(p)
	if len(m.Spares) == 0 && len(m.Ends) == 0 && !m.CaughtUp {
		return nil
	}
	// The marks that make this safe must outlive a crash.
	if s.commit(new(change)) != nil {
		return nil
	}
	m.Sign(s.Key)
	return func(ctx context.Context, route []ident.ID) (func(), error) {
		var reply wire.Holdings
		if err := wire.Call(ctx, s.Net, route, m, &reply); err != nil {
			return nil, err
		}
		return func() {
			if s.learnHoldings(p, &reply); m.CaughtUp {
				p.told = theirs
			}
		}, nil
	}
}

// mayDrop is false while some segments lie only in a stream with fewer than r
// holders, of which the peer is none: its copies may be what makes up the rest.
func (s *Source) mayDrop(id ident.ID) bool {
	var covered map[roster.Name]roster.End
	for _, st := range s.streams {
		if _, holds := st.shares[id]; holds || st.Mark == 0 || st.tolerates >= s.Tolerate || st.expired {
			continue
		}
		if covered == nil {
			covered = s.around.View.Covered(s.self, s.isOwn)
		}
		if covered[st.Plan].Offset < st.Mark {
			return false
		}
	}
	return true
}

// caughtUp reports whether nothing of this hub's rests on what the peer forgot.
func (s *Source) caughtUp(p *peer) bool {
	covered := s.around.View.Covered(s.self, s.isOwn)
	for _, st := range s.streams {
		if _, holds := st.shares[p.id]; holds && !st.expired && covered[st.Plan].Offset < st.Mark && s.behind(st, p.id) {
			return false
		}
	}
	return s.spareMargin() == s.Tolerate
}
