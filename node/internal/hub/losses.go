package hub

import (
	"maps"
	"slices"
	"sync"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
)

// losses decides which hubs and gaps are to be taken as lost for good.
type losses struct {
	hub  *Hub
	gaps map[roster.Gap]time.Time // since when
	// adopted is when each lost hub last counted as adopted. One that keeps
	// looking in must not cost the roster a cover each time.
	adopted map[ident.ID]time.Time

	mu   sync.Mutex
	lost []ident.ID
	// A repair gives up on what is lost at the time, until that comes back.
	round, applied uint64
	givenUp        map[ident.ID]bool
	// shifts counts changes in what is lost, each a reason to try again.
	shifts uint64
}

func newLosses(h *Hub) *losses {
	return &losses{hub: h, gaps: map[roster.Gap]time.Time{}, adopted: map[ident.ID]time.Time{}, givenUp: map[ident.ID]bool{}}
}

// hurry starts a round of repair, and reports whether it has taken effect. A
// loss that is noticed only during the round is given up on too.
func (l *losses) hurry(round uint64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.round = round; slices.ContainsFunc(l.lost, func(id ident.ID) bool { return !l.givenUp[id] }) {
		l.applied = 0
	}
	return l.applied == round
}

func (l *losses) shifted() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.shifts
}

// update returns who is lost for good under a plan or, with none, is to be adopted.
func (l *losses) update(v *roster.View, reachable roster.Routes) func(*roster.Plan, ident.ID) bool {
	h := l.hub
	lost := slices.DeleteFunc(slices.Clone(v.Known()), reachable.Has)
	goneFor := h.memory.goneFor(lost)
	// Until it has met a neighbour the hub cannot tell who is lost.
	informed := len(reachable) > 1

	l.mu.Lock()
	defer l.mu.Unlock()
	hurried := l.applied != l.round
	if hurried || !slices.Equal(lost, l.lost) {
		l.shifts++
	}
	if slices.ContainsFunc(l.lost, func(id ident.ID) bool { return reachable.Has(id) }) {
		h.roster.Recall()
	}
	l.lost, l.applied = lost, l.round
	maps.DeleteFunc(l.givenUp, func(id ident.ID, _ bool) bool { return reachable.Has(id) })
	maps.DeleteFunc(l.adopted, func(id ident.ID, _ time.Time) bool { return hurried || reachable.Has(id) })

	hubs, orphans := map[ident.ID]bool{}, map[ident.ID]bool{}
	for _, id := range lost {
		if hurried {
			l.givenUp[id] = true
		}
		hubs[id] = informed && (l.givenUp[id] || goneFor[id] >= h.cfg.RepairAfter || v.Adopted(id) != nil)
		if v.Adopted(id) != nil {
			l.adopted[id] = time.Now()
		}
		orphans[id] = hubs[id] && (v.Adopted(id) != nil || time.Since(l.adopted[id]) >= h.cfg.RepairAfter)
	}
	gaps := map[roster.Gap]bool{}
	maps.DeleteFunc(l.gaps, func(gap roster.Gap, _ time.Time) bool { return !v.Lacks(gap.Plan, gap.Hub) })
	for gap := range v.Gaps() {
		if hurried {
			l.gaps[gap] = time.Now().Add(-h.cfg.RepairAfter)
		} else if l.gaps[gap].IsZero() {
			l.gaps[gap] = time.Now()
		}
		gaps[gap] = time.Since(l.gaps[gap]) >= h.cfg.RepairAfter
	}
	return func(p *roster.Plan, id ident.ID) bool {
		if p == nil {
			return orphans[id]
		}
		return hubs[id] || gaps[roster.Gap{Plan: p.Name, Hub: id}]
	}
}
