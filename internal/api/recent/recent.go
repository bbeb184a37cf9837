// Package recent remembers the last readings of a hub's own meters for the
// status page, in a fixed amount of memory.
package recent

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"meshnode/internal/output/series"
	"meshnode/internal/segment"
	"meshnode/node/reading"
)

const (
	maxMeters    = 24
	maxReadings  = 180 // a meter
	maxValues    = 64  // a reading
	maxTextBytes = 120
)

// A Log is safe for concurrent use. Its zero value is empty.
type Log struct {
	mu      sync.Mutex
	meters  map[string]*meter
	batches uint64
}

type meter struct {
	touched uint64        // the last batch that had it
	namer   *series.Namer // once rows of one instant have needed telling apart
	latest  Meter
	newest  place    // of that
	names   []string // of the numbers in a sample
	samples []sample // oldest first
}

// A place orders readings by time, and by arrival where a clock has stuck.
type place struct {
	milli int64
	batch uint64
	index int
}

func (p place) compare(q place) int {
	return cmp.Or(cmp.Compare(p.milli, q.milli), cmp.Compare(p.batch, q.batch), cmp.Compare(p.index, q.index))
}

type sample struct {
	place
	numbers []float64 // only ever plotted; NaN where there was none
}

// Segments is how many of a hub's last segments are worth giving to Seed.
const Segments = 32

// Seed fills a log after a restart, from segments that come oldest first. It
// reads only the last few if they are large, and cannot read sealed ones.
func (l *Log) Seed(segments []segment.Segment) {
	first := len(segments)
	for readings := 0; first > 0 && readings < maxMeters*maxReadings; readings += segments[first].Count {
		first--
	}
	for _, s := range segments[first:] {
		if rs, err := s.Readings(nil); err == nil {
			l.Add(rs)
		}
	}
}

// Add takes note of readings that are stored. It keeps none of their memory.
func (l *Log) Add(rs []reading.Reading) {
	if len(rs) == 0 {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.batches++
	// Going from the newest end, most of a large batch costs one comparison.
	order := slices.Backward(rs)
	if rs[0].Time.After(rs[len(rs)-1].Time) {
		order = slices.All(rs)
	}
	var (
		now  = time.Now()
		name string
		m    *meter
		full bool
	)
	for i := range order {
		r := &rs[i]
		if r.Meter != name {
			name, m = r.Meter, l.meters[r.Meter]
			if m == nil && !full {
				m = l.admit(name)
				full = m == nil
			}
		}
		if m != nil {
			if m.touched != l.batches {
				m.study(name, rs)
			}
			m.touched = l.batches
			// A time in the future must not stay the latest for good.
			m.add(r, place{min(r.Time.UnixMilli(), now.UnixMilli()), l.batches, i}, now)
		}
	}
}

// admit makes room for a meter, unless all that are kept are in this batch too.
func (l *Log) admit(name string) *meter {
	if len(l.meters) == maxMeters {
		stalest, touched := "", l.batches
		for other, m := range l.meters {
			if m.touched < touched {
				stalest, touched = other, m.touched
			}
		}
		if stalest == "" {
			return nil
		}
		delete(l.meters, stalest)
	}
	if l.meters == nil {
		l.meters = map[string]*meter{}
	}
	m := &meter{}
	l.meters[strings.Clone(name)] = m
	return m
}

// study looks at the start of a batch for text columns that name the meter's series.
func (m *meter) study(name string, rs []reading.Reading) {
	var survey series.Survey
	for i, left := 0, maxReadings; i < len(rs) && left > 0 && m.namer == nil; i++ {
		if rs[i].Meter == name {
			survey.Observe(rs[i])
			left--
		}
	}
	if namer := survey.Namer(); namer != nil {
		*m = meter{namer: namer}
	}
}

func (m *meter) add(r *reading.Reading, p place, now time.Time) {
	if len(m.samples) == maxReadings && p.compare(m.samples[0].place) < 0 {
		return
	}
	values := m.namer.Append(nil, *r)
	values = values[:min(len(values), maxValues)]
	newest := m.newest.batch == 0 || p.compare(m.newest) > 0
	if newest {
		m.newest = p
		m.latest.Time, m.latest.Received = r.Time.UTC(), cmp.Or(r.Received, now).UTC().Truncate(time.Second)
	}
	if newest && m.namer == nil {
		m.latest.Values = m.latest.Values[:0]
	}
	if newest || m.namer != nil { // each of its series has its own latest
		m.show(values, r.Time.UTC(), p)
	}
	numbers := m.numbers(values)
	if len(numbers) == 0 && m.namer != nil { // an export's empty rows must not crowd out the others
		return
	}
	if len(m.samples) == maxReadings {
		m.samples = slices.Delete(m.samples, 0, 1)
	}
	at, _ := slices.BinarySearchFunc(m.samples, p, sample.compare)
	m.samples = slices.Insert(m.samples, at, sample{p, numbers})
}

func (m *meter) show(values []series.Value, at time.Time, p place) {
	for _, v := range values {
		shown := Value{Name: strings.Clone(v.Name), Text: shorten(v.Text), place: p}
		if m.namer != nil {
			shown.Time = at
		}
		i := slices.IndexFunc(m.latest.Values, func(old Value) bool { return old.Name == v.Name })
		if i < 0 && len(m.latest.Values) < maxValues {
			m.latest.Values = append(m.latest.Values, shown)
		} else if i >= 0 && m.latest.Values[i].place.compare(p) < 0 {
			m.latest.Values[i] = shown
		}
	}
}

func shorten(text string) string {
	if len(text) > maxTextBytes {
		return strings.ToValidUTF8(text[:maxTextBytes], "") + "…"
	}
	return strings.Clone(text)
}

func (m *meter) numbers(values []series.Value) []float64 {
	numbers := make([]float64, 0, len(m.names))
	for _, v := range values {
		if v.Kind != reading.Number {
			continue
		}
		n, err := strconv.ParseFloat(v.Text, 64)
		i := slices.Index(m.names, v.Name)
		if i < 0 && len(m.names) < maxValues {
			i, m.names = len(m.names), append(m.names, strings.Clone(v.Name))
		}
		if err != nil || i < 0 {
			continue
		}
		for len(numbers) <= i {
			numbers = append(numbers, math.NaN())
		}
		numbers[i] = n
	}
	return numbers
}

// Meter is a meter's latest reading.
type Meter struct {
	Meter    string    `json:"meter"`
	Time     time.Time `json:"time"`
	Received time.Time `json:"received"`
	Values   []Value   `json:"values"`
}

// Value is one value of the latest reading, with its past if it is a number.
type Value struct {
	Name string `json:"name"`
	Text string `json:"text"`
	// Time is set where a meter's series come in rows of their own.
	Time time.Time `json:"time,omitzero"`
	// Plot holds pairs of Unix milliseconds and a value, oldest first.
	Plot [][2]float64 `json:"plot,omitempty"`

	place place
}

// Meters returns the meters in order of name.
func (l *Log) Meters() []Meter {
	l.mu.Lock()
	defer l.mu.Unlock()
	meters := make([]Meter, 0, len(l.meters))
	for name, m := range l.meters {
		out := Meter{Meter: name, Time: m.latest.Time, Received: m.latest.Received}
		for _, v := range m.latest.Values {
			v.Plot = m.plot(v.Name)
			out.Values = append(out.Values, v)
		}
		meters = append(meters, out)
	}
	slices.SortFunc(meters, func(a, b Meter) int { return cmp.Compare(a.Meter, b.Meter) })
	return meters
}

func (m *meter) plot(name string) (points [][2]float64) {
	i := slices.Index(m.names, name)
	for _, s := range m.samples {
		if i >= 0 && i < len(s.numbers) && !math.IsNaN(s.numbers[i]) {
			points = append(points, [2]float64{float64(s.milli), s.numbers[i]})
		}
	}
	return points
}
