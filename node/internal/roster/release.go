package roster

import (
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/span"
)

// Released reports whether the hub needs nothing under the plan any longer: its
// readings there have expired, or it has moved them.
func (v *View) Released(p *Plan, id ident.ID) bool {
	a := v.Hubs[id]
	return a != nil && a.Releases(p.Generation)
}

// Releases is View.Released for the hub's plans of one generation.
func (a *Announcement) Releases(generation uint64) bool {
	return a.Floor > generation || a.Moved.Has(generation)
}

// Draining reports whether the plan's writers are to move out of it: one of
// them has, or a member of the cell asks for it.
func (v *View) Draining(p *Plan, cell []ident.ID) bool {
	names := func(ids []ident.ID, generations func(*Announcement) span.Ranges) bool {
		return slices.ContainsFunc(ids, func(id ident.ID) bool { return v.Hubs[id] != nil && generations(v.Hubs[id]).Has(p.Generation) })
	}
	return v.moved.Has(p.Generation) && names(p.Writers(), func(a *Announcement) span.Ranges { return a.Moved }) ||
		v.drained.Has(p.Generation) && names(cell, func(a *Announcement) span.Ranges { return a.Drain })
}

// Keepers lists, in order, the hubs that have adopted a hub, those that have
// adopted these, and so on.
func (v *View) Keepers(id ident.ID) []ident.ID {
	found := []ident.ID{id}
	for i := 0; i < len(found); i++ {
		for _, c := range v.Covers[found[i]] {
			if !slices.Contains(found, c.By) {
				found = append(found, c.By)
			}
		}
	}
	slices.SortFunc(found[1:], ident.Compare)
	return found[1:]
}

// ClaimOn returns what an adopter claims of a hub.
func (v *View) ClaimOn(id, adopter ident.ID) Claim { return Claim{adopter, id, v.number(id)} }

// Retired reports whether an owner has taken the hub out for good.
func (v *View) Retired(id ident.ID) bool { return len(v.Retirements[id]) > 0 }

// HandedOver reports whether a hub is healed with its own help. One that was adopted
// in its absence may have readings that were never protected.
func (v *View) HandedOver(id ident.ID) bool {
	return slices.ContainsFunc(v.Covers[id], func(c *Cover) bool {
		return c.By != id && c.Whole && c.Number == v.number(id) && slices.Contains(c.Ends, Handover)
	})
}

// MayWriteOff reports whether an owner has agreed to lose what cannot be rebuilt of the hub.
func (v *View) MayWriteOff(id ident.ID) bool {
	return slices.ContainsFunc(v.Retirements[id], func(r *Retirement) bool { return r.WriteOff })
}

// WrittenOff returns the record of what was lost with a healed hub, or nil if nothing was or all has been recovered.
func (v *View) WrittenOff(id ident.ID) (loss *Retirement) {
	for _, r := range v.Retirements[id] {
		switch {
		case r.Number != v.number(id):
		case r.Lost == "" && r.Number > 0:
			return nil
		case r.Lost != "" && loss == nil && v.Healed(id):
			loss = r
		}
	}
	return loss
}

// AdoptedSpares returns a healed hub's spare copies that whole adoptions have taken in.
func (v *View) AdoptedSpares(id ident.ID) span.Set {
	set := span.Set{}
	for _, c := range v.Covers[id] {
		if c.By != id && c.Whole && c.Number == v.number(id) {
			set.Include(c.Spares)
		}
	}
	return set
}
