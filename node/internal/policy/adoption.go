package policy

import (
	"cmp"
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
)

// Adopter picks among the live hubs the one to adopt a lost one: if possible one that has room and can
// protect fully, its neighbour, of its cell, and the first of those. Parity is as long as its longest term, so
// one with a short history goes before a neighbour. Hubs of earlier levels must pick the same one. In a town
// only a neighbour is sure to follow the lost hub, so an overdue one goes to a neighbour.
func Adopter(v *roster.View, live []ident.ID, lost ident.ID, presence Presence) (best ident.ID, ok bool) {
	a, latest := cmp.Or(v.Hubs[lost], new(roster.Announcement)), v.Latest(lost)
	neighbours, overdue, begun := a.Neighbours(), v.Divided && presence >= Overdue, v.Adopted(lost)
	var bestRank []int
	for _, id := range live {
		b, links := v.Hubs[id], len(v.PlanLinks(id))
		cutOff := links == 0 && len(live) > 1
		// A full hub is the last resort: it can say how much room it needs, and pass over what has expired.
		lastResort := b != nil && b.Full && v.AllCan(roster.Budget)
		if b == nil || cutOff && !lastResort || id == lost || v.Retired(id) {
			continue
		}
		near, cellmate := slices.Contains(neighbours, id), b.Cell == a.Cell
		member := latest != nil && latest.Employs(id)
		if v.Divided {
			near = slices.Contains(b.Neighbours(), lost) || near && !overdue
			cellmate = cellmate && (near || member) // a label may be that of a cell far away
		}
		if !near && !cellmate && !member {
			continue // it does not follow that hub
		}
		sure, strong := merit(near && overdue), merit(links >= b.Tolerate)
		alike := merit(!v.AllCan(roster.TellRetention) || b.Retain == a.Retain)
		roomy, began := merit(!b.Cramped), merit(begun != nil && begun.By == id)
		rank := []int{sure, roomy, strong, began, alike, -b.Load, merit(near)}
		switch {
		case !v.AllCan(roster.Budget):
			rank = []int{sure, strong, merit(near), merit(cellmate), alike}
		case presence == Late: // it may soon be back, so what counts is that few links are crossed
			far := roster.Without(neighbours, func(other ident.ID) bool { return slices.Contains(b.Links, other) })
			// A hub that has taken the lost one's place is the best of all, though they never met.
			rank = []int{roomy, strong, began, merit(near && v.Divided), -len(far), merit(near)}
		case v.Divided:
			rank = []int{sure, roomy, strong, merit(near), merit(cellmate), began, alike, -b.Load}
		}
		if rank = slices.Insert(rank, 0, merit(!cutOff)); slices.Compare(rank, bestRank) > 0 {
			best, bestRank = id, rank
		}
	}
	return best, bestRank != nil
}

func merit(has bool) int {
	if has {
		return 1
	}
	return 0
}

// ShouldAdopt reports whether an orphan that is not healed is this hub's to adopt. One that is
// retired, with all the hubs around it lost too, is for any that follows it and can protect fully.
func (v *Verdicts) ShouldAdopt(id ident.ID) bool {
	if by, ok := Adopter(v.View, ident.Sorted(v.Reachable), id, v.Presence(id)); ok {
		return by == v.Self
	}
	own := v.View.Hubs[v.Self]
	return v.View.Divided && v.View.Retired(id) && own != nil && len(v.View.PlanLinks(v.Self)) >= own.Tolerate
}

// Defers reports whether a hub leaves an adoption to the one that its survey finds better placed,
// which in a town it may not have seen. It waits for that one, but not for ever, unless that is a
// neighbour of the lost hub and it is not.
func Defers(surveyed *roster.View, live []ident.ID, self, lost ident.ID, presence Presence) bool {
	by, _ := Adopter(surveyed, live, lost, presence)
	sure := slices.Contains(surveyed.Neighbours(by), lost) && !slices.Contains(surveyed.Neighbours(self), lost)
	return surveyed.Divided && by != self && (presence < Overdue || sure)
}

// Home returns the hub that should have an origin's readings: itself if it is here, or else the
// lowest one here that has adopted it, and if possible has the links to protect them in full.
func (v *Verdicts) Home(origin ident.ID) (home ident.ID, ok bool) {
	if v.Presence(origin) == Here {
		return origin, true
	}
	for _, id := range slices.Backward(v.View.Keepers(origin)) {
		if v.Presence(id) == Here && (!ok || v.isStrong(id) || !v.isStrong(home)) {
			home, ok = id, true
		}
	}
	return home, ok
}

func (v *Verdicts) isStrong(id ident.ID) bool {
	a := v.View.Hubs[id]
	return a != nil && len(a.Links) >= a.Tolerate
}

// Keeps reports whether a hub is healed, and this one is its home.
func (v *Verdicts) Keeps(id ident.ID) bool {
	home, _ := v.Home(id)
	return home == v.Self && v.View.Healed(id)
}

// Informants lists the hubs in reach that may hold something of a lost one.
func (v *Verdicts) Informants(id ident.ID) []ident.ID {
	ids := slices.Clone(v.View.Neighbours(id))
	for _, p := range v.View.PlansOf(id) {
		ids = append(ids, p.Members...)
	}
	return slices.DeleteFunc(ids, func(other ident.ID) bool { return other == id || !v.Reachable.Has(other) })
}

// MayYieldMore reports whether a hub is written off, and has not been absent for long. Hubs that
// were written off with it may only be switched off, so nobody claims it yet, and its parity stays.
func (v *Verdicts) MayYieldMore(id ident.ID) bool {
	return v.View.WrittenOff(id) != nil && !v.AbsentFor(id, v.Abandoned)
}

// AwaitsClaim reports whether anything of a healed hub is kept only until its adoption is vouched for.
func (v *Verdicts) AwaitsClaim(id ident.ID) bool {
	abandoned := v.Presence(id) == Abandoned
	// The adopter cannot see when the spare copies are gone, so their holders get as long again.
	if abandoned && !v.AbsentFor(id, v.SparesKept) && len(v.View.AdoptedSpares(id)) > 0 {
		return true
	}
	return slices.ContainsFunc(v.View.PlansOf(id), func(p *roster.Plan) bool {
		return v.IsDeserted(p) && (abandoned || v.anyReleased(p)) && slices.Contains(v.awaited(p), id)
	})
}

// IsVouchedFor reports whether an adopter that is not missed claims to protect a lost hub's readings in
// full, and one of its neighbours has checked that. No one hub's word may destroy another's readings.
func (v *Verdicts) IsVouchedFor(id, adopter ident.ID) bool {
	a, claim := v.View.Hubs[adopter], v.View.ClaimOn(id, adopter)
	vouches := func(witness ident.ID) bool { return slices.Contains(v.View.Hubs[witness].Vouches, claim) }
	return a != nil && slices.Contains(a.Keeps, claim) && !v.IsMissed(adopter) &&
		slices.ContainsFunc(v.View.Links(adopter), vouches)
}

func (v *Verdicts) isKept(id ident.ID) bool {
	return slices.ContainsFunc(v.View.Keepers(id), func(adopter ident.ID) bool { return v.IsVouchedFor(id, adopter) })
}
