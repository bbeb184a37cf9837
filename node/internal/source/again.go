package source

import (
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

// One rule does for healing, retiring and expiry alike: every reading that is
// still wanted must lie in a stream that the hub relies on. One that does not is
// put again, and a stream whose readings all lie in others is covered or released.

func (s *Source) takeStanding() {
	plans := make([]*roster.Plan, len(s.streams))
	for i, st := range s.streams {
		plans[i] = st.plan
	}
	for i, standing := range s.around.Standings(plans, len(s.shortages()) > 0) {
		st := s.streams[i]
		if st.Standing = standing; st.Closed {
			st.Phase = max(st.Phase, policy.Closed)
		}
	}
}

// lastingMargin is a stream's margin after the losses that are taken to be for good.
func (s *Source) lastingMargin(st *stream) int {
	return s.lasting.Lasting(st.plan, st.me, func(id ident.ID) bool { return !s.around.CountsOn(st.plan, st.Standing, id) })
}

// attainable is the margin that readings get when they are put again.
func (s *Source) attainable() int {
	if s.open == nil {
		return s.Tolerate
	}
	return s.open.tolerates
}

func (s *Source) reliesOn(st *stream) bool {
	return st == s.open || st.ReliesOn(s.marginsOf(st), s.attainable())
}

func (s *Source) marginsOf(st *stream) policy.Margins {
	late := s.late.Of(st.plan, st.me, func(id ident.ID) bool { return s.around.PartIsLate(st.plan, id) })
	return policy.Margins{Lasting: s.lastingMargin(st), Late: late}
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

// Coverable returns the ends of the streams that no collector needs any longer, for the hub to
// sign once the marks that they rest on are durable.
func (s *Source) Coverable() (ends []roster.End, durable bool) {
	for _, st := range s.streams {
		if len(ends) < roster.MaxEnds && s.needsCover(st) {
			// A disk that has gone back in time may have less than it once covered.
			ends = append(ends, roster.End{Plan: st.Plan, Offset: max(st.Mark, st.Cover.Offset), Final: !st.wanting})
		}
	}
	return ends, s.IsDurable()
}

func (s *Source) needsCover(st *stream) bool {
	covered := st.Cover.Offset >= st.Mark && (st.Cover.Final || st.wanting)
	switch {
	case !st.Closed || st.Phase >= policy.Released || covered || !st.waitFor.Within(s.damaged):
		return false
	case st.Mark == 0: // or once its holders are lost nobody could tell that it was empty
		return s.lastingMargin(st) < s.Tolerate && s.holdersAccounted(st)
	case s.open == nil || !s.catalogued():
		return false
	}
	weakened := st.Cover.Offset > 0 || s.marginsOf(st).AreWeak(s.attainable())
	return weakened && s.needs(st).Within(s.relied()...)
}

func (s *Source) holdersAccounted(st *stream) bool {
	return !slices.ContainsFunc(st.holders, func(h holder) bool { return !h.heard && !s.around.PartIsLost(st.plan, h.id) })
}

// short reports whether the hub needs more neighbours than it can plan with now, and may yet have them.
func (s *Source) short() bool { return s.attainable() < s.Tolerate && s.around.IsShort(s.attainable()) }

// dueMargin is what a stream's readings must have elsewhere before it may go. A hub that is short of links only
// until a neighbour returns does not settle for less than r: spare copies may make up what a weak stream lacks.
func (s *Source) dueMargin(st *stream) int {
	if s.short() {
		return s.Tolerate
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
	// OnMarks says that it rests on readings having been put again, so the source must be durable first.
	OnMarks bool
}

// Releasable returns what the hub may announce that it needs no longer. Others delete parity on that word.
func (s *Source) Releasable() (out Release) {
	if !s.catalogued() {
		return Release{}
	}
	out.Floor = s.around.Floor(s.self)
	var held span.Ranges
	sound := map[int]span.Set{}
	for _, st := range s.streams {
		if st.Phase != policy.Draining && st.Phase != policy.Aged {
			continue
		}
		needs, margin := s.needs(st).Union(s.beyondMark(st)), s.dueMargin(st)
		if len(needs) > 0 && sound[margin] == nil {
			sound[margin] = s.soundAt(margin)
		}
		reliance := policy.Reliance{Phase: st.Phase, Replaced: needs.Within(sound[margin]), Accounted: s.isAccounted(st)}
		generation := span.Of(st.plan.Generation, st.plan.Generation+1)
		switch allowed, aged := s.around.MayDelete(reliance).Allowed, st.Phase == policy.Aged; {
		case allowed && aged:
			out.OnMarks = out.OnMarks || len(needs) > 0
		case aged:
			out.Floor = min(out.Floor, st.plan.Generation)
		case allowed:
			out.Moved = out.Moved.Union(generation)
		default:
			held = held.Union(generation)
		}
	}
	out.Moved = out.Moved.Minus(held)
	out.OnMarks = out.OnMarks || len(out.Moved) > 0
	return out
}

// isAccounted reports whether a stream's holders can have nothing that this hub still needs of them.
func (s *Source) isAccounted(st *stream) bool {
	remembered := !st.wanting || st.takenBack || st.isMadeUpFor() && len(s.lacking()) == 0
	return st.Closed && len(st.waitFor) == 0 && remembered && s.holdersAccounted(st)
}

// Reclaimable reports whether the hub should void its covers: it was adopted
// and has all in hand again, or a covered stream is as good as new because a lost
// hub is back. It returns the ends that are to be signed anew.
func (s *Source) Reclaimable() (ends []roster.End, ok bool) {
	v := s.around.View
	if len(v.Covers[s.self]) == 0 || !s.usable || !s.around.MayMove() {
		return nil, false
	}
	adopted := len(v.Keepers(s.self)) > 0
	for _, st := range s.streams {
		restsOnAdopter := st.Drained || st.wanting && !st.isCoveredWhole()
		switch {
		case st.Phase >= policy.Released:
		case adopted && restsOnAdopter:
			return nil, false
		case st.Phase == policy.Covered && s.isSound(st, s.attainable()):
			ok = true
		case st.Cover != roster.End{}:
			ends = append(ends, st.Cover)
		}
	}
	// A plan that went while the hub was away may yet turn up, with a holder that was away too.
	for _, end := range v.Covered(s.self, func(by ident.ID) bool { return by != s.self }) {
		if end.Offset > 0 && v.Plan(end.Plan) == nil {
			ends = append(ends, end)
		}
	}
	slices.SortFunc(ends, func(a, b roster.End) int { return roster.CompareNames(a.Plan, b.Plan) })
	return ends, (ok || adopted) && len(ends) <= roster.MaxEnds && s.State().Sound
}
