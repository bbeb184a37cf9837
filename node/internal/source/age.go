package source

import (
	"cmp"
	"math"
	"slices"

	"meshnode/internal/codec"
	"meshnode/internal/segment"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

const maxBirths = 256

// A reading is as old as the first stream that it lay in. Births remember that,
// oldest first, for streams that are gone, so that moved readings keep their age.
type births []birth

type birth struct {
	Generation uint64
	Set        span.Set
}

func (b *births) Code(c *codec.Coder) {
	codec.List(c, (*[]birth)(b), maxBirths, func(b *birth, c *codec.Coder) {
		c.Offset(&b.Generation)
		b.Set.Code(c)
	})
}

// with adds a birth, and keeps only the wanted readings, each once.
func (b births) with(added birth, wanted span.Set) (out births) {
	all := append(slices.Clone(b), added)
	slices.SortStableFunc(all, func(x, y birth) int { return cmp.Compare(x.Generation, y.Generation) })
	for _, next := range all {
		next.Set = next.Set.Intersect(wanted)
		if len(next.Set) > 0 {
			out, wanted = append(out, next), wanted.Minus(next.Set)
		}
	}
	if len(out) > maxBirths {
		// The smallest takes the next one's date, which only puts its expiry off.
		smallest := 0
		for i, next := range out[:maxBirths] {
			if next.Set.Size() < out[smallest].Set.Size() {
				smallest = i
			}
		}
		out[smallest+1].Set.Include(out[smallest].Set)
		out = slices.Delete(out, smallest, smallest+1)
	}
	return out
}

// Oldest returns the first generation that may have wanted readings of the hub's own, if it has any.
func (s *Source) Oldest() (generation uint64, stored bool) {
	own := s.have.Where(s.isOwn).Minus(s.outlived)
	generation = math.MaxUint64
	for _, b := range s.births {
		if b.Set.Shared(own) > 0 {
			generation = min(generation, b.Generation)
		}
	}
	for _, st := range s.streams {
		if st.Upto < st.Length || st.Held.Shared(own) > 0 {
			generation = min(generation, st.plan.Generation)
		}
	}
	return generation, len(own) > 0
}

// Births lists under which generations the hub's readings are known to have been there.
func (s *Source) Births() []policy.Birth {
	all := make([]policy.Birth, 0, len(s.births)+len(s.streams))
	for _, b := range s.births {
		all = append(all, policy.Birth(b))
	}
	for _, st := range s.streams {
		all = append(all, policy.Birth{Generation: st.plan.Generation, Set: st.Held})
	}
	return all
}

// Undated returns the readings that have no age, since they have been in no stream.
func (s *Source) Undated() span.Set {
	set := s.fresh
	for _, b := range s.births {
		set = set.Minus(b.Set)
	}
	return set
}

// Date has those age from a generation on. A hub that can be in no plan would otherwise keep them for ever.
func (s *Source) Date(generation uint64) {
	if set := s.Undated(); len(set) > 0 {
		var b store.Batch
		s.addBirth(&b, birth{generation, set})
		s.commit(&b)
	}
}

func (s *Source) addBirth(b *store.Batch, added birth) {
	s.births = s.births.with(added, s.have.Minus(s.outlived))
	b.SetIndex(store.Key(store.BirthIndex), &s.births)
}

// expire lets go of the readings that are past their own hub's --retain.
func (s *Source) expire() {
	if s.around.ShortestRetention() == 0 {
		return
	}
	for _, b := range s.Births() {
		for _, series := range b.Set.Series() {
			ruling := s.around.MayDelete(policy.Readings{Origin: series.Hub, Generation: b.Generation})
			if ruling.Allowed {
				s.outlive(span.Set{series: b.Set[series]}, ruling.Why)
			}
		}
	}
	for _, origin := range s.around.Origins {
		if ruling := s.around.MayDelete(policy.Dated{Origin: origin}); ruling.Allowed {
			s.outlive(ruling.Set.Intersect(s.have), ruling.Why)
		}
	}
}

func (s *Source) outlive(set span.Set, why string) {
	if set = set.Minus(s.outlived); len(set) > 0 {
		s.editGiven(set.Intersect(s.given), span.Ranges.Minus)
		s.letGo(set, why)
	}
}

// letGo stops protecting and serving readings. Their bytes stay for as long as
// any parity covers them.
func (s *Source) letGo(set span.Set, why string) {
	set = set.Minus(s.outlived)
	s.editAll(set, func(rec *seriesRecord, r span.Ranges) {
		rec.Outlived, rec.Fresh, rec.Again = rec.Outlived.Union(r), rec.Fresh.Minus(r), rec.Again.Minus(r)
	})
	if len(set) > 0 {
		s.spared = s.spared.Minus(set)
		s.stir()
		s.Log.Debug("readings are let go", "readings", set.Size(), "why", why)
	}
}

// Reprieve protects again what has outlived a shorter retention and is still there.
func (s *Source) Reprieve() {
	s.editAll(s.outlived.Intersect(s.have), func(rec *seriesRecord, r span.Ranges) { rec.Outlived = rec.Outlived.Minus(r) })
	s.Flush()
}

func (s *Source) mayDelete(st *stream) policy.Ruling {
	thing := policy.Stream{Plan: st.plan, Phase: st.Phase}
	for _, h := range st.holders {
		dropped := h.known && h.tallies[st.Plan] == wire.Tally{}
		thing.Holders = append(thing.Holders, policy.Holder{ID: h.id, Dropped: dropped})
	}
	return s.around.MayDelete(thing)
}

func (st *stream) hasExpired() bool { return st.Phase == policy.Expired && st.Length > 0 }

// awaitDrops has the holders of expired streams asked whether they have dropped them.
func (s *Source) awaitDrops() {
	for _, st := range s.streams {
		if !st.hasExpired() {
			continue
		}
		for _, h := range st.holders {
			if h.tallies[st.Plan] != (wire.Tally{}) {
				h.awaited = true
				if !st.awaiting {
					h.asked, h.asks = s.Out.Now, 0
				}
			}
		}
		st.awaiting = true
	}
}

// Tidy deletes one commit's worth of the streams that have expired, or else of
// the segments that were let go and lie in no stream. It reports whether there were any.
func (s *Source) Tidy() bool {
	if !s.catalogued() {
		return false
	}
	for _, st := range s.streams {
		if !st.hasExpired() {
			continue
		}
		if ruling := s.mayDelete(st); ruling.Allowed {
			if swept := s.Store.Sweep(placePrefix(st)); swept {
				s.deleteStream(st, ruling.Why)
			}
			return true
		}
	}
	if s.outlived.Shared(s.have) == 0 {
		return false
	}
	thing := policy.Segments{Outlived: s.outlived.Intersect(s.have), Placed: []span.Set{s.flight}}
	for _, st := range s.streams {
		thing.Placed, thing.Unreadable = append(thing.Placed, st.Held), thing.Unreadable || st.partial
	}
	ruling := s.around.MayDelete(thing)
	if ruling.Allowed {
		s.deleteSome(ruling.Set.First(256))
		s.Log.Debug("segments are deleted", "why", ruling.Why)
	}
	return ruling.Allowed
}

func (s *Source) deleteStream(st *stream, why string) {
	var b store.Batch
	s.noteStrength(&b, st)
	s.addBirth(&b, birth{st.plan.Generation, st.Held})
	st.Length, st.Mark, st.catalogue = 0, 0, catalogue{Held: span.Set{}}
	st.wanting, st.broken, st.lostPlaces = false, false, 0
	s.touchStream(st)
	s.commit(&b)
	s.Log.Debug("a stream is deleted", "generation", st.plan.Generation, "why", why)
}

// noteStrength remembers, of a stream that is being deleted, whether its readings ever had the full margin.
func (s *Source) noteStrength(b *store.Batch, st *stream) {
	before := s.bornWeak
	s.bornWeak = before.Minus(st.Held, s.outlived)
	if st.tolerates < s.Tolerate {
		held := st.Held.Minus(s.outlived)
		for _, born := range s.births {
			held = held.Minus(born.Set.Minus(before))
		}
		s.bornWeak.Include(held)
	}
	if len(before)+len(s.bornWeak) > 0 {
		b.SetIndex(store.Key(store.WeakIndex), &s.bornWeak)
	}
}

func (s *Source) deleteSome(set span.Set) {
	var b store.Batch
	freed, fits := map[span.Series]uint64{}, store.Budget(wire.MaxData/2)
	passed, lacking := s.shelf.Each(set, func(seg segment.Segment) bool {
		if !fits(seg) {
			return false
		}
		sp := store.SpanOf(seg)
		s.shelf.Delete(&b, sp)
		freed[sp.Series] += uint64(len(seg.Bytes()))
		return true
	})
	for _, sp := range lacking.Spans() {
		s.shelf.Delete(&b, sp)
	}
	for series, r := range passed {
		s.editSeries(series, func(rec *seriesRecord) {
			rec.Have, rec.Bytes = rec.Have.Minus(r), rec.Bytes-min(rec.Bytes, freed[series])
		})
	}
	s.damaged = s.damaged.Minus(passed)
	s.commit(&b)
}

// Writes reports whether the hub has put anything under a plan.
func (s *Source) Writes(plan roster.Name) bool {
	st := s.stream(plan)
	return st != nil && (st.Length > 0 || st.dirty)
}
