package file

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"meshnode/internal/input/stamp"
)

const none = -1

// A layout says what each column of a table is for.
type layout struct {
	line   int      // of the header
	header []string // as written; all empty if there is none
	plain  []string // filled in and made unique
	names  []string // the same, or joined from a header of several rows
	// top and bottom are the first and the last line of such a header.
	top, bottom int
	flaw        error // of one of its rows
	// owners gives the meter of a value, by its name, where the header has a row of meters.
	owners map[string]owner
	// date is the column with the date, and with the time of day unless clock has it.
	date, clock, zone, meter int
	digits                   bool // date holds Unix times or 20240131
	// exact has the same moments as date, but as Unix times or with a zone.
	exact     int
	zoneGiven bool
	// fixed is the zone that the time column's name gives.
	fixed    stamp.Stamp
	looks    []look
	values   []int
	unwanted []string // names of the columns that --value-column leaves out
	slots    []slot   // if a row holds a whole day
	needed   int      // cells; the columns after these are often left empty
}

// A look counts what the sampled cells of a column are like.
type look struct {
	filled, dates, times, midnights, clocks, spans, digits int
	digitDays                                              int // like 20240131
	bareClocks, zoned, zones, numbers, fractions, words    int
	first                                                  string // of the cells that are filled
	varies                                                 bool
}

func lookAt(rows []record, column int) (l look) {
	count := func(n *int, is bool) {
		if is {
			*n++
		}
	}
	for _, rec := range rows {
		cell := cellAt(rec.cells, column)
		if missing(cell) {
			continue
		}
		l.first = cmp.Or(l.first, cell)
		l.filled, l.varies = l.filled+1, l.varies || cell != l.first
		s, ok := stamp.Parse(cell)
		count(&l.dates, ok && s.HasDate)
		count(&l.times, ok && s.HasDate && s.HasClock)
		count(&l.midnights, ok && s.HasDate && s.Seconds == 0)
		count(&l.clocks, ok && !s.HasDate)
		count(&l.spans, ok && s.Span)
		count(&l.zoned, ok && s.Zoned)
		_, ok = bareClock(cell)
		count(&l.bareClocks, ok)
		s, ok = parseDigits(cell)
		count(&l.digits, ok)
		count(&l.digitDays, ok && !s.HasClock)
		_, ok = stamp.Offset(cell)
		count(&l.zones, ok)
		n := parseNumber(cell)
		count(&l.numbers, n != number{})
		count(&l.fractions, n != number{} && strings.ContainsAny(cell, ".,"))
		count(&l.words, n == number{} && !missingNumber(cell))
	}
	return l
}

func parseDigits(cell string) (stamp.Stamp, bool) {
	return stamp.ParseDigits(strings.Replace(cell, ",", ".", 1))
}

// days reports whether the column has dates, and none of them a time of day but midnight.
func (l look) days() bool {
	return l.dates+l.digits > 0 && l.dates == l.midnights && l.digits == l.digitDays
}

// bareClock reads 00.15, 0015 and the like, which only a column's name tells from numbers.
func bareClock(cell string) (stamp.Stamp, bool) {
	if len(cell) < 4 || cell[0]-'0' > 9 || cell[1]-'0' > 9 {
		return stamp.Stamp{}, false
	}
	s, ok := stamp.Parse("2000-01-01 " + cell)
	s.HasDate = false
	return s, ok && s.HasClock
}

// newLayout reads h as the header of rows.
func newLayout(o *Options, h heading, rows []record) (*layout, error) {
	header := h.header
	l := &layout{line: header.line, top: header.line, bottom: header.line, header: header.cells,
		date: none, clock: none, zone: none, meter: none, exact: none, zoneGiven: o.Zone != nil}
	for i := range header.cells {
		name := cmp.Or(tidy(cellAt(header.cells, i)), fmt.Sprintf("column %d", i+1))
		if slices.Contains(l.names, name) {
			name = fmt.Sprintf("%s (column %d)", name, i+1)
		}
		look := lookAt(rows, i)
		if look.bareClocks == look.filled && clockName.MatchString(words(name)) {
			look.clocks, look.digits = look.filled, 0
		}
		l.names, l.looks = append(l.names, name), append(l.looks, look)
	}
	l.plain = l.names
	if err := l.findTime(o, rows); err != nil {
		return nil, err
	}
	if err := l.findMeter(o, rows); err != nil {
		return nil, err
	}
	l.findSlots()
	for i, look := range l.looks {
		// A span stays among the values too, for its end.
		if i != l.meter && (i != l.date && i != l.clock || look.spans > 0) && !l.isSlot(i) {
			l.values = append(l.values, i)
		}
		if i == l.date || i == l.clock || i == l.meter || slices.Equal(l.values, []int{i}) || 2*look.filled > len(rows) {
			l.needed = i + 1
		}
		if look.filled > 0 && look.zones == look.filled && zoneName.MatchString(words(l.names[i])) {
			l.zone = i
		}
	}
	// Columns that are chosen by one row's names keep those names.
	if len(o.ValueColumns) > 0 && l.choose(o.ValueColumns) == nil {
		return l, nil
	}
	l.flaw = l.joinHeading(h, o.Meter == "" && l.meter == none)
	return l, l.choose(o.ValueColumns)
}

// bare reports whether the table has no header.
func (l *layout) bare() bool { return len(filled(l.header)) == 0 }

// choose keeps only the named columns as values, in the order of the file.
func (l *layout) choose(names []string) error {
	if len(names) == 0 {
		return nil
	}
	var chosen []int
	for _, name := range names {
		i, err := l.column("--value-column", name)
		if err != nil {
			return err
		}
		if !slices.Contains(l.values, i) {
			return fmt.Errorf("--value-column %q is empty, or names the time or the meter", name)
		}
		chosen = append(chosen, i)
	}
	for _, i := range l.values {
		if !slices.Contains(chosen, i) && (l.header[i] != "" || l.looks[i].filled > 0) {
			l.unwanted = append(l.unwanted, l.names[i])
		}
	}
	l.values = slices.DeleteFunc(l.values, func(i int) bool { return !slices.Contains(chosen, i) })
	return nil
}

// column finds the column that a flag names.
func (l *layout) column(flag, name string) (int, error) {
	if name == "" {
		return none, nil
	}
	if i := slices.Index(l.names, name); i >= 0 {
		return i, nil
	}
	if i := slices.IndexFunc(l.names, func(n string) bool { return strings.EqualFold(n, strings.TrimSpace(name)) }); i >= 0 {
		return i, nil
	}
	if n, err := strconv.Atoi(name); err == nil && n >= 1 && n <= len(l.names) {
		return n - 1, nil
	}
	return none, fmt.Errorf("%s %q is not among the columns on line %d: %s", flag, name, l.line, list(l.names))
}

func list(names []string) string {
	text := strings.Trim(fmt.Sprintf("%.40q", names[:min(len(names), maxPrinted)]), "[]")
	if len(names) > maxPrinted {
		text += " ..."
	}
	return text
}

func (l *layout) findMeter(o *Options, rows []record) (err error) {
	if l.meter, err = l.column("--meter-column", o.MeterColumn); err != nil || l.meter != none {
		return err
	}
	if o.Meter != "" && !l.collected() {
		return nil
	}
	for i, look := range l.looks {
		// A column called "meter" may hold what the meter reads.
		rank := meterRank(l.names[i])
		if rank >= 0 && look.filled > 0 && 2*look.fractions <= look.filled && (l.meter == none || rank < meterRank(l.names[l.meter])) {
			l.meter = i
		}
	}
	if l.bare() && l.date > 0 && !slices.ContainsFunc(rows, func(r record) bool { return l.timed(r.cells) && !identifies(cellAt(r.cells, 0)) }) {
		l.meter = 0
	}
	return nil
}

// stamp reads a row's date and time.
func (l *layout) stamp(cells []string) (s stamp.Stamp, err error) {
	if l.exact != none {
		if s, ok := exactStamp(cellAt(cells, l.exact)); ok {
			return s, nil
		} else if !l.zoneGiven {
			return s, fmt.Errorf("column %q: %w", l.names[l.exact], notATime(cellAt(cells, l.exact)))
		}
	}
	cell := cellAt(cells, l.date)
	var ok bool
	if l.digits {
		s, ok = parseDigits(cell)
	}
	if !ok {
		if s, ok = stamp.Parse(cell); !ok || !s.HasDate {
			return s, fmt.Errorf("column %q: %w", l.names[l.date], notATime(cell))
		}
	}
	if l.clock != none && (s.Seconds != 0 || s.Nanos != 0) {
		return s, fmt.Errorf("columns %q and %q both have a time of day; choose one with --time-column", l.names[l.date], l.names[l.clock])
	}
	if l.clock != none {
		cell = cellAt(cells, l.clock)
		clock, ok := stamp.Parse(cell)
		if !ok && l.looks[l.clock].bareClocks > 0 {
			clock, ok = bareClock(cell)
		}
		if !ok || clock.HasDate {
			return s, fmt.Errorf("column %q: %.40q is not a time of day", l.names[l.clock], cell)
		}
		s = s.At(clock)
	}
	if !s.Zoned && l.zone != none {
		if s.Offset, s.Zoned = stamp.Offset(cellAt(cells, l.zone)); !s.Zoned {
			return s, fmt.Errorf("column %q: %.40q is not an offset from UTC", l.names[l.zone], cellAt(cells, l.zone))
		}
	}
	if !s.Zoned {
		s.Offset, s.Zoned = l.fixed.Offset, l.fixed.Zoned
	}
	return s, nil
}

// fits reports whether cells have the width of a row and a time.
func (l *layout) fits(cells []string) bool {
	return len(cells) >= l.needed && len(filled(cells)) <= len(l.names) && l.timed(cells)
}

func (l *layout) timed(cells []string) bool {
	_, err := l.stamp(cells)
	return err == nil
}
