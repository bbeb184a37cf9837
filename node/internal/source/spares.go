package source

import (
	"cmp"
	"errors"
	"slices"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

// spareTargets lists the neighbours that can take spare copies, best first.
func (s *Source) spareTargets() (ids []ident.ID) {
	held := map[ident.ID]uint64{}
	for _, p := range s.peers {
		if !s.linked(p.id) || s.isFull(p.id) {
			continue
		}
		ids = append(ids, p.id)
		if !s.failing(p) {
			held[p.id] = 1 + p.spares.Shared(s.fresh)
		}
	}
	slices.SortStableFunc(ids, func(a, b ident.ID) int { return cmp.Compare(held[b], held[a]) })
	return ids
}

func (s *Source) isFull(id ident.ID) bool {
	a := s.around.View.Hubs[id]
	return a != nil && (a.Full || s.around.View.Retired(id))
}

// copies returns, for each count up to r, the fresh segments with at least
// that many spare copies at hubs that are in reach, and stay.
func (s *Source) copies() []span.Set {
	levels := make([]span.Set, s.Tolerate+1)
	levels[0] = s.fresh
	for n := range s.Tolerate {
		levels[n+1] = span.Set{}
	}
	for _, p := range s.peers {
		if len(p.spares) == 0 || !p.known || !s.around.Reachable.Has(p.id) || s.around.View.Retired(p.id) {
			continue
		}
		for n := s.Tolerate; n > 0; n-- {
			for series, r := range levels[n-1] {
				levels[n].Replace(series, levels[n][series].Union(r.Intersect(p.spares[series])))
			}
		}
	}
	return levels
}

func (s *Source) countSpares() {
	if !s.fresh.Within(s.spared) {
		s.spared.Include(s.copies()[s.Tolerate])
	}
}

// spareMargin is the fewest copies that any segment protected by copies still has.
func (s *Source) spareMargin() int {
	if len(s.spared) == 0 {
		return s.Tolerate
	}
	levels := s.copies()
	n := s.Tolerate
	for n > 0 && !s.spared.Within(levels[n]) {
		n--
	}
	return n
}

func (s *Source) sendSpares(p *peer, missing span.Set) {
	m, fits := new(wire.Spare), store.Budget(wire.MaxWrite)
	passed, lacking := s.shelf.Each(missing, func(seg segment.Segment) bool {
		if !fits(seg) {
			return false
		}
		m.Segments = append(m.Segments, seg.Bytes())
		return true
	})
	s.NoteDamage(lacking)
	if s.usable && slices.ContainsFunc(s.open.holders, func(h holder) bool { return h.failures == 0 && s.failing(h.peer) }) {
		s.Log.Debug("sending spare copies past a stall", "hub", s.around.View.Label(p.id), "segments", len(m.Segments))
	}
	s.call(p, m, new(wire.Done), func() error {
		p.spares, p.failures, p.trouble = p.spares.Union(passed.Minus(lacking)), 0, nil
		s.countSpares()
		return nil
	})
}

// fetchForgotten takes back spare copies of segments that this hub's disk has
// lost, and what an adopter offers. It reports whether there are any.
func (s *Source) fetchForgotten(p *peer) bool {
	if len(p.spares)+len(p.offered) == 0 {
		return false
	}
	m, from, keep := &wire.Fetch{SparesOf: s.self, Period: wire.Always}, &p.spares, s.Keep
	m.Set = s.Forgotten(p.spares).Union(p.spares.Intersect(s.damaged))
	if len(m.Set) == 0 {
		m, from, keep = &wire.Fetch{Set: p.offered, Period: wire.Always}, &p.offered, s.Adopt
	}
	m.Set = m.Set.First(256)
	if len(m.Set) == 0 {
		return false
	}
	reply := new(wire.Fetched)
	s.call(p, m, reply, func() error {
		passed := reply.Passed.Intersect(m.Set)
		if len(passed) == 0 {
			p.offered = nil
			return errors.New("it does not send its copies")
		}
		var segments []segment.Segment
		for _, raw := range reply.Segments {
			if seg, err := store.Genuine(raw, s.Key.Scheme); err == nil && m.Set.Has(store.SpanOf(seg)) {
				segments = append(segments, seg)
			}
		}
		if err := keep(segments); errors.Is(err, errNoRoom) {
			p.offered = nil // the adopter keeps them, and will offer them again
			return nil
		} else if err != nil {
			return err
		}
		s.Log.Debug("took forgotten readings back", "hub", s.around.View.Label(p.id))
		p.offered = p.offered.Minus(passed)
		*from = from.Minus(passed.Minus(s.have), passed.Intersect(s.damaged))
		return nil
	})
	return true
}
