package hub

import (
	"maps"
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
)

// sight is what a hub's horizon was last drawn from.
type sight struct {
	outlook  roster.Outlook
	narrowed bool         // the roster has been pruned in this run
	pruned   *roster.View // the last that was pruned to the horizon
}

// observe gathers the facts, and has the policy judge them.
func (h *Hub) observe() {
	m, last, lastLinks := &h.now, h.now.Facts, h.now.Links
	f := policy.Facts{Self: h.self, Now: h.memory.age(), View: h.roster.View(), Origins: h.source.Origins()}
	f.Horizon, f.Reachable, m.Links = last.Horizon, last.Reachable, h.links.update(f.View)
	same := f.Horizon != nil && f.View.Shape == last.View.Shape && sameKeys(lastLinks, m.Links)
	if !same || !f.Horizon.Whole {
		h.look(&f, same)
	}
	h.losses.observe(&f)
	h.follow(f.View)
	f.Followed, f.Retain, f.Margins = h.memory.Followed, h.memory.Retain, &h.late
	m.Verdicts = policy.Decide(f, h.timeouts)
	h.out.WakeAt(h.out.Now.Add(min(m.Expiry-f.Now, longestRest)))
	if f.Horizon != last.Horizon {
		h.links.regain()
		h.links.widen()
	}
}

// look works out which hubs concern this one, and which of them are in reach.
func (h *Hub) look(f *policy.Facts, same bool) {
	v := f.View
	outlook := roster.Outlook{Self: h.self, CellSize: h.cfg.CellSize, Narrowed: h.narrowed, Claims: v.Claims}
	if !v.IsWhole(outlook) {
		outlook.Neighbours = slices.Concat(h.said.Neighbours(), h.links.ids(), h.holder.Sources(), f.Origins)
		outlook.Watched = slices.DeleteFunc(slices.Clone(v.Plans), func(p *roster.Plan) bool { return !h.watches(v, p) })
	}
	if same && outlook.Equal(h.outlook) {
		return
	}
	horizon := v.Horizon(outlook)
	if f.Horizon == nil || f.Horizon.Whole != horizon.Whole || !slices.Equal(f.Horizon.Hubs, horizon.Hubs) {
		h.now.shaped, h.pruned = h.out.Now, nil
	}
	h.outlook, f.Horizon, f.Reachable = outlook, horizon, v.Reach(h.self, ident.Sorted(h.now.Links), horizon)
}

// watches reports whether a plan of another cell, for which this hub holds
// parity, may be coming to an end or in need of healing.
func (h *Hub) watches(v *roster.View, p *roster.Plan) bool {
	me, member := p.Index(h.self)
	if adopts := h.adoptsFrom(v, p); adopts || !member {
		return adopts
	}
	for hub, id := range p.Members {
		if _, holds := p.Share(hub, me); holds && (v.Released(p, id) || h.now.Presence(id) >= policy.Late) {
			return h.hasPartIn(v, p)
		}
	}
	return false
}

// hasPartIn reports whether this hub holds parity under a plan, or may yet.
// A guest that was sent nothing to hold need not follow a plan to its end.
func (h *Hub) hasPartIn(v *roster.View, p *roster.Plan) bool {
	return p.Employs(h.self) && (h.holder.Holds(p.Name) || v.Latest(p.Writers()[0]) == p)
}

// adoptsFrom reports whether this hub has adopted one of a plan's writers, or is at it.
func (h *Hub) adoptsFrom(v *roster.View, p *roster.Plan) bool {
	return slices.ContainsFunc(p.Writers(), func(id ident.ID) bool {
		return h.adoptions.all[id] != nil || v.Adopted(id) != nil && slices.Contains(v.Keepers(id), h.self)
	})
}

// follow picks the plan to write under.
func (h *Hub) follow(v *roster.View) {
	m, p := &h.now, v.Latest(h.self)
	m.Plan = p
	var generation uint64
	if p != nil {
		generation = p.Generation
	}
	if isNew := h.memory.follow(generation); isNew && p != nil {
		h.cfg.Log.Info("following a new plan", "plan", p.Name.String(), "generation", generation, "hubs", len(p.Members))
	}
	// A hub that can be in no new plan must end its generation itself, if its readings are ever to expire.
	leftOut := len(v.PlanLinks(h.self)) == 0 && (len(m.Links) > 0 || m.full != nil || v.Retired(h.self))
	if h.memory.Retain > 0 && leftOut && h.store.Refusal() == nil {
		ageless := p != nil && !h.memory.isPast(generation) || len(h.source.Undated()) > 0
		if ageless && h.planIsOld() {
			h.source.Date(h.memory.generation())
			h.memory.follow(h.memory.generation() + 1)
		}
	}
	m.Ended = h.memory.isPast(generation) || v.Retired(h.self)
}

// prune drops the records beyond the horizon, once that has held still.
func (h *Hub) prune() {
	m, v := &h.now, h.now.View
	if m.Horizon.Whole || h.pruned == v || len(m.Links) == 0 {
		return
	}
	if still := m.shaped.Add(2 * h.cfg.Settle); h.out.Now.Before(still) {
		h.out.WakeAt(still)
		return
	}
	nextDoor := map[*roster.Plan]bool{}
	for _, id := range h.links.ids() {
		nextDoor[v.LatestOfCell(v.CellOf(id))] = !h.isStaying()
	}
	dropped := h.roster.Prune(m.Horizon, func(p *roster.Plan) bool {
		return h.hasPartIn(v, p) || m.Horizon.WritesUnder(p) || nextDoor[p] || h.adoptsFrom(v, p)
	})
	h.pruned = h.roster.View()
	if len(dropped) > 0 {
		h.narrowed = true
		h.links.mayBeOffered(dropped)
		h.hurry()
	}
	h.links.narrow()
}

func sameKeys(a, b map[ident.ID]uint64) bool {
	return maps.EqualFunc(a, b, func(uint64, uint64) bool { return true })
}
