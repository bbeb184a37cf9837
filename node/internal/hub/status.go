package hub

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/source"
	"meshnode/node/report"
)

// Status is the hub's state, but for what only its network knows.
func (h *Hub) Status() report.Status {
	m, state := &h.now, h.source.State()
	parity, copies := h.holder.Sizes(m.View)
	orphans, unhealed := h.adoptions.progress()
	waiting := h.waiting(state, orphans)
	s := report.Status{
		Name: h.cfg.Name, ID: h.self.String(), Version: h.cfg.Version, Tolerate: h.cfg.Tolerate, Tolerates: h.Tolerates(),
		Readings: int64(state.Readings), UnprotectedReadings: int64(max(state.Unprotected, h.naming.withheld())),
		AdoptedReadings: int64(state.Adopted), ExpiredReadings: int64(state.Expired),
		DataBytes: int64(state.Bytes), AdoptedBytes: int64(state.AdoptedBytes), ParityBytes: int64(parity), CopyBytes: int64(copies),
		DiskBytes: h.store.Size(), Settled: len(waiting) == 0, WaitingFor: waiting, Retired: m.View.Retired(h.self),
		Neighbours: []string{}, Silent: []string{}, Addrs: []string{}, HeldUpBy: []string{},
		Problems: append([]string{}, slices.Concat(h.notices.list(), state.Problems, unhealed)...),
	}
	for _, id := range m.View.Holdouts {
		if id != h.self {
			s.HeldUpBy = append(s.HeldUpBy, m.View.Label(id))
		}
	}
	slices.SortFunc(s.HeldUpBy, report.CompareNames)
	if len(s.HeldUpBy) > 0 && h.cfg.Level > 1 {
		s.Problems = append(s.Problems, fmt.Sprintf("space is not given back, and no hub can be retired, until these are upgraded (or, if lost, retired): %s",
			labels(m.View, slices.DeleteFunc(slices.Clone(m.View.Holdouts), func(id ident.ID) bool { return id == h.self }))))
	}
	if waited := h.expiryWaitsFor(); state.Expired > 0 && len(waited) > 0 {
		s.Problems = append(s.Problems, fmt.Sprintf("%d readings are past --retain and no longer protected, but cannot be deleted while they share parity with those of %s",
			state.Expired, labels(m.View, waited)))
	}
	if m.Plan != nil {
		s.Plan = m.Plan.Name.String()
	}
	if err := h.store.Room(); err != nil {
		s.Refusing = err.Error()
	}
	if s.Retired {
		s.Refusing, s.Problems = ErrRetired.Error(), append(s.Problems, ErrRetired.Error())
	}
	if h.roster.Crowded() {
		s.Problems = append(s.Problems, "the roster of plans is nearly full, and then no new plan can be made")
	}
	if n := h.mender.parityFaults(); n > 0 {
		s.Problems = append(s.Problems, fmt.Sprintf("parity is damaged in %d places, and not yet mended", n))
	}
	if links := len(m.Links); links == 0 && !s.Retired {
		s.Problems = append(s.Problems, report.NoLink)
	} else if links < h.cfg.Tolerate && !s.Retired {
		s.Problems = append(s.Problems, fmt.Sprintf("this hub has %d of the %d links that it needs, and new readings survive only as many losses", links, h.cfg.Tolerate))
	}
	for id := range m.Links {
		if m.View.Hubs[id] != nil {
			s.Neighbours = append(s.Neighbours, m.View.Label(id))
		}
	}
	if a := m.View.Hubs[h.self]; a != nil {
		if len(a.Owed) > 0 {
			s.Problems = append(s.Problems, fmt.Sprintf("its disk went back in time, and it has yet to catch up with %s; retire any that are lost for good, with --write-off", labels(m.View, a.Owed)))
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

// waiting says what keeps the hub from being settled.
func (h *Hub) waiting(state source.State, orphans []ident.ID) []string {
	m, lines := &h.now, []string{}
	if !m.planned {
		lines = append(lines, "a plan that fits the present links")
	}
	lines = append(lines, h.source.Waiting(state)...)
	if len(orphans) > 0 {
		lines = append(lines, fmt.Sprintf("the readings of %s to be rebuilt here", labels(m.View, orphans)))
	}
	if own := m.View.Hubs[h.self]; own != nil && len(own.Owed) > 0 {
		lines = append(lines, labels(m.View, own.Owed)+" to make up what this hub's disk has lost")
	}
	if h.audit.pending() {
		lines = append(lines, "a check of whether earlier plans waste space")
	}
	return lines
}

// Tolerates is that of Status, and quicker to ask.
func (h *Hub) Tolerates() int { return min(h.source.Margin(), h.marginOfLost(&h.now)) }

// expiryWaitsFor lists the hubs that keep a plan which this one has let expire, and
// will not move out of it: they are of level 1 or held up by one, or lost and not healed.
func (h *Hub) expiryWaitsFor() (ids []ident.ID) {
	m := &h.now
	for _, p := range m.View.PlansOf(h.self) {
		for _, id := range p.Writers() {
			stays := m.Needs(p, id) && (!m.View.AllCan(roster.Move) || !m.Reachable.Has(id))
			if stays && m.View.Released(p, h.self) && h.source.Writes(p.Name) && !slices.Contains(ids, id) {
				ids = append(ids, id)
			}
		}
	}
	return ids
}

// marginOfLost is the least margin among the lost hubs that this one holds
// anything for, unless that has been adopted.
func (h *Hub) marginOfLost(m *moment) int {
	margin := h.cfg.Tolerate
	if len(m.Absent) == 0 {
		return margin
	}
	held, spares := h.holder.Contents()
	for _, t := range held {
		p := m.View.Plan(t.Plan)
		if p == nil || m.Reachable.Has(t.Source) || m.IsBeyond(t.Source) || m.View.Released(p, t.Source) || m.View.WrittenOff(t.Source) != nil {
			continue
		}
		if end := m.View.Covered(t.Source, roster.Anyone)[t.Plan]; end.Final && end.Offset >= t.Mark {
			continue
		}
		if hub, writes := p.Writer(t.Source); writes {
			// A guest does not follow all of another cell.
			out := func(id ident.ID) bool { return m.Horizon.Has(id) && m.PartIsOut(p, id) }
			margin = min(margin, h.margins.Of(p, hub, out))
		}
	}
	for _, sp := range spares {
		a := m.View.Hubs[sp.Source]
		if a == nil || m.Reachable.Has(sp.Source) || m.IsBeyond(sp.Source) || m.View.Healed(sp.Source) {
			continue
		}
		// The other copies may have been with any of its lost neighbours.
		lost := roster.Without(a.Neighbours(), func(id ident.ID) bool { return m.Reachable.Has(id) || !m.Horizon.Has(id) })
		margin = min(margin, min(a.Tolerate, len(a.Neighbours()))-1-len(lost))
	}
	return max(margin, 0)
}

func (h *Hub) describeMesh(m *moment) (hubs []report.Hub, links []report.Link) {
	v := m.View
	ids := slices.DeleteFunc(slices.Clone(m.Horizon.Hubs), func(id ident.ID) bool {
		elsewhere := !m.Horizon.Whole && !m.Reachable.Has(id) && (m.IsBeyond(id) || !m.IsMissed(id))
		return elsewhere || id != h.self && v.Retired(id) && v.Healed(id)
	})
	links = []report.Link{}
	drawn := map[[2]ident.ID]bool{}
	for _, id := range ids {
		lost := !m.Reachable.Has(id)
		hub := report.Hub{Name: v.Label(id), ID: id.String(), Lost: lost, Healed: lost && v.Healed(id), Holders: []string{}}
		if wait := m.WaitsFor(id); wait > 0 {
			hub.WaitsUntil = h.out.Now.Add(wait - (h.memory.age() - m.Now)).UTC().Truncate(time.Second)
		}
		if id == h.self {
			hub.Name = h.cfg.Name
		}
		// Of another cell's plans it has only those that it has a part in, which may be old.
		hub.OtherCell = !m.Horizon.InCell(id)
		if p := v.Latest(id); p != nil && !hub.OtherCell {
			i, _ := p.Index(id)
			hub.DataSymbols, hub.ParitySymbols = p.Matrix.Hubs[i].DataSymbols, len(p.Matrix.Hubs[i].Parity)
			for _, holder := range p.Holders(i) {
				hub.Holders = append(hub.Holders, holder.ID.String())
			}
		}
		hubs = append(hubs, hub)
		a := v.Hubs[id]
		if a == nil {
			continue
		}
		mutual := v.Links(id)
		for _, other := range a.Links {
			drawn[[2]ident.ID{id, other}] = true
			if !drawn[[2]ident.ID{other, id}] && roster.Contains(ids, other) {
				up := !lost && m.Reachable.Has(other) && roster.Contains(mutual, other)
				links = append(links, report.Link{A: hub.ID, B: other.String(), Up: up})
			}
		}
	}
	slices.SortStableFunc(hubs, func(a, b report.Hub) int { return report.CompareNames(a.Name, b.Name) })
	return hubs, links
}

// labels lists the names of some hubs, and counts the rest.
func labels(v *roster.View, ids []ident.ID) string {
	var names []string
	for _, id := range ids {
		names = append(names, v.Label(id))
	}
	slices.SortFunc(names, report.CompareNames)
	if len(names) > 12 {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:10], ", "), len(names)-10)
	}
	return strings.Join(names, ", ")
}
