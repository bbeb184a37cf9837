// Package columns is the payload of a segment: readings dealt into columns,
// delta-coded and packed bit by bit. It keeps no state between calls and
// gives back every digit. docs/segments.md has the format.
package columns

import "meshnode/node/reading"

// Limits on one payload, which keep its decoding within a few megabytes.
const (
	MaxReadings = 8192
	maxValues   = 32768
	maxText     = 1 << 20 // meters, names and texts of all readings, repeats included
)

// Fit returns how many of the readings, from the first, one payload may hold.
func Fit(readings []reading.Reading) int {
	readings = readings[:min(len(readings), MaxReadings)]
	values, text := 0, 0
	for i := range readings {
		r := &readings[i]
		values += len(r.Values)
		text += len(r.Meter)
		for _, v := range r.Values {
			text += len(v.Name) + len(v.Text)
		}
		if values > maxValues || text > maxText {
			return i
		}
	}
	return len(readings)
}

// fractionUnits are the nanoseconds in which a series may count parts of a second.
var fractionUnits = [...]int64{1e9, 1e6, 1e3, 1}

var truths, nothing = []string{"false", "true"}, []string{""}

// history is what both ends remember from one column to the next.
type history struct {
	meter, lastOwnName string
	nextName, scale    int
}

// turns guesses whose reading comes next: the series that followed this one last time.
type turns struct {
	follower []int
	last     int
}

func (t *turns) guess() int { return t.follower[t.last] }

func (t *turns) took(series int) { t.follower[t.last], t.last = series, series }

// rowsOf lists the readings of each series, given the series of each reading.
func rowsOf(order []uint16, series int) [][]uint16 {
	counts, room := make([]int, series), make([]uint16, len(order))
	for _, s := range order {
		counts[s]++
	}
	rows := make([][]uint16, series)
	for s, n := range counts {
		rows[s], room = room[:0:n], room[n:]
	}
	for i, s := range order {
		rows[s] = append(rows[s], uint16(i))
	}
	return rows
}
