// Package policy decides what a hub makes of its mesh: who is lost, which streams it relies on,
// what it may delete, and whose readings are in doubt. Facts go in and verdicts come out. It has
// no clock, store, network or log, and changes nothing that it is given.
package policy

import (
	"math"
	"slices"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
)

// Facts are what a hub has observed. Every time is its age: how long it has run, over all its starts.
type Facts struct {
	Self      ident.ID
	Now       time.Duration
	View      *roster.View
	Horizon   *roster.Horizon
	Reachable roster.Routes
	// Absent are, in order, the hubs within the horizon that are out of reach.
	Absent []Absence
	// Gaps are those that any hub announces, and since when.
	Gaps map[roster.Gap]time.Duration
	// Followed are the generations that the hub has reached, oldest first.
	Followed []Followed
	Retain   time.Duration
	// Origins are the other hubs of which it has readings.
	Origins []ident.ID
	// Margins only saves working them out again.
	Margins *roster.Margins
}

// An Absence is one hub's being out of reach.
type Absence struct {
	Hub   ident.ID
	Since time.Duration
	// Heard is since when this hub has had its last announcement, if that dates its readings.
	Heard time.Duration
	// GivenUp says that an owner has asked for a repair meanwhile.
	GivenUp bool
	// Beyond says that it was alive beyond the horizon when last looked for.
	Beyond bool
	// Adopted is when it last counted as adopted, or 0.
	Adopted time.Duration
}

// Never is a time that does not come.
const Never time.Duration = math.MaxInt64

// Verdicts follow from one set of facts, and hold until those change or Expiry comes.
type Verdicts struct {
	Facts
	Timeouts
	// Orphans are the hubs that somebody is to adopt, or has.
	Orphans []ident.ID
	// Expiry is the first age at which a time-out will run out, or Never.
	Expiry time.Duration

	floor uint64 // the hub's own
}

// Decide judges the facts.
func Decide(f Facts, t Timeouts) *Verdicts {
	v := &Verdicts{Facts: f, Timeouts: t, Expiry: Never}
	for _, a := range f.Absent {
		// One that keeps looking in must not cost the roster a cover each time.
		rested := a.Adopted == 0 || v.hasRunOut(a.Adopted, t.Late) || f.View.Adopted(a.Hub) != nil
		if p := v.Presence(a.Hub); rested && (p >= Due || p == Late && v.isAtRisk(a.Hub)) {
			v.Orphans = append(v.Orphans, a.Hub)
		}
		v.expireAt(a.Since, t.Late, t.Due, t.Search, t.Overdue, t.Abandoned, t.SparesKept, v.retainOf(a.Hub))
		if !rested {
			v.expireAt(a.Adopted, t.Late)
		}
	}
	for _, id := range ident.Sorted(f.View.Retirements) {
		if a := f.View.Hubs[id]; id != f.Self && f.Reachable.Has(id) && a != nil && a.Leaving {
			v.Orphans = append(v.Orphans, id)
		}
	}
	for _, since := range f.Gaps {
		v.expireAt(since, t.Late)
	}
	v.floor, v.Expiry = v.floorAt(f.Retain, v.Expiry)
	for _, origin := range f.Origins {
		_, v.Expiry = v.floorAt(v.retainOf(origin), v.Expiry)
		_, v.Expiry = v.outlivedOf(origin, v.Expiry)
	}
	return v
}

func (v *Verdicts) hasRunOut(since, timeout time.Duration) bool { return v.Now-since >= timeout }

func (v *Verdicts) expireAt(since time.Duration, timeouts ...time.Duration) {
	for _, timeout := range timeouts {
		if !v.hasRunOut(since, timeout) {
			v.Expiry = min(v.Expiry, sum(since, timeout))
		}
	}
}

func (v *Verdicts) absence(id ident.ID) (Absence, bool) {
	i, found := slices.BinarySearchFunc(v.Absent, id, func(a Absence, id ident.ID) int { return ident.Compare(a.Hub, id) })
	if !found {
		return Absence{}, false
	}
	return v.Absent[i], true
}
