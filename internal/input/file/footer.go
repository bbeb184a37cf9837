package file

import (
	"errors"
	"regexp"
	"slices"
	"strings"
)

// maxFooterRows bounds the lines of prose that wait for the end of the file.
const maxFooterRows = 100

// A proseError is the fault of a row of words with no time and no number.
type proseError struct{ error }

var (
	proseStart = regexp.MustCompile(`^[^\pL\d]*\pL`)
	proseWords = regexp.MustCompile(`\pL[\pL\pM]+[.,]?\pZ\pL|\pL\pZ?:|©|www\.|[\p{Han}\p{Katakana}\p{Hiragana}]{4}`)
	// A date or a time with a number at the end is a reading whose delimiters are wrong.
	strayReading = regexp.MustCompile(`(\d:\d\d|\d[./-]\d\d?[./-]\d).*[\s,;|]-?\d+([.,]\d+)?( ?\pL{1,3}3?)?$`)
)

// isProse reports whether a row without a time has only words, none of which could be a value or a meter.
func (t *table) isProse(cells []string) bool {
	text := strings.TrimSpace(strings.Join(cells, " "))
	if !proseStart.MatchString(text) || !proseWords.MatchString(text) || strayReading.MatchString(text) {
		return false
	}
	if slices.ContainsFunc(cells, numeric) || t.lastMeter != "" && slices.Contains(cells, t.lastMeter) {
		return false
	}
	hasState := func(i int) bool { return i > 0 && cellAt(cells, i) != "" && t.looks[i].numbers == 0 }
	return cellAt(cells, t.date) == "" || !slices.ContainsFunc(t.values, hasState)
}

// A footer holds rows of prose until it shows whether the table goes on below them. If it does, they are bad rows.
type footer struct {
	held, ready []row
}

// hold reports whether r has been taken, to be given later or skipped.
func (f *footer) hold(r *row) bool {
	_, prose := errors.AsType[proseError](r.err)
	if prose && len(f.held) < maxFooterRows {
		f.held = append(f.held, *r)
		return true
	}
	// Rows that the clock or the search for totals kept back come late, and say nothing of what is below.
	if len(f.held) == 0 || r.line < f.held[0].line {
		return false
	}
	f.ready, f.held = append(f.held, *r), nil
	return true
}

// release gives the next row that was held and is not in the footer.
func (f *footer) release(r *row) bool {
	if len(f.ready) == 0 {
		return false
	}
	*r, f.ready = f.ready[0], f.ready[1:]
	return true
}

// end skips what is held, since no row has followed it.
func (f *footer) end(s *Summary) {
	for _, r := range f.held {
		s.skip(r.line, "text below the table")
	}
	f.held = nil
}
