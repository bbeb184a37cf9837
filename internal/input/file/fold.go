package file

import (
	"cmp"
	"fmt"
	"slices"
	"time"
	"unicode"
	"unicode/utf8"

	"meshnode/internal/input/stamp"
	"meshnode/node/reading"
)

// A visit is one meter's unbroken run of rows in a fold.
type visit struct {
	fold       stamp.Fold
	rows       []row
	direction  int // 1 for oldest first, -1 for newest first, 0 if unknown
	perInstant int // how many rows the meter has at one time; 0 if unknown

	// What placeNow goes by.
	asTheyCome, turned bool
	last               time.Time
	repeats            int
}

// put places r in the pass through the fold that comes first in the file, or in the other.
func (v *visit) put(r *row, later bool) {
	if later == (v.direction >= 0) {
		r.shift(v.fold.Second)
	} else {
		r.shift(v.fold.First)
	}
}

// atEnd reports whether r is at the end of the fold, which happens only once
// unless the file labels each interval with its end.
func (v *visit) atEnd(r *row) bool { return r.Time.Unix() == v.fold.To }

// placeNow places r by the rows before it alone.
func (v *visit) placeNow(r *row) {
	if step := r.Time.Compare(v.last); step != 0 {
		v.turned = v.turned || v.repeats > 0 && step != cmp.Or(v.direction, 1)
		v.last, v.repeats = r.Time, 0
	}
	v.repeats++
	if v.atEnd(r) {
		r.shift(v.fold.Second)
		return
	}
	v.put(r, v.turned || v.repeats > max(v.perInstant, 1))
}

// placeAll places the whole run, and returns a row whose time came only once, if any did.
func (v *visit) placeAll(shuffled bool) (once *row) {
	var steps [3][]int // where time falls, stays and rises
	for i := 1; i < len(v.rows); i++ {
		step := v.rows[i].Time.Compare(v.rows[i-1].Time)
		steps[step+1] = append(steps[step+1], i)
	}
	if v.direction == 0 {
		v.direction = cmp.Or(cmp.Compare(len(steps[2]), len(steps[0])), 1)
	}
	turns := steps[1-v.direction]
	if len(turns) == 1 && !shuffled { // the hour runs through, and then again
		for i := range v.rows {
			v.put(&v.rows[i], i >= turns[0])
		}
		return nil
	}
	// The file is sorted by local time, with both passes side by side.
	for rest := v.rows; len(rest) > 0; {
		n := 1
		for n < len(rest) && rest[n].Time.Equal(rest[0].Time) {
			n++
		}
		if group := rest[:n]; v.placeGroup(group, len(turns) == 0 && !shuffled) {
			once = cmp.Or(once, &group[0])
		}
		rest = rest[n:]
	}
	return once
}

// placeGroup places rows of one wall time, and reports whether they make only one pass.
func (v *visit) placeGroup(group []row, ordered bool) (once bool) {
	// A meter with several registers has rows A B A B, or A A B B.
	var byHalves, byPairs int
	half := len(group) / 2
	for i := range half {
		byHalves += differences(&group[i], &group[half+i])
		byPairs += differences(&group[2*i], &group[2*i+1])
	}
	perInstant := v.perInstant
	if perInstant == 0 {
		perInstant = len(group)
		if len(group)%2 == 0 && min(byHalves, byPairs) == 0 {
			perInstant = half
		}
	}
	for i := range group {
		switch r := &group[i]; {
		case v.atEnd(r):
			r.shift(v.fold.Second)
		case ordered && len(group) <= perInstant:
			r.shift(v.fold.First)
			once = true
		case !ordered || len(group) != 2*perInstant:
			r.err = fmt.Errorf("%s happened twice as clocks went back, and the order of the rows does not tell which is meant; add the offset from UTC to it", r.Time.Format(time.DateTime))
		case byPairs < byHalves:
			v.put(r, i%2 == 1)
		default:
			v.put(r, i >= half)
		}
	}
	return once
}

// differences counts the words, such as a register's name, that a has and b lacks.
func differences(a, b *row) (n int) {
	for _, v := range a.Values {
		first, _ := utf8.DecodeRuneInString(v.Text)
		if v.Kind == reading.Text && unicode.IsLetter(first) && !slices.Contains(b.Values, v) {
			n++
		}
	}
	return n
}
