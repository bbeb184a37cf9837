package source

import (
	"maps"
	"slices"

	"meshnode/internal/segment"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

// deletable reports whether no parity that anyone needs covers the stream: its
// plan has expired, and each holder has dropped it or is lost and healed.
func (s *Source) deletable(st *stream) bool {
	if !st.expired || st.Length == 0 {
		return false
	}
	if s.releasedEarly(st) {
		return false
	}
	for id := range st.shares {
		if !s.around.Reachable.Has(id) {
			if !s.around.View.Healed(id) {
				return false
			}
		} else if p := s.peers[id]; !p.known || p.tallies[st.Plan] != (wire.Tally{}) {
			return false
		}
	}
	return true
}

// Expire deletes the streams that have expired, and the segments that lie in
// no other. It reports whether there were any. It must not run beside Adopt,
// PutAgain or Restore.
func (s *Source) Expire() (bool, error) {
	s.mu.Lock()
	all := slices.Collect(maps.Values(s.streams))
	doomed := slices.DeleteFunc(slices.Clone(all), func(st *stream) bool { return !s.deletable(st) })
	aged := slices.DeleteFunc(slices.Clone(doomed), func(st *stream) bool { return !s.aged(st) })
	pending, keep := s.pending(), s.pending()
	s.mu.Unlock()
	if len(doomed) == 0 {
		return false, nil
	}
	gone, old := span.Set{}, span.Set{}
	for _, st := range all {
		_, set, whole := s.segmentsIn(st)
		if slices.Contains(aged, st) {
			old = old.Union(set)
		}
		if slices.Contains(doomed, st) {
			gone = gone.Union(set)
			continue
		}
		if keep = keep.Union(set); !whole {
			// Until it is mended, nobody can tell what that stream needs.
			s.mu.Lock()
			defer s.mu.Unlock()
			st.broken = true
			return false, nil
		}
	}
	if err := s.noteOutlived(old.Minus(pending)); err != nil {
		return false, err
	}
	for gone = gone.Minus(keep); len(gone) > 0; {
		passed, err := s.deleteSome(gone)
		if err != nil {
			return true, err
		}
		gone = gone.Minus(passed)
	}
	for _, st := range doomed {
		if err := s.Store.DeleteAll(placePrefix(st)); err != nil {
			return true, err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	var c change
	for _, st := range doomed {
		s.editStream(&c, st)
		st.Length, st.Mark, st.Queued = 0, 0, 0
	}
	return true, s.commit(&c)
}

func (s *Source) noteOutlived(set span.Set) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	var c change
	for series, r := range set {
		s.editSeries(&c, series, func(rec *seriesRecord) { rec.Outlived = rec.Outlived.Union(r) })
	}
	return s.commit(&c)
}

// Reprieve protects again what has outlived a shorter retention and is still there.
func (s *Source) Reprieve() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for series, r := range s.outlived.Clone() {
		s.soil()
		s.editSeries(new(change), series, func(rec *seriesRecord) {
			rec.Again, rec.Outlived = rec.Again.Union(r.Intersect(rec.Have)), nil
		})
	}
	_ = s.commit(new(change)) // on a full disk it goes with the first commit that fits
}

func (s *Source) deleteSome(set span.Set) (span.Set, error) {
	var c change
	freed, fits := map[span.Series]uint64{}, store.Budget(fullChange)
	passed, lacking := s.shelf.Each(set, func(seg segment.Segment) bool {
		if !fits(seg) {
			return false
		}
		sp := store.SpanOf(seg)
		s.shelf.Delete(&c.Batch, sp)
		freed[sp.Series] += uint64(len(seg.Bytes()))
		return true
	})
	for _, sp := range lacking.Spans() {
		s.shelf.Delete(&c.Batch, sp)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for series, r := range passed {
		s.editSeries(&c, series, func(rec *seriesRecord) {
			rec.Have, rec.Bytes = rec.Have.Minus(r), rec.Bytes-min(rec.Bytes, freed[series])
			if series.Hub != s.self {
				rec.Outlived = rec.Outlived.Minus(r)
			}
		})
	}
	s.damaged = s.damaged.Minus(passed)
	return passed, s.commit(&c)
}
