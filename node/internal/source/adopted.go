package source

import (
	"slices"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
)

// Adopted returns the other hubs' readings that this one protects.
func (s *Source) Adopted() span.Set {
	return s.have.Where(func(id ident.ID) bool { return id != s.self }).Minus(s.outlived)
}

// AdoptedAreMarked reports whether all that was adopted is durably below a mark.
func (s *Source) AdoptedAreMarked() bool {
	return s.again.Within(s.damaged.Where(s.isOwn)) && s.durable()
}

// full is the margin that no mesh of this size could better.
func (s *Source) full() int { return min(s.Tolerate, s.open.plan.Matrix.Tolerate) }

// AdoptedAreSound reports whether all that was adopted has its full margin now.
func (s *Source) AdoptedAreSound() bool {
	return s.usable && s.catalogued() && len(s.lacking()) == 0 && s.Adopted().Within(s.soundAt(s.full()))
}

// Take answers an adopter's offer with the readings that it may delete, since
// this hub protects them no worse or has let them expire. It fetches the ones
// that it lacks, for the next offer.
func (s *Source) Take(adopter ident.ID, offer span.Set) span.Set {
	expired := s.outlived.Where(s.isOwn)
	if lacking := offer.Minus(s.have.Minus(s.outlived), expired); len(lacking) > 0 && s.around.Reachable.Has(adopter) {
		s.peer(adopter).offered = lacking
		s.stir()
	}
	v := s.around.View
	own := v.Hubs[s.self]
	if !s.usable || !s.mayMove() || !s.catalogued() || !s.durable() {
		return span.Set{}
	}
	sound := s.soundAt(s.full())
	if s.attainable() < s.full() && len(own.Silent) == 0 {
		// A hub that is short of links takes back what never had more protection.
		weak := s.soundAt(s.attainable()).Where(s.isOwn)
		for _, b := range s.births {
			weak = weak.Minus(b.Set.Minus(s.bornWeak))
		}
		for _, st := range s.streams {
			if st.tolerates > s.attainable() {
				weak = weak.Minus(st.Held)
			}
		}
		sound.Include(weak)
	}
	// While a cover stands, a collector may excuse a stream for the sake of the adopter's copy.
	if slices.ContainsFunc(v.Covers[s.self], func(c *roster.Cover) bool { return c.By != s.self }) {
		return offer.Intersect(expired)
	}
	return offer.Intersect(sound.Minus(s.outlived, s.damaged).Union(expired))
}

// GiveBack lets go of adopted readings that another hub has signed for. It notes
// that first, so that a crash cannot leave them looking expired.
func (s *Source) GiveBack(set span.Set) {
	s.editGiven(set, span.Ranges.Union)
	s.letGo(set)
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
