package collect

import (
	"fmt"
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
)

// doubt says why a hub may have protected readings that no reachable hub has
// heard of. Those lie with neighbours that it named before it counted on them, so
// each hub is judged by its own neighbours, however many are lost elsewhere.
func (s *Survey) doubt(id ident.ID) string {
	a := s.view.Hubs[id]
	if a == nil {
		if !s.Has(id) && s.beyond(s.leastTolerate()) {
			return "no hub in reach has its announcement, and too many others are lost"
		}
		// In a town only the hubs around it need ever have had that.
		names := func(other ident.ID) bool { return slices.Contains(s.view.Neighbours(other), id) }
		if !s.Has(id) && s.view.Divided && !slices.ContainsFunc(s.Answered(), names) {
			return "no hub in reach has its announcement, or is its neighbour"
		}
		return ""
	}
	neighbours := a.Neighbours()
	if s.Has(id) {
		neighbours = a.Owed
	}
	knows := func(other ident.ID) bool {
		b := s.view.Hubs[other]
		return s.Has(other) && (b == nil || !roster.Contains(b.Owed, id))
	}
	n := len(roster.Without(neighbours, knows))
	// With fewer than r links it counts on fewer holders, and only they need know of that.
	holders := roster.Without(a.Links, s.view.Retired)
	cutOff := !s.Has(id) && len(holders) > 0 && !slices.ContainsFunc(holders, knows)
	if n >= a.Tolerate || cutOff {
		return fmt.Sprintf("%d of its neighbours are lost too, and may have had the only copies of later readings", n)
	}
	// A hub of level 1 counts on a new neighbour without waiting for the old ones to hear of it.
	if !s.Has(id) && (a.Level == 0 || n >= roster.Quorum(len(neighbours), a.Tolerate)) && s.beyond(a.Tolerate) {
		return fmt.Sprintf("%d hubs are lost, and it may have had later neighbours among them", s.unhealed)
	}
	return ""
}

// beyond reports whether more hubs than that are lost and not healed.
func (s *Survey) beyond(tolerate int) bool {
	if s.unhealed < 0 {
		s.unhealed = len(slices.DeleteFunc(s.inScope(s.lost()), s.view.Healed))
	}
	return s.unhealed > tolerate
}

func (s *Survey) leastTolerate() int {
	least := roster.MaxTolerate
	for _, a := range s.view.Hubs {
		least = min(least, a.Tolerate)
	}
	return least
}

// unexplained reports whether the roster may be too short to find all of a lost hub.
func (s *Survey) unexplained(id ident.ID) bool {
	if s.Has(id) {
		return false
	}
	for _, col := range s.near(id) {
		for held := range col.held {
			if held.source == id && s.view.Plan(held.plan) == nil {
				return true
			}
		}
	}
	return false
}

// near lists, in order of id, the columns that hold anything for a hub.
func (s *Survey) near(id ident.ID) []*column {
	if s.holding == nil {
		s.holding = map[ident.ID][]*column{}
		for _, holder := range s.Answered() {
			col := s.hubs[holder]
			note := func(source ident.ID) {
				if list := s.holding[source]; len(list) == 0 || list[len(list)-1] != col {
					s.holding[source] = append(list, col)
				}
			}
			for held := range col.held {
				note(held.source)
			}
			for source := range col.spares {
				note(source)
			}
		}
	}
	return s.holding[id]
}

func (s *Survey) whyUnsolved(p *roster.Plan, hub int) string {
	holders := p.Holders(hub)
	lost := slices.DeleteFunc(slices.Clone(holders), func(h roster.Holder) bool { return s.Has(h.ID) })
	return fmt.Sprintf("its readings under plan %.8s cannot all be rebuilt, with %d of the %d hubs that hold their parity lost", p.Name, len(lost), len(holders))
}
