package columns

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"
	"time"

	"meshnode/node/reading"
)

// batchValues keeps a batch of readings within the processor's cache.
const batchValues = 512

// Room holds a decoded payload, still in columns. Readings take four times the
// memory, so they are made a batch at a time. Its zero value is ready, and it can be used again.
type Room struct {
	order       []uint16 // the series of each reading
	received    []int64  // Unix seconds
	series      []series
	first, last int64

	// Each series has a part of these.
	seconds []int64
	nanos   []int32
	columns []column
	marks   []uint32

	// The latest batch.
	readings []reading.Reading
	values   []reading.Value

	// For the column being read.
	integers []int64
	spelling []byte
}

// A series is the readings that agree in meter, names and kinds.
type series struct {
	meter   string
	rows    int
	seconds []int64
	nanos   []int32 // nil if all are zero
	columns []column
}

// A column is one value of each reading of a series.
type column struct {
	name string
	kind reading.Kind
	// A number lies in spelling, from its mark to the next. Any other value's mark
	// picks one of the options, and there are no marks if there is no choice.
	marks    []uint32
	spelling string
	options  []string
}

func (c *column) cell(row int) string {
	switch {
	case c.kind == reading.Number:
		return c.spelling[c.marks[row]:c.marks[row+1]]
	case c.marks == nil:
		return c.options[0]
	}
	return c.options[c.marks[row]]
}

type decoder struct {
	reader
	history
	*Room
	ownNames             []string
	valuesLeft, textLeft int

	// Columns are checked as they are read, which is far quicker than checking each
	// reading. That is left for a payload in doubt.
	doubt     bool
	textBytes int // bytes in all readings, at most
}

// sized returns n items, which may be left from earlier use.
func sized[T any](s []T, n int) []T { return slices.Grow(s[:0], n)[:n] }

// take returns the next n items of a store, which may be left from earlier use.
func take[T any](store *[]T, n int) []T {
	if cap(*store)-len(*store) < n {
		*store = make([]T, 0, max(n, 2*cap(*store)))
	}
	end := len(*store) + n
	*store = (*store)[:end]
	return (*store)[end-n : end : end]
}

// Decode returns the n readings of a payload, all valid, with times in UTC.
// They share no memory with it.
func Decode(payload []byte, n int, base int64) ([]reading.Reading, error) {
	return new(Room).Decode(payload, n, base)
}

// Decode is Load and then All.
func (room *Room) Decode(payload []byte, n int, base int64) ([]reading.Reading, error) {
	if err := room.Load(payload, n, base); err != nil {
		return nil, err
	}
	return room.All(), nil
}

// Load decodes the n readings of a payload and checks that all are valid. After
// an error the room is of no use until the next Load.
func (room *Room) Load(payload []byte, n int, base int64) error {
	if n < 1 || n > MaxReadings {
		return fmt.Errorf("%d readings, outside 1 to %d", n, MaxReadings)
	}
	room.order, room.received, room.integers = sized(room.order, n), sized(room.received, n), sized(room.integers, n)
	room.seconds, room.nanos, room.columns, room.marks = slices.Grow(room.seconds[:0], n), room.nanos[:0], room.columns[:0], room.marks[:0]
	room.first, room.last = math.MaxInt64, math.MinInt64
	d := decoder{reader: reader{in: payload}, Room: room, valuesLeft: maxValues, textLeft: maxText}
	d.readOrder()
	d.ints(room.received)
	for i := range room.received {
		room.received[i] += base
	}
	for i := range room.series {
		if room.series[i].rows == 0 {
			d.fail(errors.New("a series has no readings"))
		}
		if d.err == nil {
			d.readSeries(&room.series[i], base)
		}
	}
	if err := d.finish(); err != nil {
		return err
	}
	if !d.doubt && d.textBytes <= maxText {
		return nil
	}
	readings := room.All()
	if Fit(readings) < n {
		return fmt.Errorf("the readings have more than %d bytes of text", maxText)
	}
	for i := range readings {
		if err := readings[i].Validate(); err != nil {
			return fmt.Errorf("reading %d: %w", i+1, err)
		}
	}
	return nil
}

// Bounds returns the whole Unix seconds that enclose the readings' times.
func (room *Room) Bounds() (first, last int64) { return room.first, room.last }

// All returns the readings as one batch.
func (room *Room) All() []reading.Reading {
	return room.batch(0, make([]int, len(room.series)), maxValues)
}

// Batches yields the readings in order, with times in UTC. The caller may change a
// batch and keep its strings, but the next overwrites the readings and their lists of values.
func (room *Room) Batches() iter.Seq[[]reading.Reading] {
	return func(yield func([]reading.Reading) bool) {
		for from, rows := 0, make([]int, len(room.series)); from < len(room.order); {
			batch := room.batch(from, rows, batchValues)
			from += len(batch)
			if !yield(batch) {
				return
			}
		}
	}
}

// batch makes readings until they have so many values, and moves on each series' next row.
func (room *Room) batch(from int, rows []int, enough int) []reading.Reading {
	n, fields := 0, 0
	for ; from+n < len(room.order) && fields < enough; n++ {
		fields += len(room.series[room.order[from+n]].columns)
	}
	room.readings, room.values = sized(room.readings, n), sized(room.values, fields)
	values := room.values
	for i, which := range room.order[from:][:n] {
		s, r := &room.series[which], &room.readings[i]
		r.Received = time.Unix(room.received[from+i], 0).UTC()
		s.fill(r, values, rows[which])
		values = values[len(s.columns):]
		rows[which]++
	}
	return room.readings
}

// fill sets all of a reading but its time of arrival. Its values are the first of those given.
func (s *series) fill(r *reading.Reading, values []reading.Value, row int) {
	var nanos int64
	if s.nanos != nil {
		nanos = int64(s.nanos[row])
	}
	r.Meter, r.Time, r.Values = s.meter, time.Unix(s.seconds[row], nanos).UTC(), values[:len(s.columns):len(s.columns)]
	for i := range s.columns {
		c, v := &s.columns[i], &values[i]
		v.Name, v.Kind, v.Text = c.name, c.kind, c.cell(row)
	}
}

func (d *decoder) readOrder() {
	n := len(d.order)
	d.series = sized(d.series, 1+d.count("the number of series", n-1))
	clear(d.series)
	clear(d.order)
	if len(d.series) == 1 {
		d.series[0].rows = n
		return
	}
	d.ints(d.integers)
	t := turns{follower: make([]int, len(d.series))}
	for i, turn := range d.integers {
		which := d.within("a series", turn, len(d.series)) - 1
		if which < 0 {
			which = t.guess()
		}
		t.took(which)
		d.order[i] = uint16(which)
		d.series[which].rows++
	}
}

func (d *decoder) readSeries(s *series, base int64) {
	d.meter = d.text(d.meter)
	s.meter = d.meter
	d.times(s, base)
	fields := 1 + d.count("the number of values", min(reading.MaxValues, d.valuesLeft/s.rows)-1)
	if d.err != nil {
		return
	}
	d.valuesLeft -= fields * s.rows
	s.columns = take(&d.columns, fields)
	size := len(d.meter)
	for i := range s.columns {
		c, longest := &s.columns[i], 0
		*c = column{name: d.name(), kind: reading.Kind(d.count("a kind", int(reading.Null)))}
		switch c.kind {
		case reading.Number:
			longest = d.numbers(c, s.rows)
		case reading.Text:
			longest = d.choices(c, s.rows, d.texts(s.rows))
		case reading.Bool:
			longest = d.choices(c, s.rows, truths)
		case reading.Null:
			c.options = nothing
		}
		size = min(size+len(c.name)+longest, reading.MaxBytes+1)
	}
	if d.err != nil {
		return
	}
	// The first reading answers for the names of all.
	var first reading.Reading
	d.values = sized(d.values, fields)
	s.fill(&first, d.values, 0)
	d.textBytes = min(d.textBytes+size*s.rows, maxText+1)
	d.doubt = d.doubt || size > reading.MaxBytes || first.Validate() != nil
}

func (d *decoder) times(s *series, base int64) {
	s.seconds = take(&d.seconds, s.rows)
	d.ints(s.seconds)
	first, last := d.first, d.last
	for i := range s.seconds {
		s.seconds[i] += base
		first, last = min(first, s.seconds[i]), max(last, s.seconds[i])
	}
	d.first, d.last = first, last
	d.doubt = d.doubt || first < 0 || last > math.MaxUint32 // 1970 to 2106 are surely valid
	unit := fractionUnits[d.count("a unit of time", len(fractionUnits)-1)]
	if unit == fractionUnits[0] {
		return
	}
	s.nanos = take(&d.nanos, s.rows)
	d.ints(d.integers[:s.rows])
	for i, parts := range d.integers[:s.rows] {
		s.nanos[i] = int32(int64(d.within("a part of a second", parts, int(1e9/unit)-1)) * unit)
		if s.nanos[i] > 0 {
			d.last = max(d.last, s.seconds[i]+1)
		}
	}
}
