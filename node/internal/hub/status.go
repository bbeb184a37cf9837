package hub

import (
	"fmt"
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/report"
)

// Status is the hub's state, but for what only its network knows.
func (h *Hub) Status() report.Status {
	m, state := h.now.Load(), h.source.State()
	parity, copies := h.holder.Sizes(m.View)
	adopting, unhealed := h.upkeep.adopting(m)
	s := report.Status{
		Name: h.cfg.Name, ID: h.self.String(), Tolerate: h.cfg.Tolerate, Tolerates: min(state.Margin, h.marginOfLost(m)),
		Readings: int64(state.Readings), UnprotectedReadings: int64(state.Unprotected), AdoptedReadings: int64(state.Adopted),
		DataBytes: int64(state.Bytes), ParityBytes: int64(parity), CopyBytes: int64(copies), DiskBytes: h.store.Size(),
		Settled:    m.planned && state.Idle && !adopting,
		Neighbours: []string{}, Silent: []string{}, Addrs: []string{},
		Problems: append([]string{}, slices.Concat(h.notices.list(), state.Problems, unhealed)...),
	}
	if m.Plan != nil {
		s.Plan = m.Plan.Name.String()
	}
	if err := h.store.Room(); err != nil {
		s.Refusing = err.Error()
	}
	if h.roster.Crowded() {
		s.Problems = append(s.Problems, "the roster of plans is nearly full, and then no new plan can be made; --retain lets old ones go")
	}
	if n := h.parityFaults(); n > 0 {
		s.Problems = append(s.Problems, fmt.Sprintf("parity is damaged in %d places, and not yet mended", n))
	}
	if links := len(m.Links); links == 0 {
		s.Problems = append(s.Problems, report.NoLink)
	} else if links < h.cfg.Tolerate {
		s.Problems = append(s.Problems, fmt.Sprintf("this hub has %d of the %d links that it needs, and new readings survive only as many losses", links, h.cfg.Tolerate))
	}
	for id := range m.Links {
		if m.View.Hubs[id] != nil {
			s.Neighbours = append(s.Neighbours, m.View.Label(id))
		}
	}
	if a := m.View.Hubs[h.self]; a != nil {
		if len(a.Owed) > 0 {
			s.Settled = false
			s.Problems = append(s.Problems, fmt.Sprintf("its disk went back in time, and it has yet to catch up with %d neighbours", len(a.Owed)))
		}
		for _, id := range a.Neighbours() {
			if _, up := m.Links[id]; !up {
				s.Silent = append(s.Silent, m.View.Label(id))
			}
		}
	}
	slices.SortFunc(s.Neighbours, report.CompareNames)
	slices.SortFunc(s.Silent, report.CompareNames)
	s.Hubs, s.Links = h.describeMesh(m)
	return s
}

// marginOfLost is the least margin among the lost hubs that this one holds
// anything for, unless that has been adopted.
func (h *Hub) marginOfLost(m *moment) int {
	margin := h.cfg.Tolerate
	held, spares := h.holder.Contents()
	for _, t := range held {
		p := m.View.Plan(t.Plan)
		if p == nil || m.Reachable.Has(t.Source) || m.View.Released(p, t.Source) {
			continue
		}
		if end := m.View.Covered(t.Source, roster.Anyone)[t.Plan]; end.Final && end.Offset >= t.Mark {
			continue
		}
		if hub, member := p.Index(t.Source); member {
			margin = min(margin, h.margins.Of(p, hub, m.Lost(p)))
		}
	}
	for _, sp := range spares {
		a := m.View.Hubs[sp.Source]
		if a == nil || m.Reachable.Has(sp.Source) || m.View.Healed(sp.Source) {
			continue
		}
		// The other copies may have been with any of its lost neighbours.
		lost := slices.DeleteFunc(a.Neighbours(), m.Reachable.Has)
		margin = min(margin, min(a.Tolerate, len(a.Neighbours()))-1-len(lost))
	}
	return max(margin, 0)
}

func (h *Hub) describeMesh(m *moment) (hubs []report.Hub, links []report.Link) {
	v := m.View
	ids := v.Known()
	if !roster.Contains(ids, h.self) {
		ids = append(slices.Clone(ids), h.self)
	}
	links = []report.Link{}
	holders := map[*roster.Plan][][]string{}
	drawn := map[[2]ident.ID]bool{}
	for _, id := range ids {
		lost := !m.Reachable.Has(id)
		hub := report.Hub{Name: v.Label(id), ID: id.String(), Lost: lost, Healed: lost && v.Healed(id), Holders: []string{}}
		if id == h.self {
			hub.Name = h.cfg.Name
		}
		if p := latestPlan(v, id); p != nil {
			if holders[p] == nil {
				holders[p] = holdersIn(p)
			}
			i, _ := p.Index(id)
			hub.DataSymbols, hub.ParitySymbols = p.Matrix.Hubs[i].DataSymbols, len(p.Matrix.Hubs[i].Parity)
			hub.Holders = append(hub.Holders, holders[p][i]...)
		}
		hubs = append(hubs, hub)
		a := v.Hubs[id]
		if a == nil {
			continue
		}
		mutual := v.Links(id)
		for _, other := range a.Links {
			if drawn[[2]ident.ID{id, other}] = true; !drawn[[2]ident.ID{other, id}] {
				up := !lost && m.Reachable.Has(other) && roster.Contains(mutual, other)
				links = append(links, report.Link{A: hub.ID, B: other.String(), Up: up})
			}
		}
	}
	slices.SortStableFunc(hubs, func(a, b report.Hub) int { return report.CompareNames(a.Name, b.Name) })
	return hubs, links
}

// holdersIn lists the ids of each member's holders.
func holdersIn(p *roster.Plan) [][]string {
	holders := make([][]string, len(p.Members))
	for holder, column := range p.Matrix.Hubs {
		id := p.Members[holder].String()
		for _, t := range slices.Concat(column.Parity...) {
			if !slices.Contains(holders[t.Hub], id) {
				holders[t.Hub] = append(holders[t.Hub], id)
			}
		}
	}
	return holders
}
