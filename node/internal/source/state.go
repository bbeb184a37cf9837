package source

import (
	"fmt"
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
)

// State is how the hub's own and adopted readings stand.
type State struct {
	Readings, Unprotected, Adopted uint64
	Bytes                          uint64 // of its own segments
	StreamBytes                    uint64 // of the open stream
	// Margin is how many further losses all that is protected would survive.
	Margin int
	// Stuck says that the current plan is of no more use to this hub.
	Stuck bool
	// Healing says that segments wait to be put again, or holders to be heard.
	Healing bool
	// Lacking says that segments wait to be rebuilt.
	Lacking bool
	// Sound says that all is as well protected as the hub's links allow.
	Sound bool
	// Idle says that nothing waits to be pushed, folded or released either.
	Idle     bool
	Gaps     []roster.Gap
	Problems []string
}

// State sums the source up.
func (s *Source) State() State {
	s.mu.Lock()
	defer s.mu.Unlock()
	own := s.have.Where(s.isOwn)
	out := State{
		Readings: own.Size(), Adopted: s.have.Size() - own.Size(),
		Unprotected: s.fresh.Minus(s.spared).Size(), Margin: s.margin(), Gaps: s.gaps(),
	}
	for series := range own {
		out.Bytes += s.bytes[series]
	}
	if p := s.around.Plan; p != nil {
		st := s.streams[p.Name]
		out.StreamBytes, out.Stuck = st.Length, st.Closed || s.lastingMargin(st) < st.tolerates
		if st.refused != nil {
			out.Problems = append(out.Problems, st.refused.Error())
		}
	}
	lacking := s.lacking()
	if len(lacking) > 0 {
		out.Problems = append(out.Problems, fmt.Sprintf("%d of this hub's streams are damaged or forgotten in part, and wait to be rebuilt from their holders", len(lacking)))
	}
	if len(s.damaged) > 0 {
		out.Problems = append(out.Problems, fmt.Sprintf("%d readings are damaged on this hub's disk, and not yet mended", s.damaged.Size()))
	}
	out.Lacking = len(s.damaged.Minus(s.fresh))+len(lacking) > 0
	out.Healing = len(s.again.Minus(s.damaged))+len(s.degraded())+len(s.coverable()) > 0
	out.Sound = s.usable && !out.Healing && !out.Lacking && out.Margin >= s.open.tolerates
	out.Idle = s.usable && len(s.fresh.Minus(s.damaged)) == 0
	for _, id := range ident.Sorted(s.peers) {
		p := s.peers[id]
		if !s.around.Reachable.Has(id) {
			continue
		}
		if p.failures > 2 {
			out.Problems = append(out.Problems, fmt.Sprintf("%s does not take this hub's data: %v", s.around.View.Label(id), p.trouble))
		}
		out.Healing = out.Healing || !p.known || len(p.spares.Minus(s.have)) > 0
		out.Idle = out.Idle && p.calling.IsZero() && !s.awaitsMark(p)
	}
	out.Idle = out.Idle && !out.Healing && !out.Lacking
	return out
}

// awaitsMark is false with a live input, where holders always lag by a push.
func (s *Source) awaitsMark(p *peer) bool {
	if s.open == nil || s.MarkDelay > stall {
		return false
	}
	return unfolded(s.open.shares[p.id], p.tallies[s.open.Plan], s.open.Mark)
}

func (s *Source) margin() int {
	margin, covered := s.spareMargin(), s.around.View.Covered(s.self, s.isOwn)
	counted := len(s.spared) > 0
	for _, st := range s.streams {
		if (st.Mark > covered[st.Plan].Offset || st.wanting && !st.adopted && !covered[st.Plan].Final) && !s.around.View.Released(st.plan, s.self) {
			margin, counted = min(margin, s.streamMargin(st)), true
		}
	}
	if counted {
		return max(margin, 0)
	}
	// With nothing protected yet, say what the next reading would get.
	if s.usable {
		return s.open.tolerates
	}
	return min(s.Tolerate, len(s.around.Links))
}

// streamMargin counts this hub's own gaps before they are announced.
func (s *Source) streamMargin(st *stream) int {
	lost := s.around.Lost(st.plan)
	return s.margins.Of(st.plan, st.me, func(id ident.ID) bool { return lost(id) || s.lacks(st, id) })
}

func (s *Source) lacks(st *stream, id ident.ID) bool {
	if id == s.self {
		return st.wanting || st.broken
	}
	_, holds := st.shares[id]
	return holds && (st.diverged[id] || s.behind(st, id))
}

// gaps are announced, since those who share parity with this hub depend on
// its bytes and on its holders' too.
func (s *Source) gaps() (gaps []roster.Gap) {
	for _, st := range s.streams {
		if st.expired || st.Mark == 0 && !st.wanting {
			continue
		}
		for _, id := range append(ident.Sorted(st.shares), s.self) {
			if s.lacks(st, id) {
				gaps = append(gaps, roster.Gap{Plan: st.Plan, Hub: id})
			}
		}
	}
	return gaps
}

// Recalls reports whether this hub has back all that a peer held for it.
func (s *Source) Recalls(id ident.ID) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.peers[id]
	if p == nil || !p.known || len(p.spares.Minus(s.have)) > 0 {
		return false
	}
	return !slices.ContainsFunc(s.lacking(), func(st *stream) bool { return st.wanting })
}

// lacking lists the streams to be rebuilt for this hub's own sake, not only for
// that of the hubs that share their parity.
func (s *Source) lacking() []*stream {
	covered := s.around.View.Covered(s.self, s.isOwn)
	return slices.DeleteFunc(s.wanting(), func(st *stream) bool {
		end := covered[st.Plan]
		return (end.Final || st.adopted) && end.Offset >= st.Mark || s.around.View.Released(st.plan, s.self)
	})
}
