package span

import (
	"cmp"
	"maps"
	"slices"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
)

// A Series is the readings of one run of one hub, numbered from 0.
type Series struct {
	Hub ident.ID
	Run uint64
}

// Code describes the series to a coder.
func (s *Series) Code(c *codec.Coder) {
	s.Hub.Code(c)
	c.Word(&s.Run)
}

func (s Series) compare(t Series) int {
	return cmp.Or(ident.Compare(s.Hub, t.Hub), cmp.Compare(s.Run, t.Run))
}

// A Span is consecutive readings of a series: one segment, or several.
type Span struct {
	Series
	Range
}

// Code describes the span to a coder.
func (s *Span) Code(c *codec.Coder) {
	s.Series.Code(c)
	s.Range.Code(c)
}

// A Set names segments by the readings in them. It has no empty entries.
type Set map[Series]Ranges

// SetOf gathers spans into a set.
func SetOf(spans ...Span) Set {
	s := Set{}
	for _, sp := range spans {
		s.Add(sp)
	}
	return s
}

// Replace makes r all that the set has of the series.
func (s Set) Replace(series Series, r Ranges) {
	if len(r) == 0 {
		delete(s, series)
	} else {
		s[series] = r
	}
}

// Add puts the span into the set.
func (s Set) Add(sp Span) { s.Replace(sp.Series, s[sp.Series].Union(Of(sp.From, sp.To))) }

// Remove takes the span out of the set.
func (s Set) Remove(sp Span) { s.Replace(sp.Series, s[sp.Series].Minus(Of(sp.From, sp.To))) }

// Has reports whether all of the span is in the set.
func (s Set) Has(sp Span) bool { return s[sp.Series].Covers(sp.Range) }

// Clone returns a copy, never nil.
func (s Set) Clone() Set {
	out := make(Set, len(s))
	maps.Copy(out, s)
	return out
}

// Union returns a new set of what is in either.
func (s Set) Union(t Set) Set {
	out := s.Clone()
	out.Include(t)
	return out
}

// Minus returns a new set of what is in s and in none of the others.
func (s Set) Minus(others ...Set) Set {
	out := Set{}
	for series, r := range s {
		r = r.without(series, others)
		if len(r) > 0 {
			out[series] = r
		}
	}
	return out
}

func (a Ranges) without(series Series, sets []Set) Ranges {
	for i := 0; i < len(sets) && len(a) > 0; i++ {
		a = a.Minus(sets[i][series])
	}
	return a
}

// Intersect returns a new set of what is in both.
func (s Set) Intersect(t Set) Set {
	out := Set{}
	if len(t) < len(s) {
		s, t = t, s
	}
	for series, r := range s {
		out.Replace(series, r.Intersect(t[series]))
	}
	return out
}

// Shared is the number of readings in both.
func (s Set) Shared(t Set) (n uint64) {
	for series, r := range s {
		n += r.Intersect(t[series]).Size()
	}
	return n
}

// Where returns a new set of the series whose hub passes.
func (s Set) Where(keep func(ident.ID) bool) Set {
	out := Set{}
	for series, r := range s {
		if keep(series.Hub) {
			out[series] = r
		}
	}
	return out
}

// Size is the number of readings in the set.
func (s Set) Size() (n uint64) {
	for _, r := range s {
		n += r.Size()
	}
	return n
}

// Series lists the set's series in order.
func (s Set) Series() []Series {
	keys := make([]Series, 0, len(s))
	for series := range s {
		keys = append(keys, series)
	}
	slices.SortFunc(keys, Series.compare)
	return keys
}

// Spans lists the set in order.
func (s Set) Spans() []Span {
	var out []Span
	for _, series := range s.Series() {
		for _, r := range s[series] {
			out = append(out, Span{series, r})
		}
	}
	return out
}

// First returns a new set of at most n of the spans.
func (s Set) First(n int) Set {
	count := 0
	for _, r := range s {
		count += len(r)
	}
	if count <= n {
		return s.Clone()
	}
	spans := s.Spans()
	return SetOf(spans[:n]...)
}

// Code describes the set to a coder.
func (s *Set) Code(c *codec.Coder) {
	keys := s.Series()
	if c.Decoding() {
		*s, keys = Set{}, nil
	}
	var last Series
	codec.List(c, &keys, 1<<20, func(series *Series, c *codec.Coder) {
		series.Code(c)
		var r Ranges
		if !c.Decoding() {
			r = (*s)[*series]
		}
		r.Code(c)
		if c.Decoding() {
			c.Require(len(*s) == 0 || last.compare(*series) < 0, "series out of order")
			c.Require(len(r) > 0, "empty series")
			last = *series
			s.Replace(*series, r)
		}
	})
}

// Within reports whether all of s is in the others together.
func (s Set) Within(others ...Set) bool {
	for series, r := range s {
		if len(r.without(series, others)) > 0 {
			return false
		}
	}
	return true
}

// Include puts all of t into the set.
func (s Set) Include(t Set) {
	for series, r := range t {
		s[series] = s[series].Union(r)
	}
}

// Hubs lists, in order, the hubs whose readings are in the set.
func (s Set) Hubs() (ids []ident.ID) {
	for series := range s {
		ids = append(ids, series.Hub)
	}
	slices.SortFunc(ids, ident.Compare)
	return slices.Compact(ids)
}

// Of returns a new set of one hub's readings.
func (s Set) Of(hub ident.ID) Set { return s.Where(func(id ident.ID) bool { return id == hub }) }
