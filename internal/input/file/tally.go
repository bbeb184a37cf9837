package file

import "math"

// figures are a row's time and numbers. Floats do, since they are compared and never stored.
type figures struct {
	start, end int64 // end is start unless the row has an interval
	timeless   bool
	amounts    []float64 // NaN where there is none
}

// A tally sums rows.
type tally struct {
	rows          int
	first, last   int64 // the earliest and the latest start
	firstEnd, end int64 // and the same of ends
	columns       []columnSum
}

type columnSum struct {
	sum, size float64
	addends   int // that are not zero
}

// amount returns roughly the number in a cell, or NaN.
func amount(cell string, mark byte) float64 {
	digits, scale, sign, fraction := math.NaN(), 1.0, 1.0, false
	for i := range len(cell) {
		switch c := cell[i]; {
		case c-'0' < 10:
			if math.IsNaN(digits) {
				digits = 0
			}
			digits = digits*10 + float64(c-'0')
			if fraction {
				scale *= 10
			}
		case c == mark:
			fraction = true
		case c == '-' && i == 0:
			sign = -1
		case c != '.' && c != ',' && c != ' ' && c != '\'' && c != '+' && c < 0x80:
			return math.NaN()
		}
	}
	return sign * digits / scale
}

func (t *tally) add(f *figures) {
	t.rows++
	if t.rows == 1 {
		t.first, t.last, t.firstEnd, t.end, t.columns = f.start, f.start, f.end, f.end, make([]columnSum, len(f.amounts))
	}
	t.first, t.last = min(t.first, f.start), max(t.last, f.start)
	t.firstEnd, t.end = min(t.firstEnd, f.end), max(t.end, f.end)
	for i, x := range f.amounts {
		if c := &t.columns[i]; x != 0 && !math.IsNaN(x) {
			c.sum, c.size, c.addends = c.sum+x, c.size+math.Abs(x), c.addends+1
		}
	}
}

// successive tells intervals that follow each other from rows that all end with the export.
func (t *tally) successive() bool { return t.firstEnd <= t.last }

// roughly reports whether f has the sum of some column, divided by n. Rows are rounded, and other columns may hold peaks.
func (t *tally) roughly(f *figures, n int) bool {
	for i, c := range t.columns {
		if c.addends > 1 && f.amounts[i] != 0 && math.Abs(f.amounts[i]*float64(n)-c.sum) <= c.size/200 {
			return true
		}
	}
	return false
}

// exactly reports whether every number of f is the sum of its column, and not by the chance of a few small ones.
func (t *tally) exactly(f *figures) (telling bool) {
	for i, c := range t.columns {
		if math.Abs(f.amounts[i]-c.sum) > c.size/1e9 {
			return false
		}
		telling = telling || c.addends >= 4 && f.amounts[i] != 0 && !math.IsNaN(f.amounts[i])
	}
	return telling
}
