package file

import (
	"errors"
	"io"
	"slices"
	"strings"

	"meshnode/internal/input/stamp"
)

const aTotal = "a total"

// Bounds on what totals remembers.
const (
	maxTallied    = 1 << 16 // meters times columns
	maxSuspects   = 8
	maxPlainWords = 1000
)

// totals leaves out the rows of a table that are the sum of others. Numbers
// alone never make a total: the row must also have no time of its own, or span
// the rows that it sums.
type totals struct {
	*table
	endDate, endClock int // the columns in which an interval ends

	now      figures
	whole    tally
	meters   map[string]*tallies
	latest   *tallies
	suspects []suspect
	ready    []row
	err      error

	inBlock    *block
	labelsSeen int
	noted      bool
	// totalRegister means that a row called a total has been a reading, so the word says nothing.
	totalRegister bool
	plainWords    map[string]bool // cells that are known to be no such label
}

// tallies sum one meter's rows: all of them, and those since its last total.
type tallies struct {
	meter       string
	all, recent tally
	length      int64 // of the last row's interval
}

// A suspect is a row that is held until the rows after it show whether it is a total.
type suspect struct {
	row
	figures
	closing  bool  // it is a total if its meter has no more rows
	enclosed tally // or else, if it is the sum of these
}

func newTotals(t *table) *totals {
	s := &totals{table: t, endDate: none, endClock: none, plainWords: map[string]bool{}}
	for i, look := range t.looks {
		if name := words(t.names[i]); i <= t.date || i == t.clock || i == t.exact || recordName.MatchString(name) || notClock(name) {
			continue
		}
		if s.endDate == none && (2*look.dates > look.filled || t.digits && 2*look.digits > look.filled) {
			s.endDate = i
		} else if s.endClock == none && t.clock != none && 2*look.clocks > look.filled {
			s.endClock = i
		}
	}
	return s
}

func (s *totals) next(r *row) error {
	for len(s.ready) == 0 {
		if s.err != nil {
			return s.err
		}
		r.err, r.local, r.empty = nil, false, false
		s.err = s.table.next(r)
		if s.err != nil {
			s.release(func(*suspect) bool { return true }, errors.Is(s.err, io.EOF))
		} else if s.passes(r) {
			if len(s.ready) == 0 {
				return nil
			}
			s.ready = append(s.ready, *r)
		}
	}
	*r, s.ready = s.ready[0], s.ready[1:]
	return nil
}

// passes reports whether r is neither a total nor held as a suspect.
func (s *totals) passes(r *row) bool {
	if s.inBlock != s.block {
		s.release(func(*suspect) bool { return true }, true)
		s.inBlock, s.whole, s.meters, s.latest = s.block, tally{}, map[string]*tallies{}, nil
	}
	if !s.measure(r) {
		return true
	}
	f, m := &s.now, s.talliesOf(r.Meter)
	if s.labelsSeen != s.totalRows {
		s.labelsSeen, m.recent = s.totalRows, tally{}
	}
	if len(s.suspects) > 0 {
		s.release(func(h *suspect) bool { return h.closing && h.Meter != r.Meter }, true)
		s.release(func(h *suspect) bool {
			return h.closing || !h.timeless && (f.start < h.start || f.end > h.end || f.start > h.end)
		}, false)
	}
	named := !s.totalRegister && s.hasLabel()
	spans, closes := false, false
	for _, t := range [...]*tally{&m.recent, &m.all, &s.whole} {
		if t.first == t.last || f.start > t.last && !f.timeless && !named {
			continue
		}
		encloses := f.end > f.start && f.start <= t.first && f.end >= t.end && t.successive()
		if (f.timeless || encloses || named) && t.roughly(f, 1) || encloses && t.roughly(f, t.rows) {
			s.summary.skip(r.line, aTotal)
			m.recent = tally{}
			return false
		}
		spans = spans || encloses && t == &m.all
		closes = closes || f.end == f.start && (f.start == t.first || f.start == t.last) && t.exactly(f)
	}
	s.totalRegister = s.totalRegister || named
	if spans {
		s.noteOnce(&s.noted, "line %d spans the rows before it but is not their sum, so it is stored as a reading", r.line)
	}
	length := f.end - f.start
	opens := length > 0 && (m.all.rows == 0 || length > 2*m.length) || f.timeless && s.whole.rows == 0 && cellAt(s.record.cells, s.date) == ""
	if (opens || closes) && len(s.suspects) < maxSuspects && !s.source.Slow() {
		s.suspects = append(s.suspects, suspect{row: *r, figures: figures{f.start, f.end, f.timeless, slices.Clone(f.amounts)}, closing: closes})
		return false
	}
	s.count(m, f)
	return true
}

func (s *totals) count(m *tallies, f *figures) {
	if f.timeless {
		return
	}
	m.length = f.end - f.start
	m.all.add(f)
	m.recent.add(f)
	s.whole.add(f)
	for i := range s.suspects {
		if h := &s.suspects[i]; h.timeless || h.Meter == m.meter && f.start >= h.start && f.end <= h.end {
			h.enclosed.add(f)
		}
	}
}

// hasLabel reports whether the row calls itself a total in a column of values.
func (s *totals) hasLabel() bool {
	for _, i := range s.values {
		cell := cellAt(s.record.cells, i)
		if cell == "" || cell[0] <= '9' || s.plainWords[cell] {
			continue
		}
		if totalName.MatchString(cell) {
			return true
		}
		if len(s.plainWords) < maxPlainWords && len(cell) <= maxLabel {
			s.plainWords[strings.Clone(cell)] = true
		}
	}
	return false
}

// release judges the suspects that are due. ended says that their rows have no more after them.
func (s *totals) release(due func(*suspect) bool, ended bool) {
	for i := 0; i < len(s.suspects); i++ {
		h := s.suspects[i]
		if !due(&h) {
			continue
		}
		s.suspects = slices.Delete(s.suspects, i, i+1)
		i--
		if h.closing && ended || h.enclosed.first != h.enclosed.last && h.enclosed.successive() && h.enclosed.roughly(&h.figures, 1) {
			s.summary.skip(h.line, aTotal)
			continue
		}
		s.count(s.talliesOf(h.Meter), &h.figures)
		s.ready = append(s.ready, h.row)
	}
}

func (s *totals) talliesOf(meter string) *tallies {
	if s.latest != nil && s.latest.meter == meter {
		return s.latest
	}
	s.latest = s.meters[meter]
	if s.latest == nil {
		if len(s.meters)*(len(s.values)+8) > maxTallied {
			clear(s.meters)
		}
		s.latest = &tallies{meter: strings.Clone(meter)}
		s.meters[s.latest.meter] = s.latest
	}
	return s.latest
}

// measure sets now, and reports whether r could be a total or a part of one.
func (s *totals) measure(r *row) bool {
	cells, f := s.record.cells, &s.now
	// A time with digits in it is a damaged one, and stays a bad row.
	f.timeless = r.err != nil && !strings.ContainsAny(cellAt(cells, s.date), "0123456789")
	if r.empty || len(cells) == 0 || r.err != nil && !f.timeless && !errors.Is(r.err, errNoMeter) {
		return false
	}
	f.start, f.end = 0, 0
	if !f.timeless {
		f.start = r.Time.Unix()
		f.end = f.start + s.length(cells)
	}
	f.amounts = f.amounts[:0]
	for _, i := range s.values {
		mark := s.columns[i].mark
		if mark == 0 || s.record.isTyped(i) {
			mark = '.'
		}
		f.amounts = append(f.amounts, amount(cellAt(cells, i), mark))
	}
	return true
}

// length returns the seconds of a row's interval by the wall clock, or zero if it has none.
func (s *totals) length(cells []string) int64 {
	var end stamp.Stamp
	switch {
	case s.endDate != none:
		var ok bool
		if end, ok = stamp.Parse(cellAt(cells, s.endDate)); !ok {
			end, _ = parseDigits(cellAt(cells, s.endDate))
		}
	case s.looks[s.date].spans > 0:
		end, _ = stamp.End(cellAt(cells, s.date))
	case s.clock != none && s.looks[s.clock].spans > 0:
		end, _ = stamp.End(cellAt(cells, s.clock))
	case s.endClock == none:
		return 0
	}
	if clock, ok := stamp.Parse(cellAt(cells, s.endClock)); ok && !clock.HasDate {
		end = end.At(clock)
	}
	start, _ := s.stamp(cells)
	if !end.HasDate && end.HasClock {
		return int64((end.Seconds-start.Seconds+stamp.Day-1)%stamp.Day + 1)
	}
	from, _ := start.Wall(s.order)
	to, ok := end.Wall(s.order)
	if !ok {
		return 0
	}
	if start.Zoned && end.Zoned {
		to -= int64(end.Offset - start.Offset)
	}
	return max(0, to-from)
}
