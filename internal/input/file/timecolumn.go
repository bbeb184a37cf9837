package file

import (
	"fmt"
	"slices"
	"strings"

	"meshnode/internal/input/stamp"
	"meshnode/node/reading"
)

// findTime picks the columns that say when a row was measured.
func (l *layout) findTime(o *Options, rows []record) error {
	timeColumn, err := l.column("--time-column", o.TimeColumn)
	if err != nil {
		return err
	}
	if l.date, err = l.column("--date-column", o.DateColumn); err != nil {
		return err
	}
	if timeColumn != none && timeColumn != l.date {
		if look := l.looks[timeColumn]; l.date != none || look.clocks > look.dates {
			l.clock = timeColumn
		} else {
			l.date = timeColumn
		}
	}
	if l.date == none {
		l.date = l.bestDate(len(rows) == 0)
		if l.date == none {
			return l.noTime(rows)
		}
	}
	if l.clock == none {
		l.clock = l.clockFor(l.date)
	}
	if l.clock == l.date {
		return fmt.Errorf("column %q has dates in some rows and times of day in others; give every row its date", l.names[l.date])
	}
	if day := l.looks[l.date]; l.clock == none && timeColumn == none && day.days() {
		for i, name := range l.names {
			if look := l.looks[i]; i != l.date && (day.times == 0 && look.filled > 0 && clockName.MatchString(words(name)) || l.countsSlots(i, rows)) {
				return fmt.Errorf("column %q does not hold times of day; write them like 13:30, or give --time-column %q to store every reading at midnight with that column as a value", name, l.names[l.date])
			}
		}
	}
	if err := l.oneTable(rows); err != nil && o.TimeColumn == "" && o.DateColumn == "" {
		return err
	}
	l.digits = l.looks[l.date].digits > l.looks[l.date].dates
	for _, i := range []int{l.date, l.clock} {
		// With --tz, "GMT+1" is more often a name for local time than a fixed offset.
		if m := utcName.FindStringSubmatch(cellAt(l.names, i)); m != nil && (o.Zone == nil || len(m[1]) == 3) {
			l.fixed.Offset, l.fixed.Zoned = stamp.Offset(strings.ReplaceAll(m[1], " ", ""))
		}
	}
	if o.TimeColumn == "" && o.DateColumn == "" {
		l.exact = l.findExact(o.Zone, rows)
	}
	return nil
}

// countsSlots reports whether a column numbers the parts of a day, as 1 to 48 or 00-01 do.
func (l *layout) countsSlots(i int, rows []record) bool {
	if look := l.looks[i]; !look.varies || look.fractions > 0 || !slotName.MatchString(words(l.names[i])) {
		return false
	}
	for j := 1; j < len(rows); j++ {
		a, b := rows[j-1].cells, rows[j].cells
		if cell := cellAt(b, i); cellAt(a, l.date) == cellAt(b, l.date) && cellAt(a, i) != cell && strings.Trim(cell, "0123456789- ") == "" {
			return true
		}
	}
	return false
}

// oneTable refuses series side by side that each have times of their own.
func (l *layout) oneTable(rows []record) error {
	for _, i := range []int{l.date, l.clock} {
		for j, name := range l.header {
			if name != "" && name == cellAt(l.header, i) && slices.ContainsFunc(rows, func(r record) bool {
				return cellAt(r.cells, j) != "" && cellAt(r.cells, j) != cellAt(r.cells, i)
			}) {
				return fmt.Errorf("columns %d and %d are both called %q, and their times differ; put each series by itself, with --time-column and --value-column", min(i, j)+1, max(i, j)+1, name)
			}
		}
	}
	return nil
}

func (l *layout) bestDate(empty bool) int {
	var candidates []int
	for i, look := range l.looks {
		if 2*look.dates > look.filled || timeScore(l.names[i]) > 0 && (look.dates > 0 || 2*look.digits > look.filled || empty) {
			candidates = append(candidates, i)
		}
	}
	if len(candidates) == 0 && l.bare() { // only its cells can tell a column of Unix times
		return slices.IndexFunc(l.looks, func(look look) bool {
			return 2*look.digits > look.filled && dated(look.first) && (look.varies || look.filled == 1)
		})
	}
	best, bestScore := none, 0
	for _, i := range candidates {
		look, name := l.looks[i], words(l.names[i])
		score := 2 * timeScore(l.names[i])
		if look.times > look.midnights || look.digits > look.digitDays || l.clockFor(i) != none {
			score += 8
		}
		if look.zoned > 0 || utcName.MatchString(l.names[i]) || look.digits > 0 && unixName.MatchString(name) {
			score++
		}
		if slices.ContainsFunc(candidates, func(j int) bool { return j != i && l.yields(i, j) }) {
			score -= 100
		}
		if best == none || score > bestScore {
			best, bestScore = i, score
		}
	}
	return best
}

// yields reports whether column i, however precise, is about something else than column j, which tells the time.
func (l *layout) yields(i, j int) bool {
	name, other := words(l.names[i]), words(l.names[j])
	if !timeName.MatchString(other) || endName.MatchString(other) || recordName.MatchString(other) || eventName.MatchString(other) {
		return false
	}
	switch a, b := l.looks[i], l.looks[j]; {
	case eventName.MatchString(name):
		return true
	case recordName.MatchString(name):
		return dayName.MatchString(other) && a.stamp().Date != b.stamp().Date
	case startName.MatchString(name): // of the whole export, repeated in every row
		clock := l.clockFor(i)
		return !a.varies && b.varies && (clock == none || !l.looks[clock].varies) && l.encloses(a.stamp(), b.stamp())
	}
	return false
}

// encloses reports whether s lies between start and the time in a column of ends.
func (l *layout) encloses(start, s stamp.Stamp) bool {
	for i, look := range l.looks {
		if !endName.MatchString(words(l.names[i])) {
			continue
		}
		end := look.stamp()
		if !end.HasClock {
			end.Seconds = stamp.Day
		}
		for _, order := range []stamp.Order{stamp.DMY, stamp.MDY} {
			var times []int64
			for _, s := range []stamp.Stamp{start, s, end} {
				if wall, ok := s.Wall(order); ok {
					times = append(times, wall-int64(s.Offset))
				}
			}
			if len(times) == 3 && slices.IsSorted(times) {
				return true
			}
		}
	}
	return false
}

// stamp reads the column's first cell.
func (l look) stamp() stamp.Stamp {
	s, ok := stamp.Parse(l.first)
	if !ok {
		s, _ = stamp.ParseDigits(l.first)
	}
	return s
}

// clockFor finds the time of day that goes with a column of bare dates.
func (l *layout) clockFor(date int) int {
	best, bestScore := none, 0
	if l.looks[date].dates > l.looks[date].midnights {
		return none
	}
	for i, look := range l.looks {
		score := timeScore(l.names[i])
		if look.clocks == 0 || score <= 0 && 2*look.clocks <= look.filled || notClock(words(l.names[i])) {
			continue
		}
		if l.looks[date].digits > 0 && score <= 0 && !l.bare() {
			continue
		}
		score = 4*score - 2*max(i-date, date-i)
		if i > date {
			score++
		}
		if best == none || score > bestScore {
			best, bestScore = i, score
		}
	}
	return best
}

func notClock(name string) bool { return strings.Contains(name, "dur") || eventName.MatchString(name) }

// noTime explains why no column will do.
func (l *layout) noTime(rows []record) error {
	for i, name := range l.names {
		if timeScore(name) <= 0 {
			continue
		}
		for _, rec := range rows {
			if cell := cellAt(rec.cells, i); cell != "" {
				if l.looks[i].clocks > 0 {
					return fmt.Errorf("line %d: column %q has times of day, and no column has their dates; name it with --date-column", rec.line, name)
				}
				return fmt.Errorf("line %d: column %q: %w; write times like 2024-01-31 13:30, or name another column with --time-column", rec.line, name, notATime(cell))
			}
		}
	}
	return fmt.Errorf("none of the columns on line %d holds times like 2024-01-31 13:30: %s; name it with --time-column", l.line, list(l.names))
}

func notATime(cell string) error {
	if days, _, _ := strings.Cut(strings.Replace(cell, ",", ".", 1), "."); len(days) == 5 && reading.IsNumber(days) {
		return fmt.Errorf("%.40q looks like a spreadsheet's count of days, so format the column as dates and save it again", cell)
	}
	if cell == "" {
		return errNoTime
	}
	return fmt.Errorf("%.40q is not a date or time", cell)
}
