package hub

import (
	"encoding/binary"
	"slices"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
)

// A mesh that starts out larger than a cell is divided everywhere at once, before
// anything is planned. A hub with the lowest id around founds a cell by taking a
// label that names it and a number of hops, and the hubs within those take the
// label of the nearest founder. Whole rings make short borders, and borders cost parity.

const maxHops = 0xff

func foundersLabel(id ident.ID, hops int) uint64 {
	return uint64(binary.BigEndian.Uint32(id[:]))&^maxHops | uint64(hops)
}

// founds returns how many hops the cell reaches that a hub has founded, or 0.
func founds(a *roster.Announcement) int {
	if hops := int(a.Cell & maxHops); a.Cell == foundersLabel(a.Hub, hops) {
		return hops
	}
	return 0
}

// hopsToFound returns how far a cell that this hub founded would reach. It is 0 if
// the mesh is not to be divided in that way, or whole rings would make too small a cell.
func (p *proposer) hopsToFound() int {
	g, size := p.graph, p.cfg.CellSize
	if !g.overflows || p.cell != 0 || p.hasOutgrown() {
		return 0
	}
	rings := g.rings
	if len(g.writers) == size {
		rings = rings[:len(rings)-1] // it may have been cut short
	}
	rings = rings[:min(len(rings), maxHops+1)]
	if len(slices.Concat(rings...)) <= size/4 {
		return 0
	}
	return max(len(rings)-1, 0)
}

// hasOutgrown reports whether the current plan was made for a cell that was nearly full.
func (p *proposer) hasOutgrown() bool {
	size := p.cfg.CellSize
	return p.current != nil && len(p.current.Writers()) > size/2 && len(p.current.Writers()) <= size
}

// lowestAround reports whether this hub has the lowest id in the nearest half of a
// cell. Founders are then close enough to leave few hubs between their cells.
func (p *proposer) lowestAround() bool {
	rings := p.graph.rings
	nearest := slices.Concat(rings...)
	nearest = nearest[:min(len(nearest), max(p.cfg.CellSize/2, 1+len(rings[1])))]
	return slices.MinFunc(nearest, ident.Compare) == p.self
}

func (p *proposer) found(label uint64) {
	p.wanted, p.founded = time.Time{}, p.out.Now
	p.setCell(label)
}

// joinFounder reports whether this hub is about to join a new cell. It waits a little, for a nearer founder.
func (p *proposer) joinFounder() bool {
	m := &p.now
	if p.cell != 0 || m.Horizon.Whole {
		p.invited = time.Time{}
		return false
	}
	if p.invited.IsZero() {
		if len(m.Horizon.Cell) <= p.cfg.CellSize || nearestFounder(m.View, p.self) == 0 {
			return false
		}
		p.invited = p.out.Now
	}
	if !p.out.Elapsed(p.invited, p.cfg.Settle/2) {
		return true
	}
	p.invited = time.Time{}
	label := nearestFounder(m.View, p.self)
	if label != 0 {
		p.found(label)
	}
	return label != 0
}

// nearestFounder returns the label of the nearest new cell that reaches a hub, or 0.
func nearestFounder(v *roster.View, self ident.ID) (label uint64) {
	least := maxHops + 1
	for founder, a := range v.Hubs {
		hops := founds(a)
		if hops == 0 || a.Retain != v.Hubs[self].Retain {
			continue
		}
		rings := roster.Rings(self, len(v.Hubs), v.PlanLinks, func(_, to ident.ID) bool {
			b := v.Hubs[to]
			return (b.Cell == 0 || b.Cell == a.Cell) && b.Retain == a.Retain
		})
		at := slices.IndexFunc(rings, func(ring []ident.ID) bool { return slices.Contains(ring, founder) })
		if at > 0 && at <= hops && (at < least || at == least && a.Cell < label) {
			least, label = at, a.Cell
		}
	}
	return label
}
