package file

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"meshnode/internal/input/lines"
	"meshnode/internal/input/stamp"
)

// The header is looked for among the first rows, and judged by those under it.
const (
	maxPreamble = 100
	sampleRows  = 100
	// So many timed rows under a header are too many to skip as metadata.
	minTableRows = 3
)

// A candidate is one way to read the top of a file.
type candidate struct {
	*layout
	grid    grid
	above   []record // the rows over the header
	fits    int      // rows under the header that have its width and a time
	fitting []int    // the lines of the first few of those
	labels  int      // cells of the header that are not numbers
	// another is the line of a header further down, which must turn out to start a block.
	another int
	err     error
}

// delimited returns the ways in which the input may be split into cells.
func (in *input) delimited() (grids []grid) {
	delimiters := []byte(",;\t|")
	if in.delimiter != 0 {
		delimiters = []byte{in.delimiter}
	}
	for _, delimiter := range delimiters {
		grids = append(grids, &records{in: in, delimiter: delimiter})
	}
	return grids
}

// findHeader tries each grid between two lines, and every row near its top as the header.
func findHeader(in *input, grids []grid, from, to int) (candidate, error) {
	var (
		found []candidate
		bare  candidate // the best reading with no header
	)
	refusal := candidate{err: errors.New("there are no readings: the input is empty")}
	for _, g := range grids {
		rows, err := sample(window{g, from, to})
		if err != nil {
			return candidate{}, err
		}
		in.tabular = in.tabular || holdsReadings(rows)
		for i := range rows[:min(len(rows), maxPreamble)] {
			c := judge(in, rows, i)
			c.grid, c.above = g, rows[:i]
			if c.err == nil {
				found = append(found, c)
			} else if c.labels > refusal.labels {
				refusal = c
			}
		}
		if c := headerless(in, rows); c.fits > bare.fits {
			bare, bare.grid = c, g
		}
	}
	most := 0
	for _, c := range found {
		most = max(most, c.fits)
	}
	switch {
	case bare.fits > most && (most == 0 || !slices.ContainsFunc(found, func(c candidate) bool { return c.fits > 0 && c.named() > 0 })):
		return bare, bare.err
	case len(found) == 0, most == 0 && refusal.labels > found[len(found)-1].labels:
		return candidate{}, refusal.err
	}
	// A few rows of metadata can look like a table, but not like a long one.
	long := slices.DeleteFunc(slices.Clone(found), func(c candidate) bool { return c.fits < most && 2*c.fits <= most })
	best := slices.MaxFunc(long, func(a, b candidate) int {
		return cmp.Or(a.named()-b.named(), a.labels-b.labels, a.fits-b.fits, a.line-b.line)
	})
	for _, c := range found {
		rowsAbove := c.fits >= minTableRows && c.fitting[minTableRows-1] < best.line
		alike := len(c.above) > 0 && c.fits > 1 && c.fitting[1] < best.line && c.labels == best.labels && c.header[c.date] == best.header[best.date]
		if c.named() > 0 && (rowsAbove || alike) {
			c.another = best.line
			return c, nil
		}
	}
	return best, nil
}

func (c candidate) named() int { return min(max(timeScore(c.plain[c.date]), 0), 1) }

// sample returns the first rows that are not blank.
func sample(g grid) ([]record, error) {
	if err := g.rewind(false); err != nil {
		return nil, err
	}
	var rows []record
	for size := 0; len(rows) < maxPreamble+sampleRows && size < 2*lines.MaxBytes; size++ {
		var rec record
		if err := g.next(&rec); lines.Ended(err) {
			break
		} else if err != nil {
			return nil, err
		}
		if len(rows) == 0 && errors.Is(rec.flaw, lines.ErrTooLong) {
			return nil, fmt.Errorf("line %d: %w", rec.line, rec.flaw)
		}
		for _, cell := range rec.cells {
			size += len(cell) + 16
		}
		if rec.flaw != nil || len(filled(rec.cells)) > 0 {
			rows = append(rows, rec.clone())
		}
	}
	return rows, nil
}

// dated reports whether a cell has a date in any spelling, or a Unix time of this century.
func dated(cell string) bool {
	if s, ok := stamp.Parse(cell); ok {
		return s.HasDate
	}
	s, ok := parseDigits(cell)
	_, exists := s.Wall(0)
	return ok && exists && s.Date[0] >= 2000 && s.Date[0] < 2100
}

func numeric(cell string) bool { return parseNumber(cell) != number{} }

// timeAndNumber reports whether a row could be a reading.
func timeAndNumber(cells []string) bool {
	i := slices.IndexFunc(cells, dated)
	return i >= 0 && (slices.ContainsFunc(cells[:i], numeric) || slices.ContainsFunc(cells[i+1:], numeric))
}

// holdsReadings reports whether rows are meant as readings, even if their times cannot be read.
func holdsReadings(rows []record) bool {
	for i, rec := range rows {
		if timeAndNumber(rec.cells) {
			return true
		}
		for j, name := range rec.cells {
			other := func(r record) bool {
				when := cellAt(r.cells, j)
				return when == "" || when[0]-'0' > 9 || !slices.ContainsFunc(r.cells[j+1:], numeric)
			}
			if i+minTableRows < len(rows) && !slices.ContainsFunc(rows[i+1:][:minTableRows], other) && timeScore(name) > 0 {
				return true
			}
		}
	}
	return false
}

// headerless reads rows as a table that starts with a reading, under nothing but titles.
func headerless(in *input, rows []record) (c candidate) {
	top := slices.IndexFunc(rows, func(r record) bool {
		return r.flaw != nil || len(filled(r.cells)) > 1 && !isComment(r.cells[0])
	})
	if top < 0 || top >= maxPreamble || !slices.ContainsFunc(rows[top].cells, dated) {
		return c
	}
	var header record
	c.above, rows = rows[:top], rows[top:]
	if top > 0 {
		header.line = c.above[top-1].line
	}
	if !slices.ContainsFunc(rows, func(r record) bool { return timeAndNumber(r.cells) }) {
		return c
	}
	header.cells = make([]string, len(rows[0].cells))
	c.layout, c.err = newLayout(&in.Options, heading{header: header}, rows)
	for _, rec := range rows {
		if c.err == nil && c.layout.fits(rec.cells) || c.err != nil && timeAndNumber(rec.cells) {
			c.fits++
		}
	}
	if 2*c.fits <= len(rows) {
		return candidate{}
	}
	return c
}

// judge tries rows[i] as the header. Of several refusals, that with the most labels is shown.
func judge(in *input, rows []record, i int) (c candidate) {
	header, under := rows[i], rows[i+1:]
	if header.flaw != nil {
		c.labels = 1
		if i == 0 && !errors.Is(header.flaw, errAfterQuote) {
			c.labels = 2
		}
		c.err = fmt.Errorf("line %d: %w", header.line, header.flaw)
		return c
	}
	for j := range header.cells {
		cell := cellAt(header.cells, j)
		if s, ok := stamp.Parse(cell); ok && s.HasDate {
			if acrossColumns(header, under) {
				return candidate{labels: len(header.cells), err: fmt.Errorf("line %d has a column for each date; transpose the table, so that each has a row", header.line)}
			}
			return candidate{labels: 2, err: fmt.Errorf("line %d has a date, and no header above it names the columns", header.line)}
		}
		if cell != "" && !numeric(cell) {
			c.labels++
		}
	}
	if len(filled(header.cells)) < 2 || c.labels == 0 {
		return candidate{labels: 1, err: errors.New("found no header with a column of times and one of values; --format or --delimiter may help")}
	}
	if len(under) == 0 && i > 0 && len(filled(rows[i-1].cells)) >= len(filled(header.cells)) { // the last of rows that cannot be read
		return candidate{err: errNoTime}
	}
	// Rows that are nearly all of another width belong to another header.
	alike := func(r record) bool { return len(r.cells) >= 2 && len(filled(r.cells)) <= len(header.cells) }
	looked := slices.DeleteFunc(slices.Clone(under[:min(len(under), sampleRows)]), func(r record) bool { return !alike(r) })
	if len(looked) == 0 && len(under) > 0 {
		c.err = under[0].flaw
		if c.err == nil {
			c.err = wrongWidth(len(under[0].cells), len(header.cells))
		}
		c.err = fmt.Errorf("line %d: %w", under[0].line, c.err)
		return c
	}
	if c.layout, c.err = newLayout(&in.Options, headingAt(rows, i), looked); c.err != nil {
		return c
	}
	if c.layout.fits(header.cells) || c.named() == 0 && i > 0 && c.layout.fits(rows[i-1].cells) { // a row of the data
		return candidate{err: errNoTime}
	}
	for _, rec := range under {
		if c.layout.fits(rec.cells) {
			c.fits++
			if c.fits <= minTableRows {
				c.fitting = append(c.fitting, rec.line)
			}
		}
	}
	if c.fits == 0 && len(looked) > 0 {
		if _, c.err = c.stamp(looked[0].cells); c.err != nil {
			c.err = fmt.Errorf("line %d: %w", looked[0].line, c.err)
		}
	}
	return c
}

// acrossColumns reports whether a row ends in dates that have numbers under them.
func acrossColumns(header record, under []record) bool {
	n := len(filled(header.cells))
	if n < 3 || len(under) == 0 {
		return false
	}
	return !slices.ContainsFunc([]int{n - 2, n - 1}, func(i int) bool {
		s, _ := stamp.Parse(cellAt(header.cells, i))
		return !s.HasDate || !numeric(cellAt(under[0].cells, i))
	})
}

func wrongWidth(cells, columns int) error {
	return fmt.Errorf("the header has %d columns, and this row has %d", columns, cells)
}
