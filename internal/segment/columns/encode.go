package columns

import (
	"encoding/binary"
	"slices"

	"meshnode/node/reading"
)

type encoder struct {
	writer
	history
	ownNames map[string]int

	// Room for one column.
	integers []int64
	decimals []decimal
}

// cells are one value of some readings.
type cells struct {
	readings []reading.Reading
	rows     []uint16
	field    int
}

func (c *cells) at(i int) string { return c.readings[c.rows[i]].Values[c.field].Text }

// Encode returns the payload for readings, which must be valid, at least one,
// and no more than Fit. Times are counted from the Unix second base.
func Encode(readings []reading.Reading, base int64) []byte {
	n := len(readings)
	e := encoder{ownNames: map[string]int{}, integers: make([]int64, n)}
	e.out = make([]byte, 0, 128+2*n)

	order, series := sortIntoSeries(readings)
	e.count(series - 1)
	if series > 1 {
		t := turns{follower: make([]int, series)}
		for i, s := range order {
			e.integers[i] = 0
			if int(s) != t.guess() {
				e.integers[i] = int64(s) + 1
			}
			t.took(int(s))
		}
		e.ints(e.integers)
	}
	for i := range readings {
		e.integers[i] = readings[i].Received.Unix() - base
	}
	e.ints(e.integers)
	for _, rows := range rowsOf(order, series) {
		e.series(readings, rows, base)
	}
	return e.finish()
}

// sortIntoSeries numbers the readings so that those with the same meter, names and kinds agree.
func sortIntoSeries(readings []reading.Reading) (order []uint16, series int) {
	order = make([]uint16, len(readings))
	index := map[string]int{}
	var key []byte
	for i := range readings {
		r := &readings[i]
		if i > 0 && sameSeries(r, &readings[i-1]) {
			order[i] = order[i-1]
			continue
		}
		key = appendName(key[:0], r.Meter)
		for _, v := range r.Values {
			key = append(appendName(key, v.Name), byte(v.Kind))
		}
		s, known := index[string(key)]
		if !known {
			s = len(index)
			index[string(key)] = s
		}
		order[i] = uint16(s)
	}
	return order, len(index)
}

func appendName(key []byte, name string) []byte {
	return append(binary.AppendUvarint(key, uint64(len(name))), name...)
}

func sameSeries(a, b *reading.Reading) bool {
	return a.Meter == b.Meter && slices.EqualFunc(a.Values, b.Values, func(x, y reading.Value) bool {
		return x.Name == y.Name && x.Kind == y.Kind
	})
}

func (e *encoder) series(readings []reading.Reading, rows []uint16, base int64) {
	first := &readings[rows[0]]
	e.text(first.Meter, e.meter)
	e.meter = first.Meter
	e.times(readings, rows, base)

	e.count(len(first.Values) - 1)
	for field, v := range first.Values {
		e.name(v.Name)
		e.count(int(v.Kind))
		column := cells{readings, rows, field}
		switch v.Kind {
		case reading.Number:
			e.numbers(column)
		case reading.Text:
			e.texts(column)
		case reading.Bool:
			for i := range rows {
				e.integers[i] = int64(slices.Index(truths, column.at(i)))
			}
			e.ints(e.integers[:len(rows)])
		}
	}
}

func (e *encoder) times(readings []reading.Reading, rows []uint16, base int64) {
	column, unit := e.integers[:len(rows)], 0
	for i, row := range rows {
		t := readings[row].Time
		column[i] = t.Unix() - base
		for ns := int64(t.Nanosecond()); ns != 0 && ns%fractionUnits[unit] != 0; {
			unit++
		}
	}
	e.ints(column)
	e.count(unit)
	if unit > 0 {
		for i, row := range rows {
			column[i] = int64(readings[row].Time.Nanosecond()) / fractionUnits[unit]
		}
		e.ints(column)
	}
}
