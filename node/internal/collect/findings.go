package collect

import (
	"context"
	"fmt"
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/wire"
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

// IsForgetful reports whether others had a later announcement of a hub than it had itself, or it had yet to ask them.
func (s *Survey) IsForgetful(id ident.ID) bool { return s.forgetful[id] }

// askWitnesses finds that out for a hub and its neighbours, unless they have all answered.
func (s *Survey) askWitnesses(ctx context.Context, id ident.ID) {
	ids := append(s.view.Neighbours(id), id)
	missed := func(other ident.ID) bool { return !s.Has(other) }
	if !slices.ContainsFunc(ids, missed) || missed(id) && s.view.Healed(id) {
		return
	}
	ids = slices.DeleteFunc(ids, func(other ident.ID) bool {
		_, asked := s.forgetful[other]
		return asked || missed(other) || s.view.Hubs[other] == nil
	})
	replies := make([]wire.Records, len(ids))
	s.Each(len(ids), parallelReads, func(i int) {
		s.call(ctx, ids[i], &wire.Exchange{Want: []roster.Name{roster.AnnouncementKey(ids[i])}}, &replies[i])
	})
	for i, other := range ids {
		outdated := len(replies[i].Records) != 1 || s.roster.Outdates(replies[i].Records[0])
		s.forgetful[other] = outdated || s.hubs[other].uninformed
	}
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
