package source

import (
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

// One rule does for healing, retiring and expiry alike: every reading that is
// still wanted must lie in a stream that the hub relies on. One that does not is
// put again, and a stream whose readings all lie in others is covered or released.

// A standing is what the roster says of a stream.
type standing struct {
	cover    roster.End // the hub's own
	adopted  bool       // another hub has covered it
	released bool
	draining bool // its writers are moving out of it
	aged     bool
	ending   bool // no writer needs its plan any longer
}

func (s *Source) takeStanding() {
	v, aged := s.around.View, s.around.Aged(s.self)
	own, others := v.Covered(s.self, s.isOwn), v.Covered(s.self, func(id ident.ID) bool { return id != s.self })
	var draining span.Ranges
	for _, st := range s.streams {
		p := st.plan
		st.standing = standing{cover: own[st.Plan], released: v.Released(p, s.self), aged: p.Generation < aged}
		_, st.adopted = others[st.Plan]
		st.ending = st.released && v.Ending(p, s.around.Reachable)
		// Hubs that took this one for dead may have dropped the plan without it.
		deserted := st.adopted && len(p.Writers()) > 1 && !slices.ContainsFunc(p.Writers(), func(id ident.ID) bool {
			return id != s.self && !v.Released(p, id) && !v.Gone(id, s.around.Reachable)
		}) && slices.ContainsFunc(p.Writers(), func(id ident.ID) bool { return v.Released(p, id) })
		if deserted || v.Draining(p, s.around.Cell) {
			draining = draining.Union(span.Of(p.Generation, p.Generation+1))
		}
	}
	// Generations are released, not plans.
	for _, st := range s.streams {
		st.draining = draining.Has(st.plan.Generation)
	}
}

func (st *stream) leaving() bool { return st.released || st.draining || st.aged }

// lastingMargin is a stream's margin after the losses that are taken to be for good.
func (s *Source) lastingMargin(st *stream) int {
	return s.lasting.Lasting(st.plan, st.me, func(id ident.ID) bool {
		// Hubs that took this one for dead may have deleted what its parity needs.
		return s.around.Overdue(st.plan, id) || st.adopted && s.around.View.Released(st.plan, id)
	})
}

// attainable is the margin that readings get when they are put again.
func (s *Source) attainable() int {
	if s.open == nil {
		return s.Tolerate
	}
	return s.open.tolerates
}

// reliesOn leaves out a covered stream even if it is sound again, or two streams
// could each be the excuse for the other.
func (s *Source) reliesOn(st *stream) bool {
	return !st.leaving() && st.cover.Offset == 0 && (st == s.open || s.lastingMargin(st) >= s.attainable())
}

// relied returns the segments of each stream that the hub relies on.
func (s *Source) relied() (sets []span.Set) {
	for _, st := range s.streams {
		if st.Mark > 0 && s.reliesOn(st) {
			sets = append(sets, st.Held)
		}
	}
	return sets
}

// soundAt returns those that would survive so many losses at this very moment.
func (s *Source) soundAt(margin int) span.Set {
	set := span.Set{}
	for _, st := range s.streams {
		if st.Mark > 0 && s.reliesOn(st) && s.isSound(st, margin) {
			set.Include(st.Held)
		}
	}
	return set
}

func (s *Source) isSound(st *stream, margin int) bool {
	return s.holdersKnown(st) && min(s.streamMargin(st), s.lastingMargin(st)) >= margin
}

// needs returns the wanted segments that may lie in a stream. The set must not be changed.
func (s *Source) needs(st *stream) span.Set {
	if st.partial || st.wanting {
		return s.have.Minus(s.fresh, s.outlived)
	}
	if len(s.outlived) == 0 {
		return st.Held
	}
	return st.Held.Minus(s.outlived)
}

// queueExposed has all that lies in no reliable stream put again. That includes
// streams whose holders are all alive but share parity with a lost hub, so
// nothing ever needs a lost hub's streams once it is healed.
func (s *Source) queueExposed() {
	if !s.usable || len(s.have) == 0 {
		return
	}
	exposed := s.have.Minus(append(s.relied(), s.fresh, s.again, s.outlived)...)
	if len(exposed) > 0 {
		s.editAll(exposed, func(rec *seriesRecord, r span.Ranges) { rec.Again = rec.Again.Union(r) })
		s.Log.Info("putting readings under the current plan again", "readings", exposed.Size())
	}
}

// Coverable returns the ends of the streams that no collector needs any
// longer, for the hub to sign.
func (s *Source) Coverable() []roster.End {
	ends := s.coverable()
	if len(ends) == 0 || !s.durable() {
		return nil
	}
	return ends[:min(len(ends), roster.MaxEnds)]
}

func (s *Source) coverable() (ends []roster.End) {
	for _, st := range s.streams {
		if !st.Closed || st.released || st.cover.Offset >= st.Mark && (st.cover.Final || st.wanting) || !st.waitFor.Within(s.damaged) {
			continue
		}
		if st.Mark == 0 {
			// Even an empty stream needs covering, or once its holders are lost
			// nobody could tell that it was empty.
			if s.lastingMargin(st) >= s.Tolerate || !s.holdersAccounted(st) {
				continue
			}
		} else {
			if s.open == nil || st.cover.Offset == 0 && s.lastingMargin(st) >= s.attainable() || !s.catalogued() {
				continue
			}
			if !s.needs(st).Within(s.relied()...) {
				continue
			}
		}
		// A disk that has gone back in time may have less than it once covered.
		ends = append(ends, roster.End{Plan: st.Plan, Offset: max(st.Mark, st.cover.Offset), Final: !st.wanting})
	}
	return ends
}

func (s *Source) holdersAccounted(st *stream) bool {
	return !slices.ContainsFunc(st.holders, func(h holder) bool { return !h.heard && !s.around.Overdue(st.plan, h.id) })
}

// short reports whether the hub needs more neighbours than it can plan with now, and
// has some that may yet return or have room.
func (s *Source) short() bool {
	v, attainable := s.around.View, s.attainable()
	return attainable < s.Tolerate && (slices.ContainsFunc(s.around.Away, func(id ident.ID) bool { return slices.Contains(v.Neighbours(id), s.self) }) ||
		attainable < len(roster.Without(v.Neighbours(s.self), func(id ident.ID) bool { return v.Retired(id) || v.Gone(id, s.around.Reachable) })))
}

// dueMargin is what a stream's readings must have elsewhere before it may go. A hub
// that is short of links only until a neighbour returns does not settle for less than it had.
func (s *Source) dueMargin(st *stream) int {
	if s.attainable() < st.tolerates && s.short() {
		return st.tolerates
	}
	return max(s.attainable(), s.lastingMargin(st))
}

// beyondMark returns the wanted segments after a stream's mark. They may have been
// protected there, by a later mark that a crash has taken.
func (s *Source) beyondMark(st *stream) span.Set {
	set := span.Set{}
	s.eachPlace(st, span.Range{From: st.Mark, To: st.Length}, func(pl place) bool {
		set.Add(pl.Segment)
		return true
	})
	return set.Intersect(s.have).Minus(s.outlived, s.damaged)
}

// A Release is what the hub may announce that it needs no longer.
type Release struct {
	Floor uint64
	Moved span.Ranges
}

// Releasable returns what there is to release beyond what is announced. Others
// delete parity on that word, so it rests only on streams that are sound now,
// and no weaker than the ones that they replace.
func (s *Source) Releasable(floor uint64) (out Release) {
	if !s.catalogued() {
		return Release{}
	}
	out.Floor = s.around.Aged(s.self)
	var held span.Ranges
	moved := false // what has merely expired rests on no mark
	sound := map[int]span.Set{}
	for _, st := range s.streams {
		if st.released || !st.leaving() {
			continue
		}
		needs, margin := s.needs(st).Union(s.beyondMark(st)), s.dueMargin(st)
		if len(needs) > 0 && sound[margin] == nil {
			sound[margin] = s.soundAt(margin)
		}
		generation, replaced := span.Of(st.plan.Generation, st.plan.Generation+1), needs.Within(sound[margin])
		switch {
		case st.aged && replaced:
			moved = moved || len(needs) > 0
		case st.aged:
			out.Floor = min(out.Floor, st.plan.Generation)
		case replaced && st.Closed && len(st.waitFor) == 0 && (!st.wanting || st.takenBack || st.isMadeUpFor() && len(s.lacking()) == 0) && s.holdersAccounted(st):
			out.Moved = out.Moved.Union(generation)
		default:
			held = held.Union(generation)
		}
	}
	out.Moved = out.Moved.Minus(held)
	if !s.mayMove() {
		out.Moved = nil
	}
	if out.Floor <= floor && len(out.Moved) == 0 || (moved || len(out.Moved) > 0) && !s.durable() {
		return Release{}
	}
	return out
}

// mayMove is false while a hub of level 1 would go on counting on what is
// dropped, and while this one has yet to learn what its disk forgot.
func (s *Source) mayMove() bool {
	own := s.around.View.Hubs[s.self]
	return len(s.around.View.Holdouts) == 0 && own != nil && len(own.Owed) == 0
}

// Reclaimable reports whether the hub should void its covers: it was adopted
// and has all in hand again, or a covered stream is as good as new because a lost
// hub is back. It returns the ends that are to be signed anew.
func (s *Source) Reclaimable() (ends []roster.End, ok bool) {
	v := s.around.View
	if len(v.Covers[s.self]) == 0 || !s.usable || !s.mayMove() {
		return nil, false
	}
	adopted := slices.ContainsFunc(v.Covers[s.self], func(c *roster.Cover) bool { return c.By != s.self })
	for _, st := range s.streams {
		switch {
		case st.released:
		case adopted && (st.draining || st.wanting && !st.isCoveredWhole()):
			return nil, false
		case st.cover.Offset > 0 && !st.leaving() && s.isSound(st, s.attainable()):
			ok = true
		case st.cover != roster.End{}:
			ends = append(ends, st.cover)
		}
	}
	return ends, (ok || adopted) && len(ends) <= roster.MaxEnds && s.State().Sound
}
