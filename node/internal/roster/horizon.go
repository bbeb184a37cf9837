package roster

import (
	"slices"

	"meshnode/internal/ident"
)

// A Horizon is the part of the mesh that concerns one hub. Its size follows that
// of a cell, not of the mesh.
type Horizon struct {
	// Cell lists the live hubs that links within the hub's cell lead to, nearest
	// first. With one more than a cell may hold, it is only the nearest of them.
	Cell []ident.ID
	// Hubs are, in order, all whose records it keeps.
	Hubs []ident.ID
	// Whole says that every record concerns it: the mesh is one cell.
	Whole bool

	inCell   map[ident.ID]bool
	has      map[ident.ID]bool
	initials map[Initials]bool
}

// An Outlook is where a hub stands.
type Outlook struct {
	Self       ident.ID
	Neighbours []ident.ID // present and former
	CellSize   int
	// Narrowed says that the roster has been pruned, so its size is not that of the mesh.
	Narrowed bool
	// Watched are plans in which it only holds parity, and must follow all the members.
	Watched []*Plan
	Claims  int // the view's
}

// Equal reports whether two outlooks give the same horizon in views of one shape.
func (o Outlook) Equal(p Outlook) bool {
	return o.Narrowed == p.Narrowed && o.Claims == p.Claims && slices.Equal(o.Neighbours, p.Neighbours) && slices.Equal(o.Watched, p.Watched)
}

// Nearest walks those links from a hub that pass, and returns up to limit hubs by
// distance and then id. So a neighbour on the way to one of them has it among its own.
func Nearest(start ident.ID, limit int, links func(ident.ID) []ident.ID, pass func(from, to ident.ID) bool) []ident.ID {
	return slices.Concat(Rings(start, limit, links, pass)...)
}

// Rings is Nearest, with a list for each distance.
func Rings(start ident.ID, limit int, links func(ident.ID) []ident.ID, pass func(from, to ident.ID) bool) (rings [][]ident.ID) {
	room := min(limit, 128) * 5 / 4
	found, seen := append(make([]ident.ID, 0, room), start), make(map[ident.ID]bool, room)
	seen[start] = true
	for from := 0; from < min(len(found), limit); {
		to := min(len(found), limit)
		rings = append(rings, found[from:to:to])
		if to == limit {
			break
		}
		for _, id := range found[from:to] {
			for _, next := range links(id) {
				if !seen[next] && pass(id, next) {
					seen[next], found = true, append(found, next)
				}
			}
		}
		slices.SortFunc(found[to:], ident.Compare)
		from = to
	}
	return rings
}

// CellOf returns the label of a hub's cell. Linked hubs with one label are one
// cell, and a mesh starts with 0.
func (v *View) CellOf(id ident.ID) uint64 {
	if a := v.Hubs[id]; a != nil {
		return a.Cell
	}
	return 0
}

// LatestOfCell returns the last plan that gives its writers a label, or nil.
func (v *View) LatestOfCell(label uint64) *Plan {
	for _, p := range slices.Backward(v.Plans) {
		if p.Cell() == label {
			return p
		}
	}
	return nil
}

// crowd returns, for a hub that has never been in a cell or a plan, the nearest
// hubs that may be in its cell, heard from or only named. It is nil unless they are too many.
func (v *View) crowd(o Outlook) []ident.ID {
	if !v.AllCan(Divide) || v.CellOf(o.Self) != 0 || v.Latest(o.Self) != nil || len(v.Known()) < o.CellSize {
		return nil
	}
	crowd := Nearest(o.Self, o.CellSize+1, func(id ident.ID) []ident.ID {
		if v.Hubs[id] == nil {
			return nil
		}
		return v.Hubs[id].Links
	}, func(from, to ident.ID) bool {
		a := v.Hubs[to]
		return a == nil || a.Cell == 0 && Contains(a.Links, from)
	})
	if len(crowd) <= o.CellSize {
		return nil
	}
	return crowd
}

// IsWhole reports whether the mesh is one cell. The outlook's lists have no part in that.
func (v *View) IsWhole(o Outlook) bool {
	return !v.AllCan(Divide) || !v.Divided && !o.Narrowed && len(v.Hubs) <= o.CellSize && v.crowd(o) == nil
}

// Horizon works out what concerns a hub.
func (v *View) Horizon(o Outlook) *Horizon {
	if v.IsWhole(o) {
		cell := Nearest(o.Self, len(v.Hubs)+1, v.Links, func(_, _ ident.ID) bool { return true })
		h := &Horizon{Whole: true, Cell: cell, Hubs: v.Known()}
		if !Contains(h.Hubs, o.Self) {
			h.Hubs = append(slices.Clone(h.Hubs), o.Self)
			slices.SortFunc(h.Hubs, ident.Compare)
		}
		return h
	}
	label, crowd := v.CellOf(o.Self), v.crowd(o)
	inside := func(_, id ident.ID) bool {
		a := v.Hubs[id]
		return a != nil && a.Cell == label
	}
	h := &Horizon{}
	h.Cell = Nearest(o.Self, o.CellSize+1, v.Links, inside)
	cell := slices.Concat(h.Cell, crowd)
	if len(h.Cell) <= o.CellSize && crowd == nil {
		// With its lost hubs, and those that only they name.
		cell = append(Nearest(o.Self, 2*o.CellSize, v.Neighbours, inside), cell...)
	}
	h.inCell = make(map[ident.ID]bool, len(h.Cell))
	hubs := make(map[ident.ID]bool, len(v.Hubs))
	add := func(ids ...ident.ID) {
		for _, id := range ids {
			hubs[id] = true
		}
	}
	add(o.Neighbours...)
	for _, id := range cell {
		if h.inCell[id] {
			continue
		}
		h.inCell[id], hubs[id] = true, true
		for _, other := range v.Neighbours(id) {
			// A crowd will be divided before it is planned for, so its neighbours are not worth fetching.
			if crowd == nil || v.Hubs[other] != nil {
				hubs[other] = true
			}
		}
	}
	for _, p := range v.Plans {
		if h.WritesUnder(p) || slices.Contains(o.Watched, p) {
			add(p.Members...)
		}
	}
	// An adopted hub goes with its adopter, and that with the hubs that vouch for it.
	var witnesses []ident.ID
	for grew := true; grew; {
		before := len(hubs)
		for id, covers := range v.Covers {
			for _, c := range covers {
				if c.By != id && (hubs[id] || hubs[c.By]) {
					add(id, c.By)
					if a := v.Hubs[c.By]; a != nil && len(a.Keeps) > 0 {
						witnesses = append(witnesses, a.Links...)
					}
				}
			}
		}
		grew = len(hubs) > before
	}
	add(witnesses...)
	h.Hubs, h.initials = ident.Sorted(hubs), make(map[Initials]bool, len(hubs)+1)
	h.has, h.initials[Initials{}] = hubs, true
	for _, id := range h.Hubs {
		h.initials[Initials(id[:])] = true
	}
	return h
}

// Has reports whether a hub is within the horizon.
func (h *Horizon) Has(id ident.ID) bool { return h.Whole || h.has[id] }

// HasInitials is Has for any hub with those.
func (h *Horizon) HasInitials(hub Initials) bool { return h.Whole || h.initials[hub] }

// Concerns reports whether a record that a neighbour has is worth fetching.
func (h *Horizon) Concerns(e Entry) bool {
	return h.HasInitials(e.About[0]) || h.HasInitials(e.About[1])
}

// WritesUnder reports whether any hub of the cell writes under the plan.
func (h *Horizon) WritesUnder(p *Plan) bool {
	return h.Whole || slices.ContainsFunc(p.Writers(), h.InCell)
}

// InCell reports whether a hub, live or lost, is of the cell.
func (h *Horizon) InCell(id ident.ID) bool { return h.Whole || h.inCell[id] }

// Reach finds the ways from a hub with those links to the others within its horizon.
func (v *View) Reach(self ident.ID, own []ident.ID, h *Horizon) Routes {
	return Reach(self, func(id ident.ID) []ident.ID {
		if id == self {
			return own
		}
		links := v.Links(id)
		if h.Whole {
			return links
		}
		// A hub whose announcement has not come this far is alive if its neighbour says so.
		if a := v.Hubs[id]; a != nil && len(a.Links) > len(links) {
			links = Without(a.Links, func(other ident.ID) bool { return v.Hubs[other] != nil && !Contains(links, other) })
		}
		return Without(links, func(other ident.ID) bool { return !h.Has(other) || v.fellSilent(self, other) })
	})
}

// fellSilent reports whether a neighbour has said nothing since its link was lost. In a town the
// announcements of its other neighbours may be old, and go on leading to it for ever.
func (v *View) fellSilent(self, id ident.ID) bool {
	own, a := v.Hubs[self], v.Hubs[id]
	return own != nil && a != nil && !Contains(own.Links, id) && Contains(a.Links, self)
}
