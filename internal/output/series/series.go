// Package series names the values of a meter that reports several rows for one
// instant. The text columns that tell those rows apart, such as an export's
// "Register", become part of the names: "Volume (Afname Dag)". A status or a
// time of day never does: rows that differ only in those are the same use twice.
package series

import (
	"math/bits"
	"slices"
	"strings"

	"meshnode/node/reading"
)

const (
	maxColumns = 64  // of text; the bits of a set
	maxRows    = 32  // of one instant that are compared
	maxSets    = 256 // of columns in which two rows differ
	// A column with more texts than this holds remarks or serial numbers, not names.
	maxTexts = 256
	// A column must matter once in this many instants, so that a clock that
	// sticks for a moment does not rename a year of readings.
	rarest = 100
)

// A Survey studies one meter's readings, given so that those of an instant are
// together. It keeps the last instant's values. Its zero value is ready.
type Survey struct {
	columns  []column
	instant  []reading.Reading
	instants int64
	// clashes counts the pairs of rows that use one name at one instant, by
	// the set of columns in which they differ.
	clashes map[uint64]int64
}

type column struct {
	name, last string
	texts      map[string]bool
}

// Observe takes the next reading.
func (s *Survey) Observe(r reading.Reading) {
	for _, v := range r.Values {
		if v.Kind == reading.Text {
			s.note(v)
		}
	}
	if len(s.instant) == 0 || !s.instant[0].Time.Equal(r.Time) {
		s.instant = s.instant[:0]
		s.instants++
	}
	if len(s.instant) == maxRows {
		return
	}
	for _, other := range s.instant {
		if set := s.difference(r, other); set != 0 && clash(r, other) && (len(s.clashes) < maxSets || s.clashes[set] > 0) {
			s.clashes[set]++
		}
	}
	s.instant = append(s.instant, r)
}

func (s *Survey) note(v reading.Value) {
	i := slices.IndexFunc(s.columns, func(c column) bool { return c.name == v.Name })
	if s.clashes == nil {
		s.clashes = map[uint64]int64{}
	}
	if i < 0 {
		if i = len(s.columns); i == maxColumns {
			return
		}
		s.columns = append(s.columns, column{name: strings.Clone(v.Name), texts: map[string]bool{}})
	}
	if c := &s.columns[i]; c.last != v.Text && len(c.texts) <= maxTexts {
		c.last, c.texts[v.Text] = v.Text, true
	}
}

func (s *Survey) difference(a, b reading.Reading) (set uint64) {
	for i, c := range s.columns {
		if textOf(a, c.name) != textOf(b, c.name) {
			set |= 1 << i
		}
	}
	return set
}

func textOf(r reading.Reading, name string) string {
	for _, v := range r.Values {
		if v.Name == name {
			return v.Text
		}
	}
	return ""
}

func clash(a, b reading.Reading) bool {
	return slices.ContainsFunc(a.Values, func(v reading.Value) bool {
		return slices.ContainsFunc(b.Values, func(w reading.Value) bool { return w.Name == v.Name })
	})
}

// Namer picks, one at a time, the column that tells most of the remaining rows
// apart, and the first among equals. It returns nil if none is needed.
func (s *Survey) Namer() *Namer {
	var (
		chosen, varying uint64
		mayName         [maxColumns]bool
	)
	for i := 0; i < len(s.columns) && len(s.clashes) > 0; i++ {
		mayName[i] = s.columns[i].mayName()
	}
	for {
		var gains [maxColumns]int64
		for set, pairs := range s.clashes {
			varying |= set
			for rest := set; rest != 0 && set&chosen == 0; rest &= rest - 1 {
				if i := bits.TrailingZeros64(rest); mayName[i] {
					gains[i] += pairs
				}
			}
		}
		best := slices.Max(gains[:])
		if best == 0 || best*rarest < s.instants {
			break
		}
		chosen |= 1 << slices.Index(gains[:], best)
	}
	if chosen == 0 {
		return nil
	}
	n := new(Namer)
	for i, c := range s.columns {
		if chosen>>i&1 == 1 {
			n.keys = append(n.keys, c.name)
		} else if varying>>i&1 == 0 {
			n.shared = append(n.shared, c.name)
		}
	}
	return n
}

// A Namer renames one meter's values. A nil Namer leaves them as they are.
type Namer struct {
	keys   []string // columns that move into the names
	shared []string // text columns on which the rows of an instant agree
}

// A Value has its series' name, and remembers the one that it was stored under.
type Value struct {
	reading.Value
	Stored string
}

// Append adds the values of r under their series' names.
func (n *Namer) Append(values []Value, r reading.Reading) []Value {
	var texts []string
	if n != nil {
		for _, key := range n.keys {
			texts = append(texts, textOf(r, key))
		}
	}
	label := strings.Join(texts, ", ")
	for _, v := range r.Values {
		stored := v.Name
		switch {
		case label == "":
		case slices.Contains(n.keys, v.Name):
			continue
		case v.Kind == reading.Number || !slices.Contains(n.shared, v.Name):
			v.Name += " (" + label + ")"
		}
		values = append(values, Value{v, stored})
	}
	return values
}
