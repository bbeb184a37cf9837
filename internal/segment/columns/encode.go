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
	cells    []string
}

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
			if e.integers[i] = 0; s != t.guess() {
				e.integers[i] = int64(s) + 1
			}
			t.took(s)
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
func sortIntoSeries(readings []reading.Reading) (order []int, series int) {
	order = make([]int, len(readings))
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
		order[i] = s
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

func (e *encoder) series(readings []reading.Reading, rows []int, base int64) {
	first := &readings[rows[0]]
	e.text(first.Meter, e.meter)
	e.meter = first.Meter
	e.times(readings, rows, base)

	if len(e.cells) < len(rows) {
		e.cells, e.decimals = make([]string, len(rows)), make([]decimal, len(rows))
	}
	cells := e.cells[:len(rows)]
	e.count(len(first.Values) - 1)
	for field, v := range first.Values {
		e.name(v.Name)
		e.count(int(v.Kind))
		for i, row := range rows {
			cells[i] = readings[row].Values[field].Text
		}
		switch v.Kind {
		case reading.Number:
			e.numbers(cells)
		case reading.Text:
			e.texts(cells)
		case reading.Bool:
			for i, cell := range cells {
				e.integers[i] = int64(slices.Index(truths, cell))
			}
			e.ints(e.integers[:len(rows)])
		}
	}
}

func (e *encoder) times(readings []reading.Reading, rows []int, base int64) {
	column, unit := e.integers[:len(rows)], 0
	for i, row := range rows {
		t := readings[row].Time
		column[i] = t.Unix() - base
		for ns := int64(t.Nanosecond()); ns != 0 && ns%fractionUnits[unit] != 0; {
			unit++
		}
	}
	e.ints(column)
	if e.count(unit); unit > 0 {
		for i, row := range rows {
			column[i] = int64(readings[row].Time.Nanosecond()) / fractionUnits[unit]
		}
		e.ints(column)
	}
}
