package file

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"meshnode/internal/input/lines"
	"meshnode/internal/input/stamp"
)

// surveyRows is how far a survey reads at least. It goes on, to the end of the
// file if need be, while the date order or the decimal mark is open.
const surveyRows = 1000

// An example is a cell to quote in a message.
type example struct {
	line int
	cell string
}

func (e *example) set(line int, cell string) {
	if e.line == 0 {
		*e = example{line, strings.Clone(cell)}
	}
}

// survey settles the order of dates and the decimal marks before any row is used.
func (t *table) survey() error {
	dates := dateSurvey{given: t.order}
	marks := markSurvey{columns: make([]columnMarks, len(t.names))}
	var (
		rec    record
		fitted bool // the last row that was not blank
		nights midnightSurvey
		ends   dateSurvey // months start on 01.02., but end on 29.02.
		end    = slices.IndexFunc(t.plain, func(name string) bool { return endName.MatchString(words(name)) })
		valued = slices.Clone(t.values)
	)
	for _, s := range t.slots {
		valued = append(valued, s.column)
	}
	for rows := 0; rows < surveyRows || dates.open() || t.decimal == 0 && marks.open(t.separator); rows++ {
		err := t.rows.next(&rec)
		// It is more often tail than the logger that leaves a header out.
		if t.bare() && t.TimeColumn == "" && (errors.Is(err, lines.ErrIdle) || errors.Is(err, lines.ErrStopped)) {
			return errors.New("the feed has no header; start it at the top of its file, or give --time-column with the number of the column of times")
		}
		if errors.Is(err, lines.ErrIdle) {
			if err := t.tooSoon(fitted || rows > maxPreamble, &dates, &marks); err != nil {
				return err
			}
			break
		} else if lines.Ended(err) {
			break
		} else if err != nil {
			return err
		}
		s, err := t.stamp(rec.cells)
		if width := len(filled(rec.cells)); err != nil || width > len(t.names) {
			fitted = fitted && width == 0
			continue
		}
		fitted = true
		nights.add(&s, rec.line)
		dates.add(&s, rec.line, cellAt(rec.cells, t.date))
		if end != none && s.Open != 0 {
			e, _ := stamp.Parse(cellAt(rec.cells, end))
			ends.add(&e, rec.line, "")
		}
		for _, i := range valued {
			if i < len(rec.cells) && !rec.isTyped(i) {
				marks.add(i, rec.line, rec.cells[i])
			}
		}
	}
	for _, hint := range []stamp.Order{ends.possible(), orderIn(t.header[t.date])} {
		if dates.open() && hint.Single() && dates.possible()&hint != 0 {
			dates.given = hint
		}
	}
	var err error
	if t.order, err = dates.order(); err != nil {
		return err
	}
	if dates.first.line != 0 {
		t.summary.DateOrder = t.order.String()
	}
	if dates.hourly > 1 && dates.hourly == dates.rows {
		return fmt.Errorf("column %q could hold Unix times or a year, month, day and hour; write it as dates", t.names[t.date])
	}
	t.lateMidnight = nights.late != 0 && !nights.early
	if t.lateMidnight {
		t.summary.note("00:00 has the date of the day that it ends, as on line %d, so it is read as 24:00", nights.late)
	}
	return t.settleMarks(&marks)
}

// orderIn returns the order of dates that a name such as "dd/MM/yyyy" spells out, if any.
func orderIn(name string) stamp.Order {
	switch w := " " + words(name); {
	case strings.Contains(w, " dd mm yy"), strings.Contains(w, " tt mm jj"), strings.Contains(w, " dd mm jj"), strings.Contains(w, " jj mm aa"):
		return stamp.DMY
	case strings.Contains(w, " mm dd yy"):
		return stamp.MDY
	}
	return 0
}

// tooSoon says why the rows that a slow pipe has given do not settle how to read
// it. Until a row fits, the header may be a line of metadata above the real one.
func (t *table) tooSoon(fitted bool, dates *dateSurvey, marks *markSurvey) error {
	switch i := marks.unsettled(t.separator); {
	case !fitted:
		return fmt.Errorf("waiting for a row that fits the header on line %d", t.line)
	case dates.open():
		return unclearDate(cmp.Or(dates.unclear, dates.first), dates.possible())
	case t.decimal == 0 && i != none:
		e := marks.columns[i].unclear
		return fmt.Errorf("line %d: %w", e.line, unclearNumber(t.names[i], e.cell))
	}
	return nil
}

// A midnightSurvey finds out which day 00:00 is dated by. Files that label an
// interval with its end may have 23:30, then 00:00 of the same date, then 00:30 of the next.
type midnightSurvey struct {
	before, last stamp.Stamp
	line         int  // of last
	late         int  // a line where it ends its day
	early        bool // somewhere it starts its day
}

func (m *midnightSurvey) add(s *stamp.Stamp, line int) {
	const hour = 3600
	if s.Date == m.last.Date && s.Seconds == m.last.Seconds {
		return
	}
	if m.last.HasClock && m.last.Seconds == 0 {
		evening, morning := &m.before, s
		if evening.Seconds < morning.Seconds { // newest first
			evening, morning = morning, evening
		}
		if morning.Date == m.last.Date && morning.Seconds <= hour || s.Date == m.last.Date && s.Seconds <= hour {
			m.early = true
		} else if evening.Date == m.last.Date && evening.Seconds >= stamp.Day-hour && morning.Seconds > 0 && morning.Seconds <= hour {
			m.late = cmp.Or(m.late, m.line)
		}
	}
	m.before, m.last, m.line = m.last, *s, line
}

// A dateSurvey gathers what dates say about their order.
type dateSurvey struct {
	given stamp.Order
	shape stamp.Order // the orders that the spelling allows
	// against holds a date that each order cannot read, indexed by the order.
	against [stamp.YMD + 1]example
	first   example // with an open order
	unclear example // whose day and month differ
	// How often the first and the last number changed: a year changes least.
	previous     [3]int
	changes      [3]int
	rows, hourly int
	misfits      int // dates that the given order cannot read; one may be a slip
}

func (d *dateSurvey) add(s *stamp.Stamp, line int, cell string) {
	d.rows++
	if len(cell) == 10 && s.Zoned && cell[0] == '2' {
		if _, err := time.Parse("2006010215", cell); err == nil {
			d.hourly++
		}
	}
	if s.Open == 0 || s.Date == d.previous {
		return
	}
	valid := s.Valid()
	if valid == 0 {
		return // a bad row says nothing
	}
	for i := range s.Date {
		if d.first.line != 0 && s.Date[i] != d.previous[i] {
			d.changes[i]++
		}
	}
	d.previous, d.shape = s.Date, d.shape|s.Open
	d.first.set(line, cell)
	if valid&d.given == 0 {
		d.misfits++
	}
	if s.Date[0] != s.Date[1] {
		d.unclear.set(line, cell)
	}
	for order := stamp.DMY; order <= stamp.YMD; order <<= 1 {
		if valid&order == 0 {
			d.against[order].set(line, cell)
		}
	}
}

func (d *dateSurvey) possible() stamp.Order {
	possible := d.shape
	for order := stamp.DMY; order <= stamp.YMD; order <<= 1 {
		if d.against[order].line != 0 {
			possible &^= order
		}
	}
	if d.changes[0] > d.changes[2] {
		possible &^= stamp.YMD
	}
	return possible
}

func (d *dateSurvey) open() bool { return d.given == 0 && d.possible() != 0 && !d.possible().Single() }

func (d *dateSurvey) order() (stamp.Order, error) {
	possible := d.possible()
	switch {
	case d.first.line == 0:
		return d.given, nil
	case d.given != 0:
		// A flag that the file contradicts would put the other rows on wrong days.
		if e := d.against[d.given]; e.line != 0 && possible != 0 && d.misfits > 1 {
			return 0, fmt.Errorf("line %d: %q is not a date under --date-order %s", e.line, e.cell, d.given)
		}
		return d.given, nil
	case possible.Single():
		return possible, nil
	case possible == 0:
		a, b := d.against[stamp.MDY], d.against[stamp.DMY]
		return 0, fmt.Errorf("line %d has the day first (%q) and line %d the month (%q); mend the file, or choose with --date-order dmy or mdy", a.line, a.cell, b.line, b.cell)
	case possible == stamp.DMY|stamp.MDY && d.unclear.line == 0:
		return stamp.DMY, nil // all like 01/01/2024
	}
	return 0, unclearDate(cmp.Or(d.unclear, d.first), possible)
}

func unclearDate(e example, possible stamp.Order) error {
	var flags []string
	for order := stamp.DMY; order <= stamp.YMD; order <<= 1 {
		if possible&order != 0 {
			flags = append(flags, "--date-order "+order.String())
		}
	}
	return fmt.Errorf("line %d: the date %q can be read in more than one way, and no other row settles it; give %s", e.line, e.cell, strings.Join(flags, " or "))
}

// A markSurvey gathers what numbers say about the decimal mark.
type markSurvey struct {
	columns []columnMarks
	all     columnMarks
}

type columnMarks struct {
	points, commas int     // seen beyond doubt
	unclear        example // like 1,234 or 1.234
	unclearComma   example
}

// mark overlooks the odd cell that was typed the other way.
func (c *columnMarks) mark() byte {
	switch {
	case c.points > 0 && c.points/10 >= c.commas:
		return '.'
	case c.commas > 0 && c.commas/10 >= c.points:
		return ','
	}
	return 0
}

func (m *markSurvey) add(column, line int, cell string) {
	if strings.IndexByte(cell, '.') < 0 && strings.IndexByte(cell, ',') < 0 {
		return
	}
	n := parseNumber(cell)
	mark := n.evidence(cell)
	for _, c := range [...]*columnMarks{&m.columns[column], &m.all} {
		switch {
		case mark == '.':
			c.points++
		case mark == ',':
			c.commas++
		case n.ambiguous():
			c.unclear.set(line, cell)
			if strings.Contains(cell, ",") {
				c.unclearComma.set(line, cell)
			}
		}
	}
}

// fallback is the mark of a column that shows none of its own. Where commas
// part the cells, 1.234 has a decimal point unless the file shows otherwise.
func (m *markSurvey) fallback(delimiter byte) byte {
	if delimiter == ',' && m.all.commas == 0 && m.all.unclearComma.line == 0 {
		return '.'
	}
	return m.all.mark()
}

// open reports whether more rows might change how a number is read.
func (m *markSurvey) open(delimiter byte) bool {
	return m.fallback(delimiter) == 0 && m.all.points+m.all.commas == 0 || m.unsettled(delimiter) != none
}

// unsettled returns a column with a number that more rows might change, or none.
func (m *markSurvey) unsettled(delimiter byte) int {
	fallback := m.fallback(delimiter)
	for i := range m.columns {
		// Only the end of the file lets another column say that 1,234 is a thousand.
		c := &m.columns[i]
		if c.unclear.line != 0 && c.points+c.commas == 0 && (fallback == 0 || strings.IndexByte(c.unclear.cell, fallback) < 0) {
			return i
		}
	}
	return none
}

func (t *table) settleMarks(m *markSurvey) error {
	fallback := m.fallback(t.separator)
	t.columns = make([]column, len(t.names))
	for i, seen := range m.columns {
		c := &t.columns[i]
		switch {
		case t.decimal != 0:
			c.mark, c.groups = t.decimal, true
		case seen.points+seen.commas > 0:
			c.mark, c.groups = seen.mark(), seen.points == 0 || seen.commas == 0
		default:
			c.mark, c.groups = fallback, m.all.mark() != 0 && (t.looks[i].numbers > 0 || seen.unclear.line != 0)
			c.unseen = fallback == 0
		}
		if e := cmp.Or(seen.unclearComma, seen.unclear); e.line != 0 && c.mark == 0 {
			return fmt.Errorf("line %d: %w", e.line, unclearNumber(t.names[i], e.cell))
		}
	}
	if mark := cmp.Or(t.decimal, fallback); mark != 0 {
		t.summary.Decimal = string(rune(mark))
	}
	return nil
}

func unclearNumber(column, cell string) error {
	n := parseNumber(cell)
	return fmt.Errorf("%q in column %q could be %s or %s; give --decimal point or --decimal comma", cell, column, n.point, n.comma)
}
