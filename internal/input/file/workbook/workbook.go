// Package workbook reads the cells of Excel workbooks, .xlsx and .xls, with
// numbers as Excel shows them and dates as ISO 8601 text.
//
// It reads the sheets itself, over libraries for zip, XML and compound files.
// Whole spreadsheet libraries bound neither memory nor expansion, or build large
// tables at start-up, which every idle hub would pay for.
package workbook

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

// Limits on a workbook.
const (
	maxColumns     = 4096
	maxSheets      = 1000
	maxStyles      = 1 << 16
	maxMerges      = 1 << 20
	maxStringBytes = 32 << 20 // of all shared strings, counting four more for each
)

var (
	errColumns = fmt.Errorf("a row has more than the limit of %d cells", maxColumns)
	errSheets  = fmt.Errorf("the workbook has more than the limit of %d sheets", maxSheets)
	errStyles  = fmt.Errorf("the workbook has more than the limit of %d styles", maxStyles)
	errMerges  = fmt.Errorf("the workbook has more than the limit of %d merged cells", maxMerges)
	errStrings = fmt.Errorf("the workbook has more than the limit of %d MiB of text; save the sheet as CSV", maxStringBytes>>20)
)

// A Cell is empty if it shows an error such as #N/A.
type Cell struct {
	Text   string
	Number bool // Text is a number in JSON's spelling
	// Uncomputed marks a formula that was saved without its result.
	Uncomputed bool
}

// A Sheet is one table of a workbook.
type Sheet struct {
	Name   string
	Hidden bool
	// Rows gives each row that has cells, with its number from 1. The cells last until the next.
	Rows func(each func(number int, cells []Cell) error) error
	// Merges is for right after Rows, since a sheet lists them below its cells.
	Merges func() []Merge
}

// A Merge is a cell that spans several rows. Rows count from 1, and columns from 0.
type Merge struct{ FirstRow, LastRow, Column int }

// A book holds what all sheets share.
type book struct {
	from1904 bool
	codes    map[int]format // the workbook's own, by id
	styles   []format
	text     strings.Builder
	ends     []uint32 // of each shared string in text

	merges     []Merge // of the sheet being read
	mergeCount int     // of all sheets
}

// addMerge passes over cells that are merged only sideways.
func (b *book) addMerge(m Merge) error {
	if m.LastRow <= m.FirstRow || m.Column < 0 {
		return nil
	}
	b.merges, b.mergeCount = append(b.merges, m), b.mergeCount+1
	if b.mergeCount > maxMerges {
		return errMerges
	}
	return nil
}

func (b *book) takeMerges() (merges []Merge) {
	merges, b.merges = b.merges, nil
	return merges
}

// endString ends the shared string that has been written to text.
func (b *book) endString() error {
	b.ends = append(b.ends, uint32(b.text.Len()))
	return b.checkStrings()
}

func (b *book) checkStrings() error {
	if b.text.Len()+4*len(b.ends) > maxStringBytes {
		return errStrings
	}
	return nil
}

func (b *book) shared(i int) (Cell, error) {
	if i < 0 || i >= len(b.ends) {
		return Cell{}, errors.New("the workbook is damaged: a cell refers to a text that it lacks")
	}
	var start uint32
	if i > 0 {
		start = b.ends[i-1]
	}
	return textCell(b.text.String()[start:b.ends[i]]), nil
}

func textCell(text string) Cell { return Cell{Text: strings.TrimSpace(text)} }

func (b *book) addCode(id int, code string) error {
	if b.codes == nil {
		b.codes = map[int]format{}
	}
	b.codes[id] = parseFormat(code)
	if len(b.codes) > maxStyles {
		return errStyles
	}
	return nil
}

func (b *book) addStyle(id int) error {
	f, ok := b.codes[id]
	if !ok {
		f = builtIn(id)
	}
	b.styles = append(b.styles, f)
	if len(b.styles) > maxStyles {
		return errStyles
	}
	return nil
}

// put sets a cell of a row that is filled in any order.
func put(cells []Cell, column int, c Cell) ([]Cell, error) {
	if c == (Cell{}) {
		return cells, nil
	}
	if column >= maxColumns {
		return cells, errColumns
	}
	for len(cells) <= column {
		cells = append(cells, Cell{})
	}
	cells[column] = c
	return cells, nil
}

// A format says how a number is shown.
type format struct {
	date, clock bool
	millis      bool // the clock shows parts of a second
	decimals    int  // at least
	width       int  // of a whole number padded with zeros
}

func builtIn(id int) format {
	switch {
	case id == 2, id == 4, id == 7, id == 8, id == 39, id == 40, id == 43, id == 44:
		return format{decimals: 2}
	case id == 22:
		return format{date: true, clock: true}
	case id >= 18 && id <= 21, id == 32, id == 33, id >= 45 && id <= 47:
		return format{clock: true, millis: id == 47}
	case id >= 14 && id <= 17, id >= 27 && id <= 36, id >= 50 && id <= 58:
		return format{date: true}
	}
	return format{}
}

func parseFormat(code string) (f format) {
	code = placeholders(strings.ToLower(code))
	if whole, _, ok := strings.Cut(code, "s.0"); ok {
		code, f.millis = whole+"s", true
	}
	if !strings.ContainsAny(code, "0#?") && !strings.Contains(code, "general") && !strings.Contains(code, "standard") {
		f.clock = strings.ContainsAny(code, "hs")
		f.date = strings.ContainsAny(code, "yd") || !f.clock && strings.Contains(code, "m")
		return f
	}
	_, fraction, _ := strings.Cut(code, ".")
	// A percentage, an exponent or a comma after the digits moves the point that is shown.
	if !strings.ContainsAny(code, "%e") && !strings.Contains(fraction, ",") {
		f.decimals = min(len(fraction)-len(strings.TrimLeft(fraction, "0")), 30)
	}
	if strings.Trim(code, "0") == "" {
		f.width = min(len(code), 30)
	}
	return f
}

// placeholders returns the first section of a format without its literal text, colours and locale.
func placeholders(code string) string {
	var kept []byte
	for i := 0; i < len(code) && code[i] != ';'; i++ {
		switch c := code[i]; c {
		case '\\', '_', '*':
			i++
		case '"':
			literal, _, _ := strings.Cut(code[i+1:], `"`)
			i += len(literal) + 1
		case '[':
			inside, _, _ := strings.Cut(code[i+1:], "]")
			i += len(inside) + 1
			if strings.Trim(inside, "hms") == "" {
				kept = append(kept, inside...)
			}
		default:
			kept = append(kept, c)
		}
	}
	return string(kept)
}

// lastDay is 31 December 9999, after which Excel shows no date.
const lastDay = 2958465

// number returns the cell that shows x in a style. It has Excel's 15 digits: a
// format may pad them with zeros, but takes none away, since that would alter a reading.
func (b *book) number(x float64, style int) Cell {
	var f format
	if style >= 0 && style < len(b.styles) {
		f = b.styles[style]
	}
	switch {
	case math.IsNaN(x) || math.IsInf(x, 0):
		return Cell{}
	case (f.date || f.clock) && x >= 0 && x < lastDay:
		return Cell{Text: b.moment(x, f)}
	case x == 0:
		x = 0 // without a sign
	case math.Abs(x) >= 1e21 || math.Abs(x) < 1e-20:
		return Cell{Text: strconv.FormatFloat(x, 'G', 15, 64), Number: true}
	}
	x, _ = strconv.ParseFloat(strconv.FormatFloat(x, 'e', 14, 64), 64)
	text := strconv.FormatFloat(x, 'f', -1, 64)
	whole, fraction, _ := strings.Cut(text, ".")
	if len(text) < f.width && fraction == "" && x >= 0 { // an id
		return Cell{Text: strings.Repeat("0", f.width-len(text)) + text}
	}
	if len(fraction) < f.decimals {
		text = whole + "." + fraction + strings.Repeat("0", f.decimals-len(fraction))
	}
	return Cell{Text: text, Number: true}
}

// moment spells a count of days, which is seldom exact, to the second unless the format shows more.
func (b *book) moment(days float64, f format) string {
	const day = 24 * 60 * 60 * 1000
	millis := int64(math.Round(days*day/1000)) * 1000
	if f.millis {
		millis = int64(math.Round(days * day))
	}
	epoch := time.Date(1899, 12, 30, 0, 0, 0, 0, time.UTC)
	if b.from1904 {
		epoch = time.Date(1904, 1, 1, 0, 0, 0, 0, time.UTC)
	}
	t := time.UnixMilli(epoch.UnixMilli() + millis).UTC()
	switch {
	case millis < day || !f.date && days < 366: // a time of day, or a duration
		return fmt.Sprintf("%02d", millis/(day/24)) + t.Format(":04:05.999")
	case !f.clock && millis%day == 0:
		return t.Format(time.DateOnly)
	}
	return t.Format("2006-01-02 15:04:05.999")
}
