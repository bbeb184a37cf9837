package columns

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"meshnode/node/reading"
)

// Room is the memory that decoding takes. Reusing it spares the garbage collector,
// which otherwise costs as much as the decoding. Its zero value is ready.
type Room struct {
	readings    []reading.Reading
	values      []reading.Value // those in use
	order, rows []int

	// For one column.
	integers []int64
	cells    []string
	ends     []int
	spelling []byte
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

// Decode returns the n readings of a payload, all valid, with times in UTC.
// They share no memory with it.
func Decode(payload []byte, n int, base int64) ([]reading.Reading, error) {
	return new(Room).Decode(payload, n, base)
}

// Decode is the function of that name, but its next call overwrites the readings
// and their lists of values. Their strings may be kept.
func (room *Room) Decode(payload []byte, n int, base int64) ([]reading.Reading, error) {
	if n < 1 || n > MaxReadings {
		return nil, fmt.Errorf("%d readings, outside 1 to %d", n, MaxReadings)
	}
	*room = Room{
		readings: sized(room.readings, n), values: room.values[:0], order: sized(room.order, n), rows: sized(room.rows, n),
		integers: sized(room.integers, n), cells: sized(room.cells, n), ends: sized(room.ends, n), spelling: sized(room.spelling, 6*n),
	}
	d := decoder{reader: reader{in: payload}, Room: room, valuesLeft: maxValues, textLeft: maxText}
	readings, order, series := room.readings, room.order, 1+d.count("the number of series", n-1)
	clear(order)
	if series > 1 {
		d.ints(d.integers)
		t := turns{follower: make([]int, series)}
		for i, turn := range d.integers {
			if order[i] = d.within("a series", turn, series) - 1; order[i] < 0 {
				order[i] = t.guess()
			}
			t.took(order[i])
		}
	}
	d.ints(d.integers)
	for i, second := range d.integers {
		readings[i].Received = time.Unix(base+second, 0).UTC()
	}
	for _, rows := range rowsOf(order, series, room.rows) {
		if len(rows) == 0 {
			d.fail(errors.New("a series has no readings"))
		}
		if d.err == nil {
			d.series(readings, rows, base)
		}
	}
	if err := d.finish(); err != nil {
		return nil, err
	}
	if !d.doubt && d.textBytes <= maxText {
		return readings, nil
	}
	if Fit(readings) < n {
		return nil, fmt.Errorf("the readings have more than %d bytes of text", maxText)
	}
	for i := range readings {
		if err := readings[i].Validate(); err != nil {
			return nil, fmt.Errorf("reading %d: %w", i+1, err)
		}
	}
	return readings, nil
}

func (d *decoder) series(readings []reading.Reading, rows []int, base int64) {
	d.meter = d.text(d.meter)
	d.times(readings, rows, base)
	fields := 1 + d.count("the number of values", min(reading.MaxValues, d.valuesLeft/len(rows))-1)
	if d.err != nil {
		return
	}
	d.valuesLeft -= fields * len(rows)
	values := d.takeValues(fields * len(rows))
	for i, row := range rows {
		readings[row].Meter, readings[row].Values = d.meter, values[i*fields:(i+1)*fields:(i+1)*fields]
	}
	cells, size := d.cells[:len(rows)], len(d.meter)
	for field := range fields {
		name, kind := d.name(), reading.Kind(d.count("a kind", int(reading.Null)))
		switch kind {
		case reading.Number:
			d.numbers(cells)
		case reading.Text:
			d.texts(cells)
		case reading.Bool:
			d.choices(cells, truths)
		case reading.Null:
			clear(cells)
		}
		longest := 0
		for i, text := range cells {
			v := &values[i*fields+field]
			v.Name, v.Kind, v.Text, longest = name, kind, text, max(longest, len(text))
		}
		size = min(size+len(name)+longest, reading.MaxBytes+1)
	}
	// The first reading answers for the names of all.
	d.textBytes = min(d.textBytes+size*len(rows), maxText+1)
	d.doubt = d.doubt || size > reading.MaxBytes || readings[rows[0]].Validate() != nil
}

func (d *decoder) takeValues(n int) []reading.Value {
	if cap(d.values)-len(d.values) < n {
		d.values = make([]reading.Value, 0, max(n, 2*cap(d.values)))
	}
	d.values = d.values[:len(d.values)+n]
	return d.values[len(d.values)-n:]
}

func (d *decoder) times(readings []reading.Reading, rows []int, base int64) {
	column := d.integers[:len(rows)]
	d.ints(column)
	for i, row := range rows {
		second := base + column[i]
		readings[row].Time = time.Unix(second, 0).UTC()
		d.doubt = d.doubt || second < 0 || second > math.MaxUint32 // 1970 to 2106 are surely valid
	}
	unit := fractionUnits[d.count("a unit of time", len(fractionUnits)-1)]
	if unit == fractionUnits[0] {
		return
	}
	d.ints(column)
	for i, row := range rows {
		parts := d.within("a part of a second", column[i], int(1e9/unit)-1)
		readings[row].Time = readings[row].Time.Add(time.Duration(int64(parts) * unit))
	}
}
