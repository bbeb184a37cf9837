package source

import (
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

// lastingMargin is a stream's margin after the losses that are taken to be for good.
func (s *Source) lastingMargin(st *stream) int {
	v := s.around.View
	// Hubs that took this one for dead may have deleted what its parity needs.
	_, adopted := v.Covered(s.self, func(id ident.ID) bool { return id != s.self })[st.Plan]
	return s.lasting.Of(st.plan, st.me, func(id ident.ID) bool {
		return s.around.Overdue(st.plan, id) || adopted && v.Released(st.plan, id)
	})
}

// uncovered lists the closed streams that a collector would still need.
func (s *Source) uncovered() (streams []*stream) {
	covered := s.around.View.Covered(s.self, s.isOwn)
	for _, st := range s.streams {
		end := covered[st.Plan]
		if st.Closed && !s.around.View.Released(st.plan, s.self) && (end.Offset < st.Mark || !end.Final && !st.wanting) {
			streams = append(streams, st)
		}
	}
	slices.SortFunc(streams, func(a, b *stream) int { return roster.ComparePlans(a.plan, b.plan) })
	return streams
}

// degraded lists the streams whose segments would be safer under the current plan.
func (s *Source) degraded() []*stream {
	if s.open == nil {
		return nil
	}
	streams := slices.DeleteFunc(s.uncovered(), func(st *stream) bool {
		return st.Queued >= st.Mark || s.lastingMargin(st) >= s.open.tolerates
	})
	for _, st := range s.streams {
		if s.releasedEarly(st) {
			streams = append(streams, st)
		}
	}
	return streams
}

// releasedEarly reports whether a stream that is about to go may have readings
// that are not old enough, and has yet to be put again.
func (s *Source) releasedEarly(st *stream) bool {
	return st.Queued < st.Mark && !s.aged(st) && s.around.View.Released(st.plan, s.self)
}

func (s *Source) aged(st *stream) bool { return st.plan.Generation < s.around.Aged }

// PutAgain queues the segments of degraded streams. That includes streams
// whose holders are all alive but share parity with a lost hub, so nothing
// ever needs a lost hub's streams once it is healed.
func (s *Source) PutAgain() error {
	s.mu.Lock()
	streams := s.degraded()
	if !s.usable {
		streams = nil
	}
	s.mu.Unlock()
	for _, st := range streams {
		mark, set, whole := s.segmentsIn(st)
		s.mu.Lock()
		if !whole {
			set = s.have
		}
		var c change
		for series, r := range set.Intersect(s.have).Minus(s.outlived) {
			s.editSeries(&c, series, func(rec *seriesRecord) { rec.Again = rec.Again.Union(r) })
		}
		s.editStream(&c, st)
		st.Queued = mark
		err := s.commit(&c)
		s.noteDamage(set.Intersect(s.damaged)) // which holds up its cover
		s.dispatch()
		s.mu.Unlock()
		if err != nil {
			return err
		}
		s.Log.Info("putting readings under the current plan again", "from", st.plan.Name.String(), "readings", set.Size())
	}
	return nil
}

// segmentsIn lists a stream's segments, and says whether it found them all.
// It takes the lock only briefly, as a stream may have a million.
func (s *Source) segmentsIn(st *stream) (length uint64, set span.Set, whole bool) {
	s.mu.Lock()
	length = st.end()
	s.mu.Unlock()
	set = span.Set{}
	gaps := s.eachPlace(st, span.Range{To: length}, func(pl place) bool {
		set.Add(pl.Segment)
		return true
	})
	return length, set, len(gaps) == 0
}

// Coverable returns the ends of the streams that no collector needs any
// longer, for the hub to sign.
func (s *Source) Coverable() []roster.End {
	s.mu.Lock()
	defer s.mu.Unlock()
	ends := s.coverable()
	if len(ends) == 0 || s.commit(new(change)) != nil {
		return nil
	}
	return ends[:min(len(ends), roster.MaxEnds)]
}

func (s *Source) coverable() (ends []roster.End) {
	for _, st := range s.uncovered() {
		// A damaged segment holds up only the stream that it lies in. Lost
		// places hold up none, since then every segment is put again.
		damaged := st.broken && len(s.damaged) > 0
		if len(st.waitFor.Minus(s.damaged)) > 0 || st.Queued < st.Mark || st.Mark > 0 && (damaged || len(s.again.Minus(s.damaged)) > 0) {
			continue
		}
		// Even an empty stream needs covering, or once its holders are lost
		// nobody could tell that it was empty.
		if st.Mark == 0 && (s.lastingMargin(st) >= s.Tolerate || !s.holdersAccounted(st)) {
			continue
		}
		ends = append(ends, roster.End{Plan: st.Plan, Offset: st.Mark, Final: !st.wanting})
	}
	return ends
}

func (s *Source) holdersAccounted(st *stream) bool {
	for id := range st.shares {
		if !s.peers[id].heard && !s.around.Overdue(st.plan, id) {
			return false
		}
	}
	return true
}

// AdoptedAreSafe reports whether all that was adopted is durably below a mark.
func (s *Source) AdoptedAreSafe() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.again.Minus(s.damaged.Where(s.isOwn))) == 0 && s.commit(new(change)) == nil
}
