package collect

import (
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
)

// A Scope keeps a survey to a part of the mesh. Given what has been found so
// far, it returns the test of whether a further hub is to be asked.
type Scope func(*Survey) func(ident.ID) bool

// Around is the scope of a horizon and the hubs that a subject's readings may be with. A hub must not look
// dead only because the way to it is long, so up to limit are asked until its neighbours have answered.
func Around(subject ident.ID, horizon *roster.Horizon, limit int) Scope {
	return func(s *Survey) func(ident.ID) bool {
		v, near := s.View(), map[ident.ID]bool{}
		add := func(ids ...ident.ID) {
			for _, id := range ids {
				near[id] = true
			}
		}
		for _, id := range append(v.Keepers(subject), subject) {
			add(append(v.Neighbours(id), id)...)
			for _, p := range v.PlansOf(id) {
				add(p.Members...)
			}
		}
		unasked := func(id ident.ID) bool { return !s.Has(id) && !v.Healed(id) }
		mayLive := v.Hubs[subject] == nil || slices.ContainsFunc(v.Neighbours(subject), unasked)
		searching := mayLive && !s.Has(subject) && len(s.hubs) < limit
		return func(id ident.ID) bool { return near[id] || searching || horizon.Has(id) }
	}
}
