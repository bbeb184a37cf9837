package source

import (
	"meshnode/internal/codec"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
)

// catalogueStep is how many places are read in one event, and how many may go
// unsaved, to be read again after a start.
const catalogueStep = 2048

// A catalogue says which segments lie below a stream's mark. It follows from the
// places, and is saved so that years of those need not be read.
type catalogue struct {
	Held     span.Set
	Upto     uint64 // the offset that it has reached
	Repeated uint64 // bytes of segments that lie in it a second time

	unsaved int  // places
	partial bool // some places could not be read
}

func (k *catalogue) Code(c *codec.Coder) {
	k.Held.Code(c)
	c.Offset(&k.Upto)
	c.Offset(&k.Repeated)
	c.Require(k.Repeated <= k.Upto, "more is repeated than there is")
}

func catalogueKey(st *stream) []byte { return store.Key(store.CatalogueIndex, st.Plan[:]) }

func (s *Source) loadCatalogue(st *stream) {
	var k catalogue
	if codec.Decode(s.Store.Indexed(catalogueKey(st)), &k) == nil && k.Upto <= st.Mark {
		st.catalogue = k
	}
}

func (k *catalogue) add(pl place) {
	if k.Held.Has(pl.Segment) {
		k.Repeated += pl.Size()
	}
	k.Held.Add(pl.Segment)
	k.Upto = pl.To
	k.unsaved++
}

// catalogue reads on in the streams, and reports whether it has reached all their marks.
func (s *Source) catalogue() bool {
	left := catalogueStep
	for _, st := range s.streams {
		if st.Upto == st.Mark && !st.worthSaving() {
			continue
		}
		gaps := s.eachPlace(st, span.Range{From: st.Upto, To: st.Mark}, func(pl place) bool {
			st.add(pl)
			left--
			return left > 0
		})
		if len(gaps) > 0 {
			st.partial, st.broken = true, st.Phase < policy.Ending
		}
		if left == 0 {
			s.Out.Soon()
			return false
		}
		st.Upto = st.Mark
		if st.worthSaving() {
			s.touchStream(st)
		}
	}
	return true
}

func (st *stream) worthSaving() bool {
	return !st.partial && (st.unsaved >= catalogueStep || st.unsaved > 0 && st.Closed)
}

func (s *Source) catalogued() bool {
	for _, st := range s.streams {
		if st.Upto < st.Mark {
			return false
		}
	}
	return true
}
