package policy

import (
	"cmp"
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
)

// Margins are those of one of the hub's streams.
type Margins struct {
	// Lasting is without the members that are due, and all parity that has their terms.
	Lasting int
	// Late is without those that are late as well, whose terms can be solved for.
	Late int
}

// ReliesOn reports whether readings are at home in a stream, given the margin that they would get if
// they were put again. Each wanted reading must lie in such a stream. A covered one does not count
// even if it is sound again, or two could each be the excuse for the other.
func (s Standing) ReliesOn(m Margins, attainable int) bool {
	return s.Phase <= Closed && !m.AreWeak(attainable)
}

// AreWeak reports whether a stream's readings are to be put again. A hub that is switched off has
// lost nothing, so until it is due that is only if no margin at all is left without it.
func (m Margins) AreWeak(attainable int) bool { return m.Lasting < attainable || m.Late < 1 }

// isAtRisk is AreWeak for the readings of a hub that is late itself.
func (v *Verdicts) isAtRisk(id ident.ID) bool {
	covered := v.View.Covered(id, roster.Anyone)
	for _, p := range v.View.PlansOf(id) {
		hub, _ := p.Writer(id)
		isLate := func(member ident.ID) bool { return v.PartIsLate(p, member) }
		if !v.View.Released(p, id) && !covered[p.Name].Final && v.Margins.Of(p, hub, isLate) < 1 {
			return true
		}
	}
	// Its spare copies may lie with any r of its neighbours.
	a := v.View.Hubs[id]
	if a == nil || v.View.Adopted(id) != nil {
		return false
	}
	late := roster.Without(a.Neighbours(), func(other ident.ID) bool { return v.Presence(other) < Late || v.IsGone(other) })
	return len(late) > 0 && len(late) >= a.Tolerate-1
}

// An Exposed is one of the hub's streams that it does not rely on.
type Exposed struct {
	Plan   *roster.Plan
	Phase  Phase
	Margin int // at this moment
	// Bytes are those of its readings that lie in no stream which is relied on.
	Bytes uint64
}

// batchBytes is about how much is queued at once, so that what is weaker can go first.
const batchBytes = 4 << 20

// NextToMove picks the streams to put again now, the weakest first. Tight says that the holders have no room
// for all of them. Then a plan is moved at a time, and its old parity freed before the next.
func (v *Verdicts) NextToMove(streams []Exposed, tight bool) (next []*roster.Plan) {
	freeing := slices.ContainsFunc(streams, func(e Exposed) bool { return e.Bytes == 0 && v.canBeFreed(e.Plan) })
	streams = slices.DeleteFunc(slices.Clone(streams), func(e Exposed) bool {
		// No old parity goes before a lost writer is adopted, so that has the first claim on the room.
		yields := e.Margin > 0 && !v.canBeFreed(e.Plan)
		return e.Bytes == 0 || tight && e.Phase < Draining && (freeing || yields)
	})
	slices.SortStableFunc(streams, func(a, b Exposed) int {
		if tight && (a.Phase >= Draining) != (b.Phase >= Draining) {
			return cmp.Compare(b.Phase, a.Phase) // the other writers are waiting for it
		}
		return cmp.Compare(a.Margin, b.Margin)
	})
	var bytes uint64
	for _, e := range streams {
		if len(next) > 0 && (tight || bytes >= batchBytes || e.Margin != streams[0].Margin) {
			break
		}
		next, bytes = append(next, e.Plan), bytes+e.Bytes
	}
	return next
}

// canBeFreed reports whether a plan's parity goes once the writers that are here have moved out of it.
func (v *Verdicts) canBeFreed(p *roster.Plan) bool {
	stranded := func(id ident.ID) bool { return v.Presence(id) != Here && v.Needs(p, id) }
	return v.View.AllCan(roster.Move) && !slices.ContainsFunc(p.Writers(), stranded)
}
