package source

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

// spareTargets lists the neighbours that can take spare copies, best first.
func (s *Source) spareTargets() []ident.ID {
	var ids []ident.ID
	held := map[ident.ID]uint64{}
	for id := range s.around.Links {
		if s.full(id) {
			continue
		}
		ids = append(ids, id)
		if p := s.peers[id]; !p.failing() {
			held[id] = 1 + p.spares.Intersect(s.fresh).Size()
		}
	}
	slices.SortFunc(ids, func(a, b ident.ID) int { return cmp.Or(cmp.Compare(held[b], held[a]), ident.Compare(a, b)) })
	return ids
}

func (s *Source) full(id ident.ID) bool {
	a := s.around.View.Hubs[id]
	return a != nil && a.Full
}

// copies returns, for each count up to r, the fresh segments with at least
// that many spare copies in reach.
func (s *Source) copies() []span.Set {
	levels := make([]span.Set, s.Tolerate+1)
	levels[0] = s.fresh
	for id, p := range s.peers {
		if len(p.spares) == 0 || !p.known || !s.around.Reachable.Has(id) {
			continue
		}
		for n := s.Tolerate; n > 0; n-- {
			levels[n] = levels[n].Union(levels[n-1].Intersect(p.spares))
		}
	}
	return levels
}

func (s *Source) countSpares() {
	if len(s.fresh) == 0 {
		return
	}
	if more := s.copies()[s.Tolerate].Minus(s.spared); len(more) > 0 {
		s.spared = s.spared.Union(more)
		s.announceProgress()
	}
}

// spareMargin is the fewest copies that any segment protected by copies still has.
func (s *Source) spareMargin() int {
	levels := s.copies()
	n := s.Tolerate
	for n > 0 && len(s.spared.Minus(levels[n])) > 0 {
		n--
	}
	return n
}

func (s *Source) sendSpares(p *peer, missing span.Set) call {
	return func(ctx context.Context, _ []ident.ID) (func(), error) {
		m, fits := new(wire.Spare), store.Budget(wire.MaxWrite)
		passed, lacking := s.shelf.Each(missing, func(seg segment.Segment) bool {
			if !fits(seg) {
				return false
			}
			m.Segments = append(m.Segments, seg.Bytes())
			return true
		})
		err := s.write(ctx, p.id, m, new(wire.Done))
		return func() {
			p.spares, p.failures, p.trouble = p.spares.Union(passed.Minus(lacking)), 0, nil
			s.noteDamage(lacking)
			s.countSpares()
		}, err
	}
}

// fetchForgotten takes back spare copies of segments that this hub's disk has lost.
func (s *Source) fetchForgotten(p *peer) call {
	forgotten := p.spares.Minus(s.have).Union(p.spares.Intersect(s.damaged))
	if len(forgotten) == 0 {
		return nil
	}
	m := &wire.Fetch{SparesOf: s.self, Set: forgotten.First(256), Period: wire.Always}
	return func(ctx context.Context, route []ident.ID) (func(), error) {
		var reply wire.Fetched
		if err := wire.Call(ctx, s.Net, route, m, &reply); err != nil {
			return nil, err
		}
		passed := reply.Passed.Intersect(m.Set)
		if len(passed) == 0 {
			return nil, errors.New("it does not send its spare copies")
		}
		var segments []segment.Segment
		lacking := passed.Clone()
		for _, raw := range reply.Segments {
			if seg, err := store.Genuine(raw); err == nil && m.Set.Has(store.SpanOf(seg)) {
				segments = append(segments, seg)
				lacking.Remove(store.SpanOf(seg))
			}
		}
		if err := s.Store.Room(); err != nil {
			return nil, err
		}
		return func() { p.spares = p.spares.Minus(lacking) }, s.Keep(segments)
	}
}
