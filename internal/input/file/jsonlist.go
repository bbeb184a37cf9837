package file

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"meshnode/node/reading"
)

// A jsonList is a run of readings in a document, which it gives as a grid with
// a column for each key. The readings are the elements of an array, the members
// of an object, or the same places in arrays side by side.
type jsonList struct {
	path    []string
	context []reading.Value // the scalars of the objects around it, innermost first
	text    string
	start   int // in text, after the opening bracket
	line    int

	keyed, byTime bool    // it is an object, and its keys are times
	columns       []shape // the arrays side by side
	namesAt       int     // where an array names the places in a reading like [time, value]

	names  []string
	header []string
	index  map[string]int
	// meter is the column of meters. Home Assistant fills it in a list's first row alone.
	meter  int
	fixed  []reading.Value // of the context, what every row repeats
	reader listReader
}

// A listReader is a place in a list.
type listReader struct {
	jsonDecoder
	cursors       []jsonScanner
	line, counted int
	meter         string
	cells         []string
	typed         []bool
}

func (l *jsonList) open(in *input) (decoder, error) {
	in.summary.Format = "json"
	if err := l.findKeys(in); err != nil {
		in.tabular = true
		return nil, err
	}
	rows, err := sample(l)
	if err != nil {
		return nil, err
	}
	in.tabular = slices.ContainsFunc(rows, func(r record) bool { return timeAndNumber(r.cells) })
	c := candidate{grid: l}
	if c.layout, err = newLayout(&in.Options, heading{header: record{cells: l.header}}, rows); err != nil {
		return nil, errors.New(strings.Replace(err.Error(), "columns on line 0", "keys", 1))
	}
	t := newTable(in, c, 0, 0, []*block{{}})
	t.separator = ',' // so that "1.234" has a decimal point, as JSON's numbers have
	d, err := t.prepare()
	if err != nil {
		return nil, err
	}
	return d, t.begin(true)
}

// findKeys reads the whole list for its header.
func (l *jsonList) findKeys(in *input) error {
	l.names, l.header, l.index, l.fixed = nil, nil, map[string]int{}, nil
	for s := (jsonScanner{l.text, l.namesAt}); l.namesAt != 0 && len(l.names) < maxCells && !s.take(']'); s.take(',') {
		_, name, _ := s.scalar()
		l.names = append(l.names, name)
	}
	add := func(name string) bool {
		_, known := l.index[name]
		if !known {
			l.index[name], l.header = len(l.header), append(l.header, name)
		}
		return !known
	}
	_ = l.rewind(false)
	size, hasDates := 0, false
	for more, _ := l.read(); more; more, _ = l.read() {
		for _, v := range l.reader.values {
			hasDates = hasDates || dated(v.Text)
			if add(v.Name) {
				size += len(v.Name)
			}
		}
		if len(l.header) > reading.MaxValues || size > 4*reading.MaxBytes {
			return fmt.Errorf("line %d: the list has more than the limit of %d keys", l.reader.line, reading.MaxValues)
		}
	}
	l.meter = slices.IndexFunc(l.header, func(name string) bool { return name == "entity_id" })
	for _, v := range l.context {
		day := !hasDates && dated(v.Text) && timeScore(v.Name) > 1
		hasDates = hasDates || day
		if name := words(v.Name); (day || meterRank(name) >= 0 || v.Name == in.MeterColumn || name == "unit" || name == "units") && add(v.Name) {
			l.fixed = append(l.fixed, v)
		}
	}
	return nil
}

func (l *jsonList) rewind(bool) error {
	l.reader = listReader{line: l.line, counted: l.start, cells: make([]string, len(l.header)), typed: make([]bool, len(l.header))}
	l.reader.cursors = []jsonScanner{{l.text, l.start}}
	if l.columns != nil {
		l.reader.cursors = nil
		for _, c := range l.columns {
			l.reader.cursors = append(l.reader.cursors, jsonScanner{l.text, c.start})
		}
	}
	return nil
}

// read sets the reader's values to those of the next reading. The text is known to be JSON.
func (l *jsonList) read() (more bool, flaw error) {
	r := &l.reader
	r.values, r.size = r.values[:0], 0
	s := &r.cursors[0]
	s.take(',')
	if c := s.skipSpace(); c == 0 || c == ']' || c == '}' {
		return false, nil
	}
	r.line, r.counted = r.line+strings.Count(l.text[r.counted:s.at], "\n"), s.at
	for i, c := range l.columns {
		v := reading.Value{Name: c.scalar.Name}
		r.cursors[i].take(',')
		v.Kind, v.Text, _ = r.cursors[i].scalar()
		r.values = append(r.values, v)
	}
	if l.columns != nil {
		return true, nil
	}
	if l.keyed {
		key, _ := s.quoted()
		s.take(':')
		if l.byTime {
			r.values = append(r.values, reading.Value{Name: "time", Kind: reading.Text, Text: key})
		}
	}
	r.jsonScanner = jsonScanner{text: s.skipValue()}
	switch {
	case r.take('{'):
		flaw = r.members(func(key string) error { return r.value(key, 1) })
		r.values = unwrapCollected(r.values)
	case r.take('['):
		for i := 0; flaw == nil && !r.take(']'); i++ {
			r.take(',')
			flaw = r.value(l.nameOf(i), 1)
		}
	default:
		flaw = r.value(slotValue, 1)
	}
	if flaw != nil {
		r.values = r.values[:0]
	}
	return true, flaw
}

// nameOf names a place in a reading that is an array.
func (l *jsonList) nameOf(i int) string {
	if l.byTime {
		i++
	}
	if i < 2 {
		return cmp.Or(cellAt(l.names, i), [...]string{"time", slotValue}[i])
	}
	return cmp.Or(cellAt(l.names, i), slotValue+" "+strconv.Itoa(i))
}

// unwrapCollected reads an object that is like a line of JSON Lines as that would be read.
func unwrapCollected(values []reading.Value) []reading.Value {
	has := func(name string) bool {
		return slices.ContainsFunc(values, func(v reading.Value) bool { return v.Name == name })
	}
	if !has("meter") || !has("time") {
		return values
	}
	if has("hub_id") {
		values = slices.DeleteFunc(values, func(v reading.Value) bool { return v.Name == "hub" || v.Name == "hub_id" || v.Name == "received" })
	}
	for i, v := range values {
		if name, ok := strings.CutPrefix(v.Name, "values."); ok && !has(name) {
			values[i].Name = name
			if v.Kind == reading.Text {
				values[i].Text = `="` + v.Text + `"`
			}
		}
	}
	return values
}

func (l *jsonList) next(rec *record) error {
	r := &l.reader
	more, flaw := l.read()
	if !more {
		return io.EOF
	}
	clear(r.cells)
	clear(r.typed)
	filled := false
	for _, v := range r.values {
		i := l.index[v.Name]
		if r.cells[i] != "" {
			flaw = fmt.Errorf("%.40q is given twice", v.Name)
		}
		r.cells[i], r.typed[i] = strings.TrimSpace(v.Text), v.Kind == reading.Number
		if !filled {
			filled = !missing(v.Text) && !missingNumber(v.Text) && !dated(v.Text) && !isClock(v)
		}
	}
	for _, v := range l.fixed {
		if len(r.values) > 0 && (filled || !strings.HasPrefix(words(v.Name), "unit")) { // a unit alone is no reading
			r.cells[l.index[v.Name]] = v.Text
		}
	}
	if l.meter != none && len(r.values) > 0 {
		r.meter = cmp.Or(r.cells[l.meter], r.meter)
		r.cells[l.meter] = r.meter
	}
	*rec = (record{line: r.line, cells: r.cells, typed: r.typed, flaw: flaw})
	if flaw != nil {
		rec.cells = nil
	}
	return nil
}
