package policy

import (
	"slices"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
)

// A Presence is how far a hub has stopped waiting for another. It only rises, until that one returns.
type Presence int

// The presences, in order.
const (
	Here      Presence = iota // in reach, and not retired
	Away                      // out of reach; its parity is still counted on
	Late                      // is waited for only where some margin is left without it
	Due                       // to be adopted; its parity is not counted on
	Overdue                   // should long since have been adopted
	Abandoned                 // retired, or not expected back
)

func (p Presence) String() string {
	return [...]string{"here", "away", "late", "due", "overdue", "abandoned"}[p]
}

// Presence judges any hub.
func (v *Verdicts) Presence(id ident.ID) Presence {
	if v.View.Retired(id) {
		return Abandoned
	}
	if v.Reachable.Has(id) {
		return Here
	}
	a, followed := v.absence(id)
	switch {
	case !followed:
		return Away
	case len(v.Reachable) == 1: // a hub that is alone cannot tell who is lost
		return Away
	case v.hasRunOut(a.Since, v.Abandoned):
		return Abandoned
	case v.hasRunOut(a.Since, v.Overdue):
		return Overdue
	case v.hasRunOut(a.Since, v.Due), a.GivenUp, v.View.Healed(id):
		return Due
	case !v.hasRunOut(a.Since, v.Late) && v.View.Adopted(id) == nil:
		return Away
	case v.Due > v.Late:
		return Late
	}
	return Due
}

// WaitsFor returns how much longer an absent hub is waited for at most, or 0.
func (v *Verdicts) WaitsFor(id ident.ID) time.Duration {
	if a, absent := v.absence(id); absent && v.Presence(id) < Due {
		return max(v.Due-(v.Now-a.Since), 0)
	}
	return 0
}

// AbsentFor reports whether a hub has been out of reach for one of the time-outs.
func (v *Verdicts) AbsentFor(id ident.ID, timeout time.Duration) bool {
	a, absent := v.absence(id)
	return absent && v.hasRunOut(a.Since, timeout)
}

// IsBeyond reports whether an absent hub was alive beyond the horizon when last looked for.
func (v *Verdicts) IsBeyond(id ident.ID) bool {
	a, _ := v.absence(id)
	return a.Beyond
}

// IsGone reports whether a hub is not here, and healed: nothing rests on it any longer.
func (v *Verdicts) IsGone(id ident.ID) bool { return v.View.Healed(id) && v.Presence(id) != Here }

// IsMissed reports whether a hub is out of reach, and one in reach has lost its link to it. In a
// town, one that is merely out of reach may lie beyond the horizon.
func (v *Verdicts) IsMissed(id ident.ID) bool {
	if v.Reachable.Has(id) {
		return false
	}
	for other := range v.Reachable {
		if a := v.View.Hubs[other]; a != nil && (roster.Contains(a.Silent, id) || !v.View.Divided) {
			return true
		}
	}
	return v.View.Adopted(id) != nil
}

// PartIsOut reports whether a member's part in a plan cannot be read at this moment.
func (v *Verdicts) PartIsOut(p *roster.Plan, id ident.ID) bool {
	return !v.Reachable.Has(id) || v.View.Lacks(p.Name, id)
}

// PartIsLate reports whether it has been so for --repair-after.
func (v *Verdicts) PartIsLate(p *roster.Plan, id ident.ID) bool { return v.partIs(Late, p, id) }

// PartIsLost reports whether it is no longer waited for. A gap is not waited for as a hub is: those bytes are gone.
func (v *Verdicts) PartIsLost(p *roster.Plan, id ident.ID) bool { return v.partIs(Due, p, id) }

func (v *Verdicts) partIs(presence Presence, p *roster.Plan, id ident.ID) bool {
	if id != v.Self && v.Presence(id) >= presence {
		return true
	}
	since, lacks := v.Gaps[roster.Gap{Plan: p.Name, Hub: id}]
	return lacks && v.hasRunOut(since, v.Late)
}

// IsShort reports whether the hub's margin is only what it is until a neighbour returns, or has room.
func (v *Verdicts) IsShort(attainable int) bool {
	mayReturn := func(a Absence) bool {
		return v.Presence(a.Hub) < Abandoned && slices.Contains(v.View.Neighbours(a.Hub), v.Self)
	}
	left := func(id ident.ID) bool { return v.View.Retired(id) || v.IsGone(id) }
	return slices.ContainsFunc(v.Absent, mayReturn) || attainable < len(roster.Without(v.View.Neighbours(v.Self), left))
}

// A Neighbour is what a hub knows of one that it names.
type Neighbour struct {
	ID          ident.ID
	Linked, Met bool
	// Recalled says that the hub has back all that this one held for it.
	Recalled bool
	// Owed says that it has not caught up with this one since its own disk went back in time,
	// and TooManyOwed that those are r or more.
	Owed, TooManyOwed bool
	// Needed says that the hub is short of links without it.
	Needed bool
	Old    bool // it is of level 1
}

// MayUnname reports whether the hub may stop naming a neighbour, once its own streams are sound.
// Collectors go by those names, to tell who may have had the only copy of a reading.
func (v *Verdicts) MayUnname(n Neighbour) bool {
	inDoubt := n.Owed && n.TooManyOwed && !v.View.MayWriteOff(n.ID)
	switch {
	case !v.IsGone(n.ID) && !v.IsBeyond(n.ID):
		return false
	case !v.View.Retired(n.ID):
		return !n.Met && !inDoubt
	case n.Owed:
		return n.Recalled || !inDoubt && v.AbsentFor(n.ID, v.Late)
	case !n.Linked:
		return true
	}
	// A retired hub that still runs makes up for missing links, and may hold what this one's disk has forgotten.
	return !n.Needed && (n.Old || n.Recalled)
}
