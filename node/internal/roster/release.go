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

// Gone reports whether a hub is healed, and out of reach or retired.
func (v *View) Gone(id ident.ID, reachable Routes) bool {
	return (!reachable.Has(id) || v.Retired(id)) && v.Healed(id)
}

// Ending reports whether every writer has released the plan or is gone, and one has released it.
func (v *View) Ending(p *Plan, reachable Routes) bool {
	return slices.ContainsFunc(p.Writers(), func(id ident.ID) bool { return v.Released(p, id) }) && v.Deserted(p, reachable)
}

// Deserted reports whether every writer has released the plan or is gone.
func (v *View) Deserted(p *Plan, reachable Routes) bool {
	return !slices.ContainsFunc(p.Writers(), func(id ident.ID) bool { return !v.Released(p, id) && !v.Gone(id, reachable) })
}

// Awaited lists the writers of a deserted plan whose parity may go only once
// their adoption is vouched for. That is all that are gone, unless their readings
// there are past their time by the clocks of all the others, who are at least two.
func (v *View) Awaited(p *Plan) (gone []ident.ID) {
	var others []*Announcement
	for _, id := range p.Writers() {
		if v.Released(p, id) {
			others = append(others, v.Hubs[id])
		} else {
			gone = append(gone, id)
		}
	}
	if len(others) == 0 || slices.ContainsFunc(others, func(a *Announcement) bool { return a.Floor <= p.Generation }) {
		return gone
	}
	return slices.DeleteFunc(gone, func(id ident.ID) bool {
		// Hubs of level 1 drop parity without asking.
		lost := v.Hubs[id]
		return lost == nil || len(v.Holdouts) > 0 ||
			len(others) > 1 && lost.Retain > 0 && !slices.ContainsFunc(others, func(a *Announcement) bool { return a.Retain < lost.Retain })
	})
}

// Expired reports whether nobody needs the plan's parity any longer. Even what a lost
// writer had released waits until it is healed, as the last way to its readings.
func (v *View) Expired(p *Plan, reachable Routes) bool {
	return v.Deserted(p, reachable) &&
		!slices.ContainsFunc(v.Awaited(p), func(id ident.ID) bool { return !v.Kept(id, reachable) }) &&
		!slices.ContainsFunc(p.Writers(), func(id ident.ID) bool {
			a := v.Hubs[id]
			return a != nil && a.Floor <= p.Generation && v.IsMissed(id, reachable) && !v.Healed(id)
		})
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

// Kept reports whether a live adopter says that it protects a lost hub's
// readings in full, and one of its holders has checked that. No one hub's word
// may destroy another's readings.
func (v *View) Kept(id ident.ID, reachable Routes) bool {
	return slices.ContainsFunc(v.Keepers(id), func(adopter ident.ID) bool { return v.KeptBy(id, adopter, reachable) })
}

// KeptBy is Kept for one adopter.
func (v *View) KeptBy(id, adopter ident.ID, reachable Routes) bool {
	a, claim := v.Hubs[adopter], v.ClaimOn(id, adopter)
	return a != nil && slices.Contains(a.Keeps, claim) && !v.IsMissed(adopter, reachable) &&
		slices.ContainsFunc(v.Links(adopter), func(witness ident.ID) bool { return slices.Contains(v.Hubs[witness].Vouches, claim) })
}

// IsMissed reports whether a hub is out of reach, and one in reach has lost its
// link to it. One that is merely out of reach may lie beyond the horizon.
func (v *View) IsMissed(id ident.ID, reachable Routes) bool {
	if reachable.Has(id) {
		return false
	}
	for other := range reachable {
		if a := v.Hubs[other]; a != nil && (Contains(a.Silent, id) || !v.Divided) {
			return true
		}
	}
	return v.Adopted(id) != nil
}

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
