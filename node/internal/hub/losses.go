package hub

import (
	"maps"
	"slices"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
)

// longGone, times --repair-after, is how long the parity of a lost hub is kept in
// case it comes back. It is then good again at no cost.
const longGone = 30

// losses decides which hubs and gaps are to be taken as lost for good.
type losses struct {
	hub  *Hub
	gaps map[roster.Gap]time.Time // since when
	// adopted is when each lost hub last counted as adopted. One that keeps
	// looking in must not cost the roster a cover each time.
	adopted map[ident.ID]time.Time

	lost    []ident.ID
	forGood map[ident.ID]bool
	orphans []ident.ID // to be adopted by somebody
	// A repair gives up on what is lost at the time, until that comes back.
	rounds      []uint64 // the latest
	hurried     bool
	givenUp     map[ident.ID]bool
	retirements int
	// shifts counts changes in what is lost, each a reason to try again.
	shifts uint64
}

func newLosses(h *Hub) *losses {
	return &losses{hub: h, gaps: map[roster.Gap]time.Time{}, adopted: map[ident.ID]time.Time{}, givenUp: map[ident.ID]bool{}}
}

// startRound starts a round of repair, and reports whether it has yet to take effect.
// A loss that is noticed only during the round is given up on too.
func (l *losses) startRound(round uint64) bool {
	// Several commands may be waiting at once, each with a round of its own.
	if !slices.Contains(l.rounds, round) {
		l.rounds, l.hurried = append(l.rounds[max(0, len(l.rounds)-15):], round), true
	}
	l.hurried = l.hurried || slices.ContainsFunc(l.lost, func(id ident.ID) bool { return !l.givenUp[id] })
	return l.hurried
}

// update returns who is lost for good under a plan.
func (l *losses) update(m *moment) func(*roster.Plan, ident.ID) bool {
	h, v := l.hub, m.View
	var lost []ident.ID
	if len(m.horizon.Hubs) > len(m.Reachable) || !m.horizon.Whole {
		lost = slices.DeleteFunc(slices.Clone(m.horizon.Hubs), m.Reachable.Has)
	}
	h.memory.setGone(lost)
	hurried, retirements := l.hurried, 0
	for _, records := range v.Retirements {
		retirements += len(records)
	}
	if hurried || !slices.Equal(lost, l.lost) || retirements != l.retirements {
		l.shifts++
	}
	if slices.ContainsFunc(l.lost, m.Reachable.Has) {
		h.roster.Recall()
	}
	l.lost, l.hurried, l.retirements = lost, false, retirements
	maps.DeleteFunc(l.givenUp, func(id ident.ID, _ bool) bool { return !roster.Contains(lost, id) })
	maps.DeleteFunc(l.adopted, func(id ident.ID, _ time.Time) bool { return hurried || !roster.Contains(lost, id) })

	l.forGood, l.orphans = nil, nil
	if len(lost)+retirements+len(l.gaps) == 0 && !v.HasGaps() {
		return func(*roster.Plan, ident.ID) bool { return false }
	}
	hubs := map[ident.ID]bool{}
	l.forGood = hubs
	for _, id := range lost {
		l.givenUp[id] = l.givenUp[id] || hurried
		adopted := v.Adopted(id) != nil
		if adopted {
			l.adopted[id] = h.out.Now
		}
		// Until it has met a neighbour the hub cannot tell who is lost.
		hubs[id] = v.Retired(id) || len(m.Reachable) > 1 && (l.givenUp[id] || adopted || h.memory.goneFor(id, h.cfg.RepairAfter))
		if hubs[id] && (adopted || h.out.Elapsed(l.adopted[id], h.cfg.RepairAfter)) {
			l.orphans = append(l.orphans, id)
		}
	}
	for _, id := range ident.Sorted(v.Retirements) {
		if a := v.Hubs[id]; m.Reachable.Has(id) && id != h.self {
			hubs[id] = true
			if a != nil && a.Leaving {
				l.orphans = append(l.orphans, id)
			}
		}
	}
	gaps := map[roster.Gap]bool{}
	maps.DeleteFunc(l.gaps, func(gap roster.Gap, _ time.Time) bool { return !v.Lacks(gap.Plan, gap.Hub) })
	for gap := range v.Gaps() {
		if hurried {
			l.gaps[gap] = h.out.Now.Add(-h.cfg.RepairAfter)
		} else if l.gaps[gap].IsZero() {
			l.gaps[gap] = h.out.Now
		}
		gaps[gap] = h.out.Elapsed(l.gaps[gap], h.cfg.RepairAfter)
	}
	return func(p *roster.Plan, id ident.ID) bool { return hubs[id] || gaps[roster.Gap{Plan: p.Name, Hub: id}] }
}

// unexpected reports whether a hub is retired, or has been lost for so long that its return is not waited for.
func (l *losses) unexpected(id ident.ID) bool {
	return l.hub.now.View.Retired(id) || l.hub.memory.goneFor(id, longGone*l.hub.cfg.RepairAfter)
}
