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

// isForgetful reports whether others have a later announcement of a hub than it has itself.
func (s *Survey) isForgetful(ctx context.Context, id ident.ID) bool {
	var reply wire.Records
	own := roster.New(s.scheme, 1)
	if s.call(ctx, id, &wire.Exchange{Want: []roster.Name{roster.AnnouncementKey(id)}}, &reply) && len(reply.Records) == 1 {
		_, _ = own.Add(reply.Records[0]) // without a sound one, it has none
	}
	a, latest := own.View().Hubs[id], s.view.Hubs[id]
	return a == nil || a.Number < latest.Number || a.Number == latest.Number && !a.Equal(latest)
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
