package output

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"meshnode/node/reading"
)

// A row holds one value, because the names of values are not known ahead and
// differ between meters. part counts the values of a reading from 1.
const csvHeader = "hub,meter,time,name,value,part,hub_id,received\n"

type csvEncoder struct {
	origin     reading.Origin
	hub, hubID []byte
	meter      []byte
	names      memo
	time       calendar
	received   repeater
}

func (e *csvEncoder) series(o reading.Origin, meter string) {
	if e.hub == nil || o != e.origin {
		e.origin = o
		e.hub = append(AppendCell(e.hub[:0], o.Name), ',')
		e.hubID = append(AppendCell(append(e.hubID[:0], ','), o.ID), ',')
	}
	e.meter = append(AppendCell(e.meter[:0], meter), ',')
}

func (e *csvEncoder) append(b []byte, r *reading.Reading) ([]byte, error) {
	for i, v := range r.Values {
		b = append(append(b, e.hub...), e.meter...)
		b = append(e.time.append(b, r.Time), ',')
		b = append(append(b, e.names.get(i, v.Name, AppendCell)...), ',')
		if v.Kind == reading.Text {
			b = AppendCell(b, v.Text)
		} else {
			b = append(b, v.Text...)
		}
		b = append(strconv.AppendInt(append(b, ','), int64(i+1), 10), e.hubID...)
		if !r.Received.IsZero() {
			b = e.received.append(b, r.Received)
		}
		b = append(b, '\n')
	}
	return b, nil
}

// A memo keeps the escaped form of the name last seen at each place in a reading.
type memo []escapedName

type escapedName struct {
	name    string
	escaped []byte
}

func (m *memo) get(i int, name string, escape func([]byte, string) []byte) []byte {
	for len(*m) <= i {
		*m = append(*m, escapedName{})
	}
	e := &(*m)[i]
	if e.name != name {
		e.name, e.escaped = name, escape(e.escaped[:0], name)
	}
	return e.escaped
}

// AppendCell writes text so that a spreadsheet takes it for text.
func AppendCell(b []byte, s string) []byte {
	last, _ := utf8.DecodeLastRuneInString(s)
	quoted := strings.ContainsAny(s, "\",;\t\r\n") || unicode.IsSpace(last)
	if quoted {
		b = append(b, '"')
		s = strings.ReplaceAll(s, `"`, `""`)
	}
	if needsApostrophe(s) {
		b = append(b, '\'')
	}
	b = append(b, s...)
	if quoted {
		b = append(b, '"')
	}
	return b
}

// needsApostrophe reports whether a spreadsheet might take s for a formula, a
// number, a date, a truth value or nothing.
func needsApostrophe(s string) bool {
	first, _ := utf8.DecodeRuneInString(s)
	switch {
	case s == "", strings.EqualFold(s, "true"), strings.EqualFold(s, "false"):
		return true
	case !unicode.IsLetter(first) && !unicode.IsDigit(first):
		return true
	case !strings.ContainsAny(s, "0123456789"):
		return false
	}
	// What is left is safe if it has a word that no number or date has.
	for word := range strings.FieldsFuncSeq(s, func(r rune) bool { return !unicode.IsLetter(r) }) {
		if !isMonth(word) && (unicode.IsLetter(first) || !isTimeOrExponent(word)) {
			return false
		}
	}
	return true
}

func isMonth(word string) bool {
	for _, month := range [...]string{"january", "february", "march", "april", "may", "june", "july",
		"august", "september", "october", "november", "december"} {
		if len(word) >= 3 && len(word) <= len(month) && strings.EqualFold(word, month[:len(word)]) {
			return true
		}
	}
	return false
}

func isTimeOrExponent(word string) bool {
	if len(word) > 2 {
		return false
	}
	switch strings.ToLower(word) {
	case "e", "t", "z", "am", "pm":
		return true
	}
	return false
}
