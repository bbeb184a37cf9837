package collect

import (
	"fmt"
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
)

// Unhealed counts the hubs that are lost and not healed.
func (s *Survey) Unhealed() int {
	if s.unhealed < 0 {
		s.unhealed = len(slices.DeleteFunc(s.inScope(s.lost()), s.view.Healed))
	}
	return s.unhealed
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
