package file

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"meshnode/node/reading"
)

// collectedColumns are those of the CSV that collect writes. The first five make a file one.
var collectedColumns = []string{"meter", "time", "name", "value", "part", "hub", "hub_id", "received"}

// collected is false for a file with a column of someone else's, so that nothing is dropped.
func (l *layout) collected() bool { return l.has(collectedColumns[:5]) && l.added() == none }

func (l *layout) has(names []string) bool {
	return !slices.ContainsFunc(names, func(name string) bool { return l.index(name) == none })
}

// added returns a column that collect does not write, or none.
func (l *layout) added() int {
	for i, name := range l.header {
		if (name != "" || l.looks[i].filled > 0) && !slices.Contains(collectedColumns, strings.ToLower(name)) {
			return i
		}
	}
	return none
}

func (l *layout) index(name string) int {
	return slices.IndexFunc(l.names, func(n string) bool { return strings.EqualFold(n, name) })
}

// A collection reads the CSV that collect writes, which has a value a row.
type collection struct {
	*table
	name, value, part int

	// The reading being gathered, and the row after it.
	gathered, ahead row
	lastPart, size  int
	err             error
}

// newCollection returns nil if t is any other table.
func newCollection(t *table) (*collection, error) {
	switch {
	case t.collected() && len(t.ValueColumns) > 0:
		return nil, errNoColumns
	case t.collected():
	case t.has(collectedColumns[:6]): // as an ordinary table, its readings would fall apart and '007 would be another meter
		return nil, fmt.Errorf("line %d: this was written by collect, but column %q was not; remove it", t.line, t.names[t.added()])
	default:
		return nil, nil
	}
	c := &collection{table: t, name: t.index("name"), value: t.index("value"), part: t.index("part")}
	t.date, t.clock, t.meter, t.values = t.index("time"), none, t.index("meter"), []int{c.value}
	return c, nil
}

func (c *collection) next(r *row) error {
	for c.err == nil {
		next := &c.ahead
		c.err = c.nextTimed(next)
		if c.err != nil {
			break
		}
		v, part := c.cells(next)
		if next.err != nil {
			*r = *next
			return nil
		}
		g := &c.gathered
		done := len(c.scratch) > 0 && (part <= c.lastPart || next.Meter != g.Meter || !next.Time.Equal(g.Time) ||
			len(c.scratch) > reading.MaxValues || c.size > reading.MaxBytes)
		if done {
			c.finish(r)
		}
		if len(c.scratch) == 0 {
			*g, c.size = *next, 0
		}
		c.size += len(v.Name) + len(v.Text)
		c.scratch, c.lastPart = append(c.scratch, v), part
		if done {
			return nil
		}
	}
	if len(c.scratch) == 0 {
		return c.err
	}
	c.finish(r)
	return nil
}

func (c *collection) finish(r *row) {
	*r = c.gathered
	r.Values, c.scratch = c.own(c.scratch), c.scratch[:0]
}

// cells reads the rest of the current record. An apostrophe marks text.
func (c *collection) cells(r *row) (v reading.Value, part int) {
	if r.err != nil {
		return v, 0
	}
	cells := c.record.cells
	r.Meter = strings.TrimPrefix(r.Meter, "'")
	v = reading.Value{Name: strings.TrimPrefix(cellAt(cells, c.name), "'"), Text: cellAt(cells, c.value)}
	switch {
	case v.Text == "":
		v.Kind = reading.Null
	case v.Text[0] == '\'':
		v.Kind, v.Text = reading.Text, v.Text[1:]
	case c.record.isTyped(c.value):
	case !plainNumber(v.Text, c.columns[c.value].mark):
		r.err = c.interpret(&v, c.value)
	}
	part, err := strconv.Atoi(cellAt(cells, c.part))
	if err != nil {
		r.err = cmp.Or(r.err, fmt.Errorf("part %.40q is not a whole number", cellAt(cells, c.part)))
	}
	return v, part
}
