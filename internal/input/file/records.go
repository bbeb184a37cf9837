package file

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"meshnode/internal/input/lines"
	"meshnode/node/reading"
)

// maxCells leaves room beside the values for the time, the meter and padding.
const maxCells = 4 * reading.MaxValues

var (
	errOpenQuote    = errors.New("a quote is opened and not closed")
	errAfterQuote   = errors.New("a cell goes on after its closing quote")
	errTooManyCells = fmt.Errorf("the row has more than the limit of %d cells", maxCells)
)

// A record is one row of a table. Its cells last until the next is read.
type record struct {
	line  int
	cells []string
	// typed marks the cells that their format says are numbers. They are in JSON's spelling.
	typed []bool
	// repeated marks those that are merged with the cell above.
	repeated []bool
	flaw     error
}

func (r *record) isTyped(i int) bool { return i < len(r.typed) && r.typed[i] }

func (r record) clone() record {
	r.cells, r.typed = slices.Clone(r.cells), slices.Clone(r.typed)
	return r
}

// A grid gives the rows of a CSV, a sheet or a list in JSON, as often as it is asked.
type grid interface {
	// rewind goes to the start, for the last time if last is set.
	rewind(last bool) error
	next(rec *record) error
}

// A window is the rows of a grid from one line to just before another, or to the end if that is zero.
type window struct {
	grid
	from, to int
}

func (w window) next(rec *record) error {
	for {
		if err := w.grid.next(rec); err != nil {
			return err
		}
		if w.to != 0 && rec.line >= w.to {
			return io.EOF
		}
		if rec.line >= w.from {
			return nil
		}
	}
}

// records splits lines into cells. Unlike encoding/csv it keeps line ends in
// quoted cells as they are, and a stray quote costs one row, not all the rest.
type records struct {
	in        *input
	lines     *lines.Reader
	delimiter byte
	// exact keeps the spaces inside quotes.
	exact bool
	// isRow, if set, recognises a row that a stray quote is about to swallow.
	isRow func(cells []string) bool
	cells []string
}

func (rs *records) rewind(last bool) error {
	err := rs.in.rewind(last)
	*rs = records{in: rs.in, lines: rs.in.lines, delimiter: rs.delimiter}
	return err
}

func (rs *records) next(rec *record) error {
	line, err := rs.lines.Next()
	if err != nil {
		return err
	}
	rec.line, rec.cells, rec.flaw = line.Number, nil, line.Flaw
	if rec.flaw != nil {
		return nil
	}
	rs.cells, rec.flaw = rs.split(rs.cells[:0], line.Unmarked())
	if rec.flaw != nil && errors.Is(rec.flaw, errOpenQuote) {
		if err := rs.join(line, rec); err != nil {
			return err
		}
	}
	if rec.flaw == nil {
		rec.cells = rs.cells
	}
	return nil
}

// join reads on to the end of a quoted cell. If there is none it puts the lines back.
func (rs *records) join(first lines.Line, rec *record) error {
	var (
		text   strings.Builder
		taken  []lines.Line
		quotes int
	)
	text.WriteString(first.Unmarked())
	for end := first.End; text.Len() <= 4*reading.MaxBytes; {
		line, err := rs.lines.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		taken = append(taken, line)
		if line.Flaw != nil {
			break
		}
		// The line that closes a cell before the time column looks like a row too.
		if rs.looksLikeRow(line.Text) && (!strings.Contains(line.Text, `"`) || rs.looksLikeRow(first.Text)) {
			break
		}
		text.WriteString(end)
		text.WriteString(line.Text)
		end = line.End
		quotes += strings.Count(line.Text, `"`)
		if quotes%2 == 0 {
			continue
		}
		if rs.cells, err = rs.split(rs.cells[:0], text.String()); err == nil {
			rec.flaw = nil
			return nil
		}
		break
	}
	rs.lines.Unread(taken)
	return nil
}

func (rs *records) looksLikeRow(text string) bool {
	if rs.isRow == nil {
		return false
	}
	rs.cells, _ = rs.split(rs.cells[:0], strings.ReplaceAll(text, `"`, ""))
	return rs.isRow(rs.cells)
}

// split appends the cells of text, without padding. A cell written ="007" keeps that wrapping.
func (rs *records) split(cells []string, text string) ([]string, error) {
	for len(cells) < maxCells {
		end := strings.IndexByte(text, rs.delimiter)
		if end < 0 {
			end = len(text)
		}
		cell := strings.TrimSpace(text[:end])
		if cell != "" && (cell[0] == '"' || strings.HasPrefix(cell, `="`)) {
			open := strings.IndexByte(text, '"')
			inside, after, ok := cutQuoted(text[open+1:])
			if !ok {
				return cells, errOpenQuote
			}
			end = strings.IndexByte(after, rs.delimiter)
			if end < 0 {
				end = len(after)
			}
			text = after
			switch {
			case strings.TrimSpace(after[:end]) != "":
				return cells, errAfterQuote
			case cell[0] == '=':
				cell = `="` + inside + `"`
			case rs.exact:
				cell = inside
			default:
				cell = strings.TrimSpace(inside)
			}
		}
		cells = append(cells, cell)
		if end == len(text) {
			return cells, nil
		}
		text = text[end+1:]
	}
	return cells, errTooManyCells
}

// cutQuoted splits text that follows an opening quote at the closing one.
func cutQuoted(text string) (inside, after string, ok bool) {
	for at := 0; ; at += 2 {
		i := strings.IndexByte(text[at:], '"')
		if i < 0 {
			return "", "", false
		}
		at += i
		if !strings.HasPrefix(text[at+1:], `"`) {
			return strings.ReplaceAll(text[:at], `""`, `"`), text[at+1:], true
		}
	}
}

// unwrap returns the text inside ="...", with which exports keep an id from becoming a number.
func unwrap(cell string) (string, bool) {
	if len(cell) >= 3 && cell[0] == '=' && cell[1] == '"' && cell[len(cell)-1] == '"' {
		return cell[2 : len(cell)-1], true
	}
	return cell, false
}

// filled returns cells without the empty ones at the end.
func filled(cells []string) []string {
	for len(cells) > 0 && cells[len(cells)-1] == "" {
		cells = cells[:len(cells)-1]
	}
	return cells
}

// cellAt returns the text of a cell, or nothing if the row is too short.
func cellAt(cells []string, i int) string {
	if i < 0 || i >= len(cells) {
		return ""
	}
	text, _ := unwrap(cells[i])
	return text
}
