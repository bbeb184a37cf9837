package policy

import (
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

// A Thing is something that a hub would delete, or tell another hub that it may.
type Thing interface{ isThing() }

// A Ruling says whether a thing may go, and why or why not.
type Ruling struct {
	Allowed bool
	Why     string
	// Set is the part that may go, of a thing that is a set of segments.
	Set span.Set
}

func allow(why string) Ruling  { return Ruling{Allowed: true, Why: why} }
func refuse(why string) Ruling { return Ruling{Why: why} }

func allowSet(set span.Set, why string) Ruling {
	if len(set) == 0 {
		return refuse("all of them are still needed")
	}
	return Ruling{Allowed: true, Why: why, Set: set}
}

// MayDelete is asked before every deletion. The things are listed in the order in which a
// reading's bytes go; each rule rests on the ones before it.
func (v *Verdicts) MayDelete(thing Thing) Ruling {
	switch t := thing.(type) {
	case Spares:
		return t.rule()
	case Overhang:
		return t.rule()
	case Readings:
		return v.readings(t)
	case Dated:
		set, _ := v.outlivedOf(t.Origin, Never)
		return allowSet(set, "they are past their own hub's retention, by its own dating")
	case Reliance:
		return v.reliance(t)
	case Parity:
		return v.parity(t.Plan)
	case Legacy:
		return v.legacy(t)
	case Stream:
		return v.stream(t)
	case Segments:
		return v.segments(t)
	case PlanRecord:
		return v.planRecord(t)
	case OrphanedSpares:
		return v.orphanedSpares(t)
	case Offer:
		return v.offer(t)
	case Strays:
		return v.strays(t)
	}
	return refuse("there is no rule for it")
}

func (Spares) isThing()         {}
func (Overhang) isThing()       {}
func (Readings) isThing()       {}
func (Dated) isThing()          {}
func (Reliance) isThing()       {}
func (Parity) isThing()         {}
func (Legacy) isThing()         {}
func (Stream) isThing()         {}
func (Segments) isThing()       {}
func (PlanRecord) isThing()     {}
func (OrphanedSpares) isThing() {}
func (Offer) isThing()          {}
func (Strays) isThing()         {}

// Spares are the spare copies that a neighbour holds for this hub.
type Spares struct {
	Held span.Set
	// Marked are the segments that are undamaged here and below a mark, and Outlived those that were let go.
	Marked, Outlived span.Set
	// MakesUp says that some lie only in a stream with fewer than r holders, of which the neighbour is none.
	MakesUp bool
}

const makesUp = "the neighbour may make up for a holder that a stream lacks"

func (t Spares) rule() Ruling {
	if t.MakesUp {
		return refuse(makesUp)
	}
	return allowSet(t.Held.Intersect(t.Marked).Union(t.Held.Intersect(t.Outlived)), "they are below a mark, or let go")
}

// An Overhang is what a holder has of one of this hub's closed streams beyond its mark.
type Overhang struct {
	// Final says that no holder knows a later mark, and Rehoused that those segments are below another.
	Final, Rehoused bool
	MakesUp         bool // as for Spares
}

func (t Overhang) rule() Ruling {
	switch {
	case t.MakesUp:
		return refuse(makesUp)
	case !t.Final:
		return refuse("a holder may know a later mark")
	case !t.Rehoused:
		return refuse("its segments are in no other stream yet")
	}
	return allow("its segments are below a mark in another stream")
}

// Readings are those of one origin that this hub first put under some generation. To delete
// them is to stop protecting and serving them; their bytes go later, as Segments.
type Readings struct {
	Origin     ident.ID
	Generation uint64
}

func (v *Verdicts) readings(t Readings) Ruling {
	if t.Generation >= v.Floor(t.Origin) {
		return refuse("they are within their own hub's retention")
	}
	return allow("they are past their own hub's retention")
}

// Dated are the readings of an absent origin that its last announcement gives an age.
type Dated struct{ Origin ident.ID }

// Reliance is this hub's need of one of its streams. To delete it is to announce a release.
type Reliance struct {
	Phase Phase
	// Replaced says that all its wanted readings lie in streams that are sound now, and no weaker.
	Replaced bool
	// Accounted says that it is closed, that each holder has told its length or is lost, and
	// that nothing which they have is forgotten here or waits to be put again.
	Accounted bool
}

func (v *Verdicts) reliance(t Reliance) Ruling {
	switch {
	case t.Phase != Draining && t.Phase != Aged:
		return refuse("the stream is not on its way out")
	case !t.Replaced:
		return refuse("some of its readings are not yet as safe elsewhere")
	case t.Phase == Aged:
		return allow("its readings have expired, or are as safe elsewhere")
	case !t.Accounted:
		return refuse("its holders may have readings that this hub has not")
	case !v.MayMove():
		return refuse(mayNotMove)
	}
	return allow("its readings are as safe elsewhere")
}

const mayNotMove = "a hub of level 1 would go on counting on it, or this hub's disk has gone back in time"

// MayMove reports whether the hub may release streams early, void covers and take readings back.
func (v *Verdicts) MayMove() bool {
	own := v.View.Hubs[v.Self]
	return v.View.AllCan(roster.Move) && own != nil && len(own.Owed) == 0
}

// Parity is all that this hub holds under a plan.
type Parity struct{ Plan *roster.Plan }

func (v *Verdicts) parity(p *roster.Plan) Ruling {
	// Even what a lost writer had released waits until it is healed, as the last way to its readings.
	stranded := func(id ident.ID) bool {
		a := v.View.Hubs[id]
		return a != nil && a.Floor <= p.Generation && v.IsMissed(id) && !v.View.Healed(id)
	}
	switch {
	case !v.IsDeserted(p):
		return refuse("a writer still needs it")
	case slices.ContainsFunc(p.Writers(), func(id ident.ID) bool { return !v.Horizon.Has(id) }):
		return refuse("this hub's word of a writer may be old")
	case slices.ContainsFunc(p.Writers(), stranded):
		return refuse("a writer is lost and not healed")
	case slices.ContainsFunc(v.awaited(p), func(id ident.ID) bool { return !v.isKept(id) }):
		return refuse("nobody has vouched for the adoption of a writer")
	}
	return allow("every writer has released it, or is healed and needs it no longer")
}

// awaited lists the writers of a deserted plan whose adoption must be vouched for: all that are gone,
// unless their readings there are past their time by the clocks of all the others, who are at least two.
func (v *Verdicts) awaited(p *roster.Plan) (gone []ident.ID) {
	released, shortest := 0, Never
	byAge := true
	for _, id := range p.Writers() {
		if a := v.View.Hubs[id]; v.View.Released(p, id) {
			released, shortest, byAge = released+1, min(shortest, a.Retain), byAge && a.Floor > p.Generation
		} else {
			gone = append(gone, id)
		}
	}
	switch {
	case released == 0 || !byAge:
		return gone
	case !v.View.AllCan(roster.Move):
		return nil // hubs of level 1 cannot vouch, and drop parity without asking
	}
	return slices.DeleteFunc(gone, func(id ident.ID) bool {
		lost := v.View.Hubs[id]
		return lost == nil || released > 1 && lost.Retain > 0 && lost.Retain <= shortest
	})
}

// A Legacy is a lost hub's stream under a plan. To delete it is to heal that hub without adopting those
// readings, which a mesh that is full of them has no room for.
type Legacy struct {
	Hub  ident.ID
	Plan *roster.Plan
}

func (v *Verdicts) legacy(t Legacy) Ruling {
	retain := v.retainOf(t.Hub)
	outlasts := func(origin ident.ID) bool {
		theirs := v.retainOf(origin)
		return slices.Contains(v.View.Keepers(origin), t.Hub) && (theirs == 0 || theirs > retain)
	}
	switch {
	case retain == 0 || !v.AbsentFor(t.Hub, retain) || v.Presence(t.Hub) < Due:
		return refuse("its hub has not been lost for as long as it keeps readings")
	case !v.View.AllCan(roster.Move) || v.View.Released(t.Plan, t.Hub):
		return refuse("the other writers' clocks say nothing of it")
	case slices.Contains(v.awaited(t.Plan), t.Hub):
		return refuse("it is not past its time by the clocks of the other writers")
	case v.View.Divided:
		return refuse("in a town, this hub may not know whom it had adopted")
	case slices.ContainsFunc(ident.Sorted(v.View.Covers), outlasts):
		return refuse("it may hold adopted readings that are kept for longer")
	}
	return allow("it is past its time, by this hub's clock and those of the other writers")
}

// A Stream is this hub's record of where its segments lie under a plan. Its neighbours' readings
// cannot be solved without it for as long as any parity has its terms.
type Stream struct {
	Plan    *roster.Plan
	Phase   Phase
	Holders []Holder
}

// A Holder is one of a stream's.
type Holder struct {
	ID ident.ID
	// Dropped is its own word, given since it last may have changed.
	Dropped bool
}

const retired = "a retired hub deletes nothing of its own"

func (v *Verdicts) stream(t Stream) Ruling {
	mayHold := func(h Holder) bool {
		if v.Reachable.Has(h.ID) {
			return !h.Dropped
		}
		return !v.PartIsLost(t.Plan, h.ID)
	}
	switch {
	case v.View.Retired(v.Self):
		return refuse(retired)
	case t.Phase != Expired:
		return refuse("its plan's parity is still needed")
	case slices.ContainsFunc(t.Holders, mayHold):
		return refuse("a holder may still have its parity")
	}
	return allow("each holder has dropped its parity, or is lost")
}

// Segments are the bytes of readings that were let go.
type Segments struct {
	Outlived span.Set
	// Placed are the segments of each stream, and Unreadable says that those of one are not all known.
	Placed     []span.Set
	Unreadable bool
}

func (v *Verdicts) segments(t Segments) Ruling {
	switch {
	case v.View.Retired(v.Self):
		return refuse(retired)
	case t.Unreadable:
		return refuse("nobody can tell what a damaged stream needs")
	}
	return allowSet(t.Outlived.Minus(t.Placed...), "they were let go, and lie in no stream")
}

// A PlanRecord is a plan's place in the roster.
type PlanRecord struct {
	Plan *roster.Plan
	// InUse says that the hub follows it, or has a stream under it.
	InUse bool
}

func (v *Verdicts) planRecord(t PlanRecord) Ruling {
	if t.InUse {
		return refuse("this hub has a stream under it")
	}
	return v.parity(t.Plan)
}

// OrphanedSpares are the spare copies that this hub holds for a lost one.
type OrphanedSpares struct {
	Source ident.ID
	Held   span.Set
}

func (v *Verdicts) orphanedSpares(t OrphanedSpares) Ruling {
	if !v.IsGone(t.Source) {
		return refuse("their hub is not healed")
	}
	set, why := span.Set{}, "their adoption is vouched for"
	if retain := v.retainOf(t.Source); retain > 0 && v.AbsentFor(t.Source, retain) {
		set, why = t.Held.Of(t.Source), "they are past their own hub's retention"
	}
	// Not on the adopter's word alone: they may be the only copies.
	if v.isKept(t.Source) {
		set = set.Union(t.Held.Intersect(v.View.AdoptedSpares(t.Source)))
	}
	return allowSet(set, why)
}

// An Offer is readings that another hub has adopted, and asks this one to sign for.
type Offer struct {
	Offered span.Set
	// Sound are the readings that this hub protects no worse, and Expired its own that it has let go.
	Sound, Expired span.Set
}

func (v *Verdicts) offer(t Offer) Ruling {
	if !v.MayMove() {
		return refuse(mayNotMove)
	}
	// While a cover stands, a collector may excuse a stream for the sake of the adopter's copy.
	if len(v.View.Keepers(v.Self)) > 0 {
		return allowSet(t.Offered.Intersect(t.Expired), "they have expired")
	}
	return allowSet(t.Offered.Intersect(t.Sound.Union(t.Expired)), "they are as safe here, or have expired")
}

// Strays are adopted readings of one origin that another hub has signed for.
type Strays struct {
	Origin, Signer ident.ID
	Signed         span.Set
	// Relied says that a job or an unsigned cover of this hub's may rest on them.
	Relied bool
}

func (v *Verdicts) strays(t Strays) Ruling {
	switch home, _ := v.Home(t.Origin); {
	case !v.View.AllCan(roster.Move):
		return refuse("a hub of level 1 would go on counting on them")
	case t.Relied:
		return refuse("an adoption is under way")
	case home != t.Signer || home == v.Self:
		return refuse("they do not belong at that hub")
	case home == t.Origin && slices.Contains(v.View.Keepers(t.Origin), v.Self):
		return refuse("this hub's cover of them stands")
	case home == t.Origin:
		return allowSet(t.Signed.Of(t.Origin), "their own hub has signed for them")
	case !v.IsVouchedFor(t.Origin, home):
		return refuse("nobody has vouched for the other adopter")
	}
	return allowSet(t.Signed.Of(t.Origin), "another adopter has signed for them, and is vouched for")
}
