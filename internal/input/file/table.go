package file

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"meshnode/internal/input/stamp"
	"meshnode/node/reading"
)

var (
	errNoTime    = errors.New("the time is missing")
	errNoMeter   = errors.New("the meter is missing; --meter names one for such rows")
	errNoColumns = errors.New("--value-column is for a CSV, a sheet or a JSON list with a column for each value, which this is not")
)

// A table reads a grid with a reading a row.
type table struct {
	*input
	*layout
	rows      window
	separator byte // of a CSV; zero in a sheet
	verbatim  bool // written by collect, so every cell means what it says
	columns   []column

	// block is the one being read, and blocks are those still to come.
	block      *block
	blocks     []*block
	valueNames []string // by column, with the block's label
	totalRows  int      // how many with a label have passed

	record       record
	started      bool // a row has been seen under the header
	lateMidnight bool // 00:00 ends the day that it is dated
	lastMeter    string
	scratch      []reading.Value

	previous   reading.Reading // followed only where columns are left out
	notedTwins bool
}

// A column says how to read the numbers in it.
type column struct {
	mark byte // the decimal mark; zero if unknown
	// groups means that the other mark is known to stand between thousands.
	groups                 bool
	unseen                 bool // no number has shown a mark yet
	notedGroups, notedText bool
}

// newTable reads the candidate's grid between two lines.
func newTable(in *input, c candidate, from, to int, blocks []*block) *table {
	t := &table{input: in, layout: c.layout, rows: window{c.grid, from, to}, blocks: blocks, verbatim: c.collected()}
	if rs, ok := c.grid.(*records); ok {
		t.separator = rs.delimiter
	}
	return t
}

// prepare settles how the table is read, and returns what reads it once it has begun.
func (t *table) prepare() (decoder, error) {
	if t.flaw != nil {
		return nil, t.flaw
	}
	long, err := newCollection(t)
	if err != nil {
		return nil, err
	}
	if err := t.start(false, func(int) {}); err != nil {
		return nil, err
	}
	if err := t.survey(); err != nil {
		return nil, err
	}
	n := t.describe()
	switch {
	case long != nil:
		return long, nil
	case n == 0:
		return nil, errors.New(ifSet("line %d: ", t.line) + "no column is left for values beside the time and the meter")
	case n > reading.MaxValues:
		return nil, fmt.Errorf("line %d: %d columns of values, and the limit is %d; choose some with --value-column", t.line, n, reading.MaxValues)
	case len(t.slots) > 0:
		return &days{table: t, at: len(t.slots)}, nil
	case t.owners != nil:
		return &byMeter{totals: newTotals(t)}, nil
	}
	return newTotals(t), nil
}

// begin goes to the first row, to read it for good.
func (t *table) begin(last bool) error {
	t.enterBlock()
	return t.start(last, func(line int) { t.summary.skip(line, "above the header") })
}

// start goes to the row under the header, and tells of those above it.
func (t *table) start(last bool, above func(line int)) error {
	if err := t.rows.rewind(last); err != nil {
		return err
	}
	for t.record.line = 0; t.record.line < t.bottom; {
		if err := t.rows.next(&t.record); err != nil {
			return err
		}
		if (t.record.line < t.top || t.bare()) && (t.record.flaw != nil || len(filled(t.record.cells)) > 0) {
			above(t.record.line)
		}
	}
	if rs, ok := t.rows.grid.(*records); ok {
		rs.exact = t.verbatim
		if !t.verbatim {
			rs.isRow = t.timed
		}
	}
	return nil
}

// describe adds the table to the summary, and returns how many columns of values it has.
func (t *table) describe() (columns int) {
	s := &t.summary
	if _, ok := t.rows.grid.(*records); ok {
		s.Delimiter = string(rune(t.separator))
	}
	if t.bare() {
		s.note("there is no header, so columns are named by number; --time-column, --meter-column and --value-column take those numbers")
	} else {
		s.HeaderLine = cmp.Or(s.HeaderLine, t.line)
		if t.top < t.bottom {
			s.note("the header has several rows, lines %d to %d, which are joined to name the values", t.top, t.bottom)
		}
	}
	var names []string
	s.DateColumn, s.TimeColumn = "", t.names[t.date]
	if t.exact != none {
		s.TimeColumn, s.StampsEnd = t.names[t.exact], namesEnds(t.names[t.date], "")
		s.note("column %q has the moments of column %q beyond doubt, so it gives the time", s.TimeColumn, t.names[t.date])
	} else if t.clock != none {
		s.DateColumn, s.TimeColumn = t.names[t.date], t.names[t.clock]
	} else if n := len(t.slots); n > 0 {
		names = append(names, slotValue)
		s.StampsEnd = t.slots[0].seconds > 0 && t.slots[n-1].seconds == stamp.Day
		s.note("a row holds a day: each of the columns %q to %q gives a reading at that time, with the name %q", t.names[t.slots[0].column], t.names[t.slots[n-1].column], slotValue)
	} else if look := t.looks[t.date]; look.days() && look.times == 0 {
		s.note("column %q has no time of day, so readings are stored at midnight", s.TimeColumn)
	}
	if t.fixed.Zoned {
		s.Zone = "UTC" + strings.TrimSuffix(time.Unix(0, 0).In(time.FixedZone("", t.fixed.Offset)).Format("-07:00"), "+00:00")
		s.note("the zone is taken from the name of the time column")
	}
	for _, i := range t.values {
		if t.header[i] != "" || t.looks[i].filled > 0 {
			names = append(names, t.names[i])
		}
	}
	s.MeterColumn = cellAt(t.names, t.meter)
	for _, b := range t.blocks {
		t.describeBlock(b, names)
	}
	if len(t.unwanted) > 0 {
		s.note("--value-column leaves out %s", list(t.unwanted))
	}
	return len(names)
}

func (t *table) next(r *row) error {
	if err := t.nextTimed(r); err != nil || r.err != nil {
		return err
	}
	if len(t.unwanted) > 0 && !t.notedTwins {
		if r.Meter == t.previous.Meter && r.Time.Equal(t.previous.Time) {
			t.noteOnce(&t.notedTwins, "line %d has the meter and time of the row before it; if a column that is left out tells them apart, keep it, since equal readings are collected once", r.line)
		}
		t.previous = r.Reading
	}
	cells, values := t.record.cells, t.scratch[:0]
	for _, i := range t.values {
		if i >= len(cells) {
			break
		}
		v := reading.Value{Name: t.valueNames[i], Text: cells[i]}
		if !t.record.isTyped(i) && !plainNumber(v.Text, t.columns[i].mark) {
			if t.absent(v.Text, i) {
				continue
			}
			r.err = t.interpret(&v, i)
			if r.err != nil {
				return nil
			}
		}
		values = append(values, v)
	}
	t.scratch, r.Values, r.empty = values, t.own(values), len(values) == 0
	return nil
}

// absent reports whether a cell of column i says that there is no value.
func (t *table) absent(cell string, i int) bool {
	return missing(cell) || cell == `=""` || t.looks[i].words <= t.looks[i].numbers && missingNumber(cell)
}

// interpret gives v, which holds a cell of column i, its kind and spelling.
func (t *table) interpret(v *reading.Value, i int) error {
	cell, wrapped := unwrap(v.Text)
	v.Kind, v.Text = reading.Text, cell
	if wrapped {
		return nil
	}
	if word := truth(cell); word != "" {
		v.Kind, v.Text = reading.Bool, word
		return nil
	}
	c := &t.columns[i]
	if c.unseen {
		c.mark = parseNumber(cell).evidence(cell)
		c.unseen = c.mark == 0
	}
	if text := respell(cell, cmp.Or(c.mark, '.')); text != "" {
		// A mark that does not come out as the point stood between thousands.
		grouped := strings.ContainsAny(cell, ".,") && (c.mark == 0 || !strings.Contains(text, "."))
		if grouped && parseNumber(cell).ambiguous() {
			if !c.groups {
				return unclearNumber(t.names[i], cell)
			}
			t.noteOnce(&c.notedGroups, "line %d: %q in column %q was read as %s; --decimal can say otherwise", t.record.line, cell, t.names[i], text)
		}
		v.Kind, v.Text = reading.Number, text
		return nil
	}
	if n := parseNumber(cell); n.evidence(cell) != 0 { // plainly a number, though with the other mark
		v.Kind, v.Text = reading.Number, cmp.Or(n.point, n.comma)
		c.groups = t.decimal != 0
	} else if look := &t.looks[i]; look.numbers > look.words && !t.verbatim {
		t.noteOnce(&c.notedText, "line %d: %.40q in column %q is not a number; such cells are stored as text", t.record.line, cell, t.names[i])
	}
	return nil
}

func (t *table) noteOnce(noted *bool, format string, args ...any) {
	if !*noted {
		*noted = true
		t.summary.note(format, args...)
	}
}

// nextTimed reads the next record that is meant as a reading, and sets all of r but its values.
func (t *table) nextTimed(r *row) error {
	for {
		if err := t.rows.next(&t.record); err != nil {
			return err
		}
		t.dropRepeatedAmounts()
		cells := t.record.cells
		r.line, r.err = t.record.line, t.record.flaw
		if r.err != nil {
			return nil
		}
		width := len(filled(cells))
		if width == 0 {
			continue
		}
		for len(t.blocks) > 0 && r.line >= t.blocks[0].from {
			t.enterBlock()
		}
		if r.line <= t.block.line {
			t.summary.skip(r.line, cmp.Or(t.aside(cells, true), "a block's title"))
			continue
		}
		s, err := t.stamp(cells)
		started := t.started
		t.started = true
		if err != nil || !t.verbatim && isComment(cells[0]) {
			if reason := t.aside(cells, started); reason != "" {
				t.summary.skip(r.line, reason)
				if reason == aTotal {
					t.totalRows++
				}
				continue
			}
			if slices.Contains(cells, t.header[t.date]) && t.header[t.date] != "" && width > 1 {
				return fmt.Errorf("line %d starts a table with other columns; put it in a file of its own", r.line)
			}
			if err != nil && !t.verbatim && t.isProse(cells) {
				r.err = proseError{err}
				return nil
			}
		}
		if width > len(t.names) || len(cells) < t.needed {
			r.err = wrongWidth(len(cells), len(t.names))
			return nil
		}
		if t.lateMidnight && s.Seconds == 0 {
			s.Seconds = stamp.Day
		}
		r.err = err
		if err == nil {
			r.err = r.setTime(&s, t.order, cellAt(cells, t.date))
		}
		r.Meter = cellAt(cells, t.meter)
		t.lastMeter = r.Meter
		if r.Meter == "" || !t.verbatim && missing(r.Meter) {
			r.Meter = t.block.meter
			if r.Meter == "" {
				r.err = cmp.Or(r.err, errNoMeter)
			}
		}
		return nil
	}
}

// isComment tells a row that was commented out from one that starts with an id such as #12.
func isComment(first string) bool { return strings.HasPrefix(first, "# ") }

// aside says why a row without a time is no reading, or nothing if it should have been one.
func (t *table) aside(cells []string, started bool) string {
	first := cells[slices.IndexFunc(cells, func(c string) bool { return c != "" })]
	switch {
	case slices.Equal(filled(cells), filled(t.header)):
		return "the header again"
	case first[0] == '#' && (isComment(first) || len(filled(cells)) == 1):
		return "a comment"
	case totalName.MatchString(first) && (first == cellAt(cells, t.date) || cellAt(cells, t.date) == ""):
		return aTotal
	case !started && !slices.ContainsFunc(cells, numeric) && unitsCell.MatchString(cellAt(cells, t.date)):
		return "units under the header"
	}
	return ""
}

// setTime gives r the time s, which was written as text.
func (r *row) setTime(s *stamp.Stamp, order stamp.Order, text string) error {
	if s.Open != 0 && order == 0 {
		return fmt.Errorf("the order of day and month in %.40q is not known; give --date-order", text)
	}
	wall, ok := s.Wall(order)
	if !ok {
		if s.Valid() != 0 {
			return fmt.Errorf("%.40q is not a date in the order %s; see --date-order", text, order)
		}
		return fmt.Errorf("there is no such date as %.40q", text)
	}
	r.Time, r.local = time.Unix(wall-int64(s.Offset), int64(s.Nanos)).UTC(), !s.Zoned
	return nil
}
