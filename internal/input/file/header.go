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
	delimiter byte
	fits      int   // rows under the header that have its width and a time
	fitting   []int // the lines of the first few of those
	labels    int   // cells of the header that are not numbers
	err       error
}

// findHeader tries every delimiter, and every row near the top as the header.
func findHeader(in *input) (candidate, error) {
	delimiters := []byte(",;\t|")
	if in.delimiter != 0 {
		delimiters = []byte{in.delimiter}
	}
	var found []candidate
	refusal := candidate{err: errors.New("there are no readings: the input is empty")}
	for _, delimiter := range delimiters {
		rows, err := sample(in, delimiter)
		if err != nil {
			return candidate{}, err
		}
		for i := range rows[:min(len(rows), maxPreamble)] {
			c := judge(in, rows, i)
			if c.delimiter = delimiter; c.err == nil {
				found = append(found, c)
			} else if c.labels > refusal.labels {
				refusal = c
			}
		}
	}
	if len(found) == 0 {
		return candidate{}, refusal.err
	}
	// A few rows of metadata can look like a table, but not like a long one.
	most := slices.MaxFunc(found, func(a, b candidate) int { return a.fits - b.fits }).fits
	if most == 0 && refusal.labels > found[len(found)-1].labels {
		return candidate{}, refusal.err
	}
	long := slices.DeleteFunc(slices.Clone(found), func(c candidate) bool { return c.fits < most && 2*c.fits <= most })
	best := slices.MaxFunc(long, func(a, b candidate) int {
		return cmp.Or(a.named()-b.named(), a.labels-b.labels, a.fits-b.fits, a.line-b.line)
	})
	for _, c := range found {
		if c.named() > 0 && c.fits >= minTableRows && c.fitting[minTableRows-1] < best.line {
			return candidate{}, fmt.Errorf("lines %d and %d each start a table; put each in a file of its own", c.line, best.line)
		}
	}
	return best, nil
}

func (c candidate) named() int { return min(max(timeScore(c.names[c.date]), 0), 1) }

// sample returns the first rows that are not blank.
func sample(in *input, delimiter byte) ([]record, error) {
	if err := in.rewind(false); err != nil {
		return nil, err
	}
	rs := records{lines: in.lines, delimiter: delimiter}
	var rows []record
	for size := 0; len(rows) < maxPreamble+sampleRows && size < 2*lines.MaxBytes; size++ {
		var rec record
		if err := rs.next(&rec); lines.Ended(err) {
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
		if rec.cells = slices.Clone(rec.cells); rec.flaw != nil || len(filled(rec.cells)) > 0 {
			rows = append(rows, rec)
		}
	}
	return rows, nil
}

// judge tries rows[i] as the header. Of several refusals, that with the most labels is shown.
func judge(in *input, rows []record, i int) (c candidate) {
	header, under := rows[i], rows[i+1:]
	if header.flaw != nil {
		if c.labels = 1; i == 0 && !errors.Is(header.flaw, errAfterQuote) {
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
		if cell != "" && parseNumber(cell) == (number{}) {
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
		if c.err = under[0].flaw; c.err == nil {
			c.err = wrongWidth(len(under[0].cells), len(header.cells))
		}
		c.err = fmt.Errorf("line %d: %w", under[0].line, c.err)
		return c
	}
	if c.layout, c.err = newLayout(&in.Options, header, looked); c.err != nil {
		return c
	}
	if c.named() == 0 && i > 0 && c.layout.fits(rows[i-1].cells) { // a damaged row amid the data
		return candidate{err: errNoTime}
	}
	for _, rec := range under {
		if c.layout.fits(rec.cells) {
			if c.fits++; c.fits <= minTableRows {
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
		return !s.HasDate || parseNumber(cellAt(under[0].cells, i)) == number{}
	})
}

func wrongWidth(cells, columns int) error {
	return fmt.Errorf("the header has %d columns, and this row has %d", columns, cells)
}
