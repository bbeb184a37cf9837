package columns

import (
	"errors"
	"fmt"
	"time"

	"meshnode/node/reading"
)

type decoder struct {
	reader
	history
	ownNames             []string
	valuesLeft, textLeft int

	// Room for one column.
	integers []int64
	cells    []string
	ends     []int
	spelling []byte
}

// Decode returns the n readings of a payload, all valid, with times in UTC.
// They share no memory with it.
func Decode(payload []byte, n int, base int64) ([]reading.Reading, error) {
	if n < 1 || n > MaxReadings {
		return nil, fmt.Errorf("%d readings, outside 1 to %d", n, MaxReadings)
	}
	d := decoder{
		reader: reader{in: payload}, valuesLeft: maxValues, textLeft: maxText,
		integers: make([]int64, n), cells: make([]string, n), ends: make([]int, n), spelling: make([]byte, 0, 6*n),
	}
	order, series := make([]int, n), 1+d.count("the number of series", n-1)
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
	readings := make([]reading.Reading, n)
	d.ints(d.integers)
	for i, second := range d.integers {
		readings[i].Received = time.Unix(base+second, 0).UTC()
	}
	for _, rows := range rowsOf(order, series) {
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
	values := make([]reading.Value, fields*len(rows))
	for i, row := range rows {
		readings[row].Meter, readings[row].Values = d.meter, values[i*fields:(i+1)*fields:(i+1)*fields]
	}
	cells := d.cells[:len(rows)]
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
		for i, text := range cells {
			values[i*fields+field] = reading.Value{Name: name, Kind: kind, Text: text}
		}
	}
}

func (d *decoder) times(readings []reading.Reading, rows []int, base int64) {
	column := d.integers[:len(rows)]
	d.ints(column)
	for i, row := range rows {
		readings[row].Time = time.Unix(base+column[i], 0).UTC()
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
