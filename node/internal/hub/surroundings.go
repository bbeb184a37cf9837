package hub

import (
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
)

// survey works out which hubs concern this one, and which of them are in reach.
func (h *Hub) survey() {
	m, v := &h.now, h.roster.View()
	last, lastLinks := m.View, m.Links
	m.View, m.Links = v, h.links.update(v)
	same := last != nil && v.Shape == last.Shape && sameKeys(lastLinks, m.Links)
	if same && m.horizon.Whole {
		return
	}
	outlook := roster.Outlook{Self: h.self, CellSize: h.cfg.CellSize, Narrowed: m.narrowed, Claims: v.Claims}
	if !v.IsWhole(outlook) {
		outlook.Neighbours = slices.Concat(h.announcer.named(), h.links.ids(), h.holder.Sources(), h.source.Adopted().Hubs())
		outlook.Watched = slices.DeleteFunc(slices.Clone(v.Plans), func(p *roster.Plan) bool { return !h.watches(p) })
	}
	if same && outlook.Equal(m.outlook) {
		return
	}
	m.outlook = outlook
	horizon := v.Horizon(outlook)
	if m.horizon == nil || m.horizon.Whole != horizon.Whole || !slices.Equal(m.horizon.Hubs, horizon.Hubs) {
		m.shaped, m.pruned = h.out.Now, nil
	}
	m.horizon, m.Cell = horizon, horizon.Cell
	h.links.regain()
	h.links.widen()
	m.Reachable = roster.Reach(h.self, func(id ident.ID) []ident.ID {
		if id == h.self {
			return ident.Sorted(m.Links)
		}
		if horizon.Whole {
			return v.Links(id)
		}
		// A hub whose announcement has not come this far is alive if its neighbour says so.
		links := v.Links(id)
		if a := v.Hubs[id]; a != nil && len(a.Links) > len(links) {
			links = roster.Without(a.Links, func(other ident.ID) bool { return v.Hubs[other] != nil && !roster.Contains(links, other) })
		}
		return roster.Without(links, func(other ident.ID) bool { return !horizon.Has(other) || fellSilent(v, h.self, other) })
	})
}

// fellSilent reports whether a neighbour has said nothing since its link was lost. In a town the
// announcements of its other neighbours may be old, and go on leading to it for ever.
func fellSilent(v *roster.View, self, id ident.ID) bool {
	own, a := v.Hubs[self], v.Hubs[id]
	return own != nil && a != nil && !roster.Contains(own.Links, id) && roster.Contains(a.Links, self)
}

// watches reports whether a plan of another cell, for which this hub holds
// parity, may be coming to an end or in need of healing.
func (h *Hub) watches(p *roster.Plan) bool {
	me, member := p.Index(h.self)
	if adopts := h.adoptsFrom(p); adopts || !member {
		return adopts
	}
	for hub, id := range p.Members {
		if _, holds := p.Share(hub, me); holds && (h.now.View.Released(p, id) || h.losses.forGood[id]) {
			return h.hasPartIn(p)
		}
	}
	return false
}

// hasPartIn reports whether this hub holds parity under a plan, or may yet.
// A guest that was sent nothing to hold need not follow a plan to its end.
func (h *Hub) hasPartIn(p *roster.Plan) bool {
	return p.Employs(h.self) && (h.holder.Holds(p.Name) || h.now.View.Latest(p.Writers()[0]) == p)
}

// adoptsFrom reports whether this hub has adopted one of a plan's writers, or is at it.
func (h *Hub) adoptsFrom(p *roster.Plan) bool {
	v := h.now.View
	return slices.ContainsFunc(p.Writers(), func(id ident.ID) bool {
		return h.upkeep.adoptions[id] != nil || v.Adopted(id) != nil && slices.Contains(v.Keepers(id), h.self)
	})
}

// follow picks the plan to write under.
func (h *Hub) follow() {
	m, v := &h.now, h.now.View
	m.Plan = v.Latest(h.self)
	if m.Plan != nil && h.memory.follow(m.Plan.Generation) {
		h.cfg.Log.Info("following a new plan", "plan", m.Plan.Name.String(), "generation", m.Plan.Generation, "hubs", len(m.Plan.Members))
	}
	if m.Plan != nil {
		// A hub that can be in no new plan must end its last, if that is ever to expire.
		if h.memory.Retain > 0 && len(v.PlanLinks(h.self)) == 0 && (len(m.Links) > 0 || v.Retired(h.self)) && h.announcer.planIsOld() {
			h.memory.follow(m.Plan.Generation + 1)
		}
		m.Ended = h.memory.isPast(m.Plan.Generation) || v.Retired(h.self)
	}
	own := h.memory.floor(h.memory.Retain)
	m.Aged = func(origin ident.ID) uint64 {
		if origin != h.self {
			return h.memory.floor(h.retainOf(v.Hubs[origin]))
		}
		return own
	}
}

func sameKeys(a, b map[ident.ID]uint64) bool {
	for id := range a {
		if _, ok := b[id]; !ok {
			return false
		}
	}
	return len(a) == len(b)
}
