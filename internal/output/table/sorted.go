// Package table makes tables of a collection: totals for each span of time, and
// CSV with a column for each value. Readings may come in any order, and memory
// does not grow with their number.
package table

import (
	"context"
	"slices"

	"meshnode/internal/output/series"
	"meshnode/node/reading"
)

// Sorted takes readings in any order, and gives them back by meter, hub and time.
type Sorted struct {
	sorter
	origins map[string]*reading.Origin // by id
	hasText bool
	namers  map[meterID]*series.Namer   // nil until the survey
	heirs   map[meterID]*reading.Origin // the hubs that have taken over from others
}

// NewSorted uses an unlinked file in tempDir, or in the system's temporary folder
// if that is empty. Discard frees it.
func NewSorted(tempDir string) *Sorted {
	return &Sorted{sorter: sorter{limits: usualLimits, dir: tempDir}, origins: map[string]*reading.Origin{}}
}

// Write takes valid readings of one hub.
func (s *Sorted) Write(o reading.Origin, rs []reading.Reading) error {
	hub := s.origin(o)
	for _, r := range rs {
		s.hasText = s.hasText || slices.ContainsFunc(r.Values, func(v reading.Value) bool { return v.Kind == reading.Text })
		r.Values = slices.Clone(r.Values)
		if err := s.add(row{hub, r}); err != nil {
			return err
		}
	}
	return nil
}

func (s *Sorted) origin(o reading.Origin) *reading.Origin {
	if s.origins[o.ID] == nil {
		s.origins[o.ID] = new(o)
	}
	return s.origins[o.ID]
}

// Discard frees the readings.
func (s *Sorted) Discard() { s.close() }

// A Row is a reading whose values have their series' names. Those are good until the next row.
type Row struct {
	*row
	Values []series.Value
	// Again says that an earlier row differs from this one in nothing but a status.
	Again bool
}

// Rows visits every reading in order. It may be called again, but Write may not.
func (s *Sorted) Rows(ctx context.Context, visit func(Row) error) error {
	if s.namers == nil && s.hasText {
		if err := s.survey(ctx); err != nil {
			return err
		}
	}
	const mostOfAnInstant = 32
	var (
		values  []series.Value
		instant []row // the earlier rows of one meter and time
	)
	return s.eachJoined(ctx, func(r *row) error {
		again := false
		if s.hasText {
			if len(instant) > 0 && (instant[0].Meter != r.Meter || !instant[0].Time.Equal(r.Time)) {
				instant = instant[:0]
			}
			again = slices.ContainsFunc(instant, func(o row) bool {
				return o.hub == r.hub && series.SameButStatus(o.Reading, r.Reading)
			})
			instant = append(instant[:min(len(instant), mostOfAnInstant)], *r)
		}
		values = s.namers[r.meterID()].Append(values[:0], r.Reading)
		return visit(Row{r, values, again})
	})
}

// eachJoined gives the rows of a hub that was replaced as those of its heir.
func (s *Sorted) eachJoined(ctx context.Context, visit func(*row) error) error {
	return s.each(ctx, func(r *row) error {
		if heir := s.heirs[r.meterID()]; heir != nil {
			r = &row{heir, r.Reading}
		}
		return visit(r)
	})
}

func (s *Sorted) survey(ctx context.Context) error {
	meter, surveys := "", map[*reading.Origin]*series.Survey{}
	s.namers = map[meterID]*series.Namer{}
	finish := func() {
		for hub, survey := range surveys {
			if namer := survey.Namer(); namer != nil {
				s.namers[meterID{hub, meter}] = namer
			}
		}
		clear(surveys)
	}
	defer finish()
	return s.eachJoined(ctx, func(r *row) error {
		if r.Meter != meter {
			finish()
			meter = r.Meter
		}
		if surveys[r.hub] == nil {
			surveys[r.hub] = new(series.Survey)
		}
		surveys[r.hub].Observe(r.Reading)
		return nil
	})
}

// byName finds what belongs to a value's name, at once if the name is in the same
// place as in the reading before. Its zero value is empty.
type byName[T any] struct {
	all   []*named[T] // in the order of first use
	index map[string]*named[T]
	last  []*named[T]
}

type named[T any] struct {
	name string
	item T
}

func (b *byName[T]) at(place int, name string) (item *T, fresh bool) {
	if place < len(b.last) && b.last[place] != nil && b.last[place].name == name {
		return &b.last[place].item, false
	}
	n := b.index[name]
	if fresh = n == nil; fresh {
		if b.index == nil {
			b.index = map[string]*named[T]{}
		}
		n = &named[T]{name: name}
		b.all, b.index[name] = append(b.all, n), n
	}
	for len(b.last) <= place {
		b.last = append(b.last, nil)
	}
	b.last[place] = n
	return &n.item, fresh
}
