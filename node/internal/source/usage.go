package source

import (
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/span"
	"meshnode/node/internal/wire"
)

// Moving reports whether segments are on their way from one stream to another.
func (s *Source) Moving() bool { return s.usable && s.State().Healing }

// Usage says what each stream takes, and what it would cost to move out of it.
// The readings of some origins are about to be given back, and would be moved in vain.
func (s *Source) Usage(strays []ident.ID) (uses []wire.Use) {
	earlier := span.Set{}
	var others []*stream
	use := func(st *stream) {
		sole := s.needs(st).Minus(earlier)
		earlier.Include(sole)
		uses = append(uses, wire.Use{
			Plan: st.Plan, Length: st.Mark, Sole: s.share(st, sole), Dead: s.share(st, st.Held.Intersect(s.outlived)),
			Pinned: len(sole) > 0 && !s.usable || st.wanting && !st.takenBack && !st.isMadeUpFor() && st.Phase < policy.Released || len(sole.Intersect(s.damaged)) > 0 ||
				slices.ContainsFunc(sole.Hubs(), func(id ident.ID) bool { return slices.Contains(strays, id) }) ||
				len(s.needs(st)) > 0 && s.dueMargin(st) > s.attainable(),
		})
	}
	for _, st := range s.streams {
		if s.reliesOn(st) {
			use(st)
		} else {
			others = append(others, st)
		}
	}
	for _, st := range others {
		use(st)
	}
	return uses
}

// share estimates the bytes that some of a stream's segments take in it.
func (s *Source) share(st *stream, set span.Set) uint64 {
	once := st.Mark - st.Repeated
	if st.Held.Within(set) {
		return once
	}
	return min(once, uint64(float64(once)*float64(s.weigh(set))/float64(max(s.weigh(st.Held), 1))))
}

// weigh estimates the bytes of some of the hub's segments.
func (s *Source) weigh(set span.Set) (bytes uint64) {
	for series, r := range set.Intersect(s.have) {
		bytes += uint64(float64(s.bytes[series]) * (float64(r.Size()) / float64(s.have[series].Size())))
	}
	return bytes
}
