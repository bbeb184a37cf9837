package source

import (
	"slices"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/policy"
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
	// Solved is set once the forgotten part is, or else TakenBack if its segments have come back from an adopter.
	Solved, TakenBack bool

	lengths map[*peer]uint64 // of the holders, when the want was made
}

// Wanting reports whether anything has to be rebuilt.
func (s *Source) Wanting() bool {
	return len(s.wanting()) > 0 || len(s.damaged) > 0
}

func (s *Source) wanting() (streams []*stream) {
	// Newest first: it has the latest readings, and may cover the others.
	for _, st := range slices.Backward(s.streams) {
		if (st.wanting || st.broken) && st.Phase < policy.Ending {
			streams = append(streams, st)
		}
	}
	return streams
}

// Wants lists what has to be rebuilt.
func (s *Source) Wants() (wants []Want) {
	for _, st := range s.wanting() {
		w := Want{Plan: st.plan, Forgotten: st.wanting, Mark: st.Mark, lengths: map[*peer]uint64{}}
		for _, h := range st.holders {
			w.lengths[h.peer] = h.tallies[st.Plan].Received
		}
		if st.broken {
			w.Broken = s.checkStream(st)
		}
		wants = append(wants, w)
	}
	return wants
}

// checkStream finds the runs below the mark that cannot be read, going by the
// segments that are known to be damaged.
func (s *Source) checkStream(st *stream) (broken span.Ranges) {
	gaps := s.eachPlace(st, span.Range{To: st.Mark}, func(pl place) bool {
		if s.damaged.Has(pl.Segment) {
			broken = broken.Union(span.Ranges{pl.Range})
		}
		return true
	})
	broken = broken.Union(gaps)
	st.broken, st.lostPlaces = len(broken) > 0 && st.Phase < policy.Ending, len(gaps)
	if st.partial && len(gaps) == 0 {
		st.catalogue = catalogue{Held: span.Set{}}
	}
	s.stir()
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
	st := s.stream(w.Plan.Name)
	if err := s.Store.Room(); err != nil || st == nil || st.Phase >= policy.Ending {
		return err
	}
	var b store.Batch
	if w.Forgotten && st.Length > st.Mark {
		// These places may not be what the holders have.
		s.touchStream(st)
		st.Length = st.Mark
		s.Store.Scan(placePrefix(st), placeKey(st, st.Mark+1), func(key, _ []byte) bool {
			b.Delete(key)
			return true
		})
	}
	var last place
	for _, f := range found {
		frame := stripe.Frame(f.Segment.Bytes())
		end, sp := f.Offset+uint64(len(frame)), store.SpanOf(f.Segment)
		extends := w.Forgotten && f.Offset == st.Mark && end <= holdersMark
		// An adopted one that the disk knows as given back has been adopted again since.
		if w.Forgotten && end > st.Mark && sp.Hub != s.self && s.outlived.Has(sp) && !st.requeued.Has(sp) {
			s.shelve(&b, f.Segment, needsPuttingAgain)
			st.requeued.Add(sp)
		}
		if end > st.Mark && !extends {
			// One that the hub has may have been put here again, and its old stream covered.
			need := needsProtection
			if !st.requeued.Has(sp) {
				if s.have.Has(sp) {
					need = needsPuttingAgain
				}
				st.requeued.Add(sp)
			}
			s.shelve(&b, f.Segment, need)
			st.waitFor = st.waitFor.Union(span.SetOf(sp))
		} else {
			s.shelve(&b, f.Segment, needsNothing)
			if last.To != f.Offset {
				last.Hash, _ = s.hashAt(st, f.Offset)
			}
			last = s.putPlace(&b, st, f.Offset, last.Hash, sp, frame)
		}
		if extends {
			s.touchStream(st)
			st.Mark, st.Length = end, end
		}
		s.commitIfFull(&b)
	}
	s.commit(&b)
	return nil
}

// Restored ends work on a want. Searched says which holders' bytes were all
// looked through; it is nil if the search was cut short.
func (s *Source) Restored(w Want, searched func(ident.ID) bool) {
	st := s.stream(w.Plan.Name)
	if st == nil {
		return
	}
	if len(w.Broken) > 0 {
		s.checkStream(st)
	}
	s.stir()
	st.takenBack = w.TakenBack
	if !w.Forgotten || searched == nil {
		return
	}
	for p, length := range w.lengths {
		if searched(p.id) {
			st.examined[p] = length
		} else if w.Solved && !s.around.Reachable.Has(p.id) && s.around.PartIsLost(st.plan, p.id) {
			// What it had is lost with it. Should it return, it is asked and judged anew.
			p.known, p.heard = false, false
			delete(p.tallies, st.Plan)
		}
	}
	if w.Solved {
		st.wanting = false
		s.judgeAll(st)
		s.finalise(st)
	}
}

// Forgotten returns the segments of a set that the hub neither has nor has let expire.
func (s *Source) Forgotten(set span.Set) span.Set {
	return set.Minus(s.have, s.outlived)
}

// Known returns the segments that the hub has, or has let go.
func (s *Source) Known() span.Set { return s.have.Union(s.outlived) }

// Damaged returns the segments that are known to be missing from the shelf.
func (s *Source) Damaged() span.Set {
	return s.damaged.Clone()
}

// WriteOff forgets the damaged segments that were never protected, and returns
// how many readings that is. It is for after every hub has been asked in vain.
func (s *Source) WriteOff() uint64 {
	lost := s.damaged.Intersect(s.fresh).Minus(s.spared, s.flight)
	for series, r := range lost {
		s.editSeries(series, func(rec *seriesRecord) {
			rec.Have, rec.Fresh, rec.Again = rec.Have.Minus(r), rec.Fresh.Minus(r), rec.Again.Minus(r)
		})
	}
	s.Flush()
	s.damaged, s.writtenOff = s.damaged.Minus(lost), s.writtenOff.Union(lost)
	return lost.Size()
}

// Shelved returns every segment that should be on the shelf, let go or not.
func (s *Source) Shelved() span.Set { return s.have.Clone() }

// CheckPlaces reads a hub's places under a plan from an offset on, as many as
// one event should. It returns where to go on, or false at the end.
func (s *Source) CheckPlaces(plan roster.Name, from uint64) (next uint64, more bool) {
	st, left := s.stream(plan), catalogueStep
	if st == nil || st.Phase >= policy.Ending {
		return 0, false
	}
	gaps := s.eachPlace(st, span.Range{From: from, To: st.Mark}, func(pl place) bool {
		next, left = pl.To, left-1
		return left > 0
	})
	if len(gaps) > 0 {
		s.checkStream(st)
		return 0, false
	}
	return next, left == 0
}

// Faults counts the runs of segments and of places that are known to be damaged.
func (s *Source) Faults() int {
	n := len(s.damaged.Spans())
	for _, st := range s.streams {
		n += st.lostPlaces
	}
	return n
}
