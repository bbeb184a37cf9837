package source

import (
	"slices"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
)

// Adopted returns the other hubs' readings that this one protects.
func (s *Source) Adopted() span.Set {
	return s.have.Where(func(id ident.ID) bool { return id != s.self }).Minus(s.outlived)
}

// AdoptedAreMarked reports whether all that was adopted is below a mark.
func (s *Source) AdoptedAreMarked() bool {
	return s.again.Within(s.damaged.Where(s.isOwn), s.moving.Where(s.isOwn))
}

// Origins lists, in order, the other hubs of which this one protects readings.
func (s *Source) Origins() (ids []ident.ID) {
	for series, r := range s.have {
		if series.Hub != s.self && !slices.Contains(ids, series.Hub) && len(r.Minus(s.outlived[series])) > 0 {
			ids = append(ids, series.Hub)
		}
	}
	slices.SortFunc(ids, ident.Compare)
	return ids
}

// full is the margin that no mesh of this size could better.
func (s *Source) full() int { return min(s.Tolerate, s.open.plan.Matrix.Tolerate) }

// AdoptedAreSound reports whether all that was adopted has its full margin now.
func (s *Source) AdoptedAreSound() bool {
	return s.usable && s.catalogued() && len(s.lacking()) == 0 && s.Adopted().Within(s.soundAt(s.full()))
}

// Take answers an adopter's offer with the readings that it may delete. It fetches the ones
// that this hub lacks, for the next offer.
func (s *Source) Take(adopter ident.ID, offer span.Set) span.Set {
	expired := s.outlived.Where(s.isOwn)
	if lacking := offer.Minus(s.have.Minus(s.outlived), expired); len(lacking) > 0 && s.around.Reachable.Has(adopter) {
		s.peer(adopter).offered = lacking
		s.stir()
	}
	if !s.usable || !s.catalogued() {
		return span.Set{}
	}
	if !s.IsDurable() {
		s.Persist()
		return span.Set{}
	}
	sound := s.soundAt(s.full()).Union(s.neverSafer()).Minus(s.outlived, s.damaged)
	return s.around.MayDelete(policy.Offer{Offered: offer, Sound: sound, Expired: expired}).Set.Clone()
}

// neverSafer returns, for a hub that is short of links for good, its own readings that never had more protection.
func (s *Source) neverSafer() span.Set {
	if own := s.around.View.Hubs[s.self]; s.attainable() >= s.full() || own == nil || len(own.Silent) > 0 {
		return nil
	}
	weak := s.soundAt(s.attainable()).Where(s.isOwn)
	for _, b := range s.births {
		weak = weak.Minus(b.Set.Minus(s.bornWeak))
	}
	for _, st := range s.streams {
		if st.tolerates > s.attainable() {
			weak = weak.Minus(st.Held)
		}
	}
	return weak
}

// GiveBack lets go of adopted readings that another hub has signed for. It notes
// that first, so that a crash cannot leave them looking expired.
func (s *Source) GiveBack(set span.Set, why string) {
	s.editGiven(set, span.Ranges.Union)
	s.letGo(set, why)
	s.Flush()
}

func (s *Source) editGiven(set span.Set, edit func(given, r span.Ranges) span.Ranges) {
	for _, series := range set.Series() {
		var b store.Batch
		key, r := store.Key(store.GivenIndex, series.Hub[:], store.Number(series.Run)), edit(s.given[series], set[series])
		if s.given.Replace(series, r); len(r) == 0 {
			b.SetRawIndex(key, nil)
		} else {
			b.SetIndex(key, &span.Set{series: r})
		}
		s.Store.Commit(&b)
	}
}

func (s *Source) loadGiven(_, value []byte) error {
	var set span.Set
	err := codec.Decode(value, &set)
	s.given.Include(set)
	return err
}
