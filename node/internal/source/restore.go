package source

import (
	"slices"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/stripe"
)

// A Want is a stream that has to be rebuilt from its holders, in part.
type Want struct {
	Plan *roster.Plan
	// Broken are the damaged runs of whole segments below the mark.
	Broken span.Ranges
	// Forgotten says that holders have more than Mark.
	Forgotten bool
	Mark      uint64
	// Adopted is set if the forgotten part cannot be solved, but its segments have come back from an adopter.
	Adopted bool

	lengths map[ident.ID]uint64 // of the holders, when the want was made
}

// Wanting reports whether anything has to be rebuilt.
func (s *Source) Wanting() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.wanting()) > 0 || len(s.damaged) > 0
}

func (s *Source) wanting() (streams []*stream) {
	for _, st := range s.streams {
		if (st.wanting || st.broken) && !st.expired {
			streams = append(streams, st)
		}
	}
	// Newest first: it has the latest readings, and may cover the others.
	slices.SortFunc(streams, func(a, b *stream) int { return roster.ComparePlans(b.plan, a.plan) })
	return streams
}

// Wants lists what has to be rebuilt.
func (s *Source) Wants() (wants []Want) {
	s.mu.Lock()
	streams := s.wanting()
	s.mu.Unlock()
	for _, st := range streams {
		s.mu.Lock()
		w := Want{Plan: st.plan, Forgotten: st.wanting, Mark: st.Mark, lengths: map[ident.ID]uint64{}}
		for id := range st.shares {
			w.lengths[id] = s.peer(id).tallies[st.Plan].Received
		}
		broken := st.broken
		s.mu.Unlock()
		if broken {
			w.Broken = s.checkStream(st, w.Mark)
		}
		wants = append(wants, w)
	}
	return wants
}

// checkStream finds the runs below the mark that cannot be read, going by the
// segments that are known to be damaged.
func (s *Source) checkStream(st *stream, mark uint64) span.Ranges {
	damaged := s.Damaged()
	var broken span.Ranges
	gaps := s.eachPlace(st, span.Range{To: mark}, func(pl place) bool {
		if damaged.Has(pl.Segment) {
			broken = broken.Union(span.Ranges{pl.Range})
		}
		return true
	})
	broken = broken.Union(gaps)
	s.mu.Lock()
	defer s.mu.Unlock()
	st.broken, st.lostPlaces = len(broken) > 0 && !st.expired, len(gaps)
	return broken
}

// A Found is a genuine segment, and where it lies in a stream.
type Found struct {
	Offset  uint64
	Segment segment.Segment
}

// Restore puts rebuilt segments back in a stream, in order. Those beyond the
// mark that holders know were never folded, and are protected afresh instead.
func (s *Source) Restore(w Want, holdersMark uint64, found []Found) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.dispatch()
	st := s.streams[w.Plan.Name]
	if st == nil {
		return nil
	}
	var c change
	if w.Forgotten && st.Length > st.Mark {
		// These places may not be what the holders have.
		s.editStream(&c, st)
		st.Length = st.Mark
		s.Store.Scan(placePrefix(st), placeKey(st, st.Mark+1), func(key, _ []byte) bool {
			c.Delete(key)
			return true
		})
	}
	var last place
	for _, f := range found {
		frame := stripe.Frame(f.Segment.Bytes())
		end, sp := f.Offset+uint64(len(frame)), store.SpanOf(f.Segment)
		extends := w.Forgotten && f.Offset == st.Mark && end <= holdersMark
		if end > st.Mark && !extends {
			// One that the hub has may have been put here again, and its old stream covered.
			need := needsProtection
			if !st.requeued.Has(sp) {
				if s.have.Has(sp) {
					need = needsPuttingAgain
				}
				st.requeued.Add(sp)
				c.undo = append(c.undo, func() { st.requeued.Remove(sp) })
			}
			s.shelve(&c, f.Segment, need)
			st.waitFor = st.waitFor.Union(span.SetOf(sp))
		} else {
			s.shelve(&c, f.Segment, needsNothing)
			if last.To != f.Offset {
				last.Hash, _ = s.hashAt(st, f.Offset)
			}
			last = s.putPlace(&c, st, f.Offset, last.Hash, sp, frame)
		}
		if extends {
			s.editStream(&c, st)
			st.Mark, st.Length = end, end
		}
		if c.size >= fullChange {
			if err := s.commit(&c); err != nil {
				return err
			}
		}
	}
	return s.commit(&c)
}

// Restored ends work on a want. Searched says which holders' bytes were all
// looked through; it is nil if the forgotten part could not be solved.
func (s *Source) Restored(w Want, searched func(ident.ID) bool) {
	s.mu.Lock()
	st := s.streams[w.Plan.Name]
	s.mu.Unlock()
	if st == nil {
		return
	}
	if len(w.Broken) > 0 {
		s.checkStream(st, w.Mark)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if st.adopted = w.Adopted; !w.Forgotten || searched == nil {
		return
	}
	for id, length := range w.lengths {
		if searched(id) {
			st.examined[id] = length
		}
	}
	st.wanting = false
	s.meetHolders(st)
	s.finalise(st)
}

// Forgotten returns the segments of a set that the hub neither has nor has let expire.
func (s *Source) Forgotten(set span.Set) span.Set {
	s.mu.Lock()
	defer s.mu.Unlock()
	return set.Minus(s.have, s.outlived)
}

// Damaged returns the segments that are known to be missing from the shelf.
func (s *Source) Damaged() span.Set {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.damaged.Clone()
}

// WriteOff forgets the damaged segments that were never protected, and returns
// how many readings that is. It is for after every hub has been asked in vain.
func (s *Source) WriteOff() (uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var c change
	lost := s.damaged.Intersect(s.fresh).Minus(s.spared, s.flight)
	for series, r := range lost {
		s.editSeries(&c, series, func(rec *seriesRecord) {
			rec.Have, rec.Fresh, rec.Again = rec.Have.Minus(r), rec.Fresh.Minus(r), rec.Again.Minus(r)
		})
	}
	if err := s.commit(&c); err != nil {
		return 0, err
	}
	s.damaged, s.writtenOff = s.damaged.Minus(lost), s.writtenOff.Union(lost)
	return lost.Size(), nil
}

// Scrub checks every segment and place, calling pause with the bytes read so
// that a background scrub can go slowly. It returns how many segments it
// checked and how many faults it found; the wants then say what to mend.
func (s *Source) Scrub(pause func(bytes int) error) (checked int64, faults int, err error) {
	have, _ := s.Contents()
	_, lacking := s.shelf.Each(have, func(seg segment.Segment) bool {
		checked++
		if seg.Verify() != nil {
			s.mu.Lock()
			s.noteDamage(span.SetOf(store.SpanOf(seg)))
			s.mu.Unlock()
		}
		err = pause(len(seg.Bytes()))
		return err == nil
	})
	s.mu.Lock()
	s.noteDamage(lacking)
	marks := map[*stream]uint64{}
	for _, st := range s.streams {
		if st.Mark > 0 && !st.expired {
			marks[st] = st.Mark
		}
	}
	s.mu.Unlock()
	if err != nil {
		return checked, 0, err
	}
	for st, mark := range marks {
		s.checkStream(st, mark)
	}
	return checked, s.Faults(), nil
}

// Faults counts the runs of segments and of places that are known to be damaged.
func (s *Source) Faults() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := len(s.damaged.Spans())
	for _, st := range s.streams {
		n += st.lostPlaces
	}
	return n
}
