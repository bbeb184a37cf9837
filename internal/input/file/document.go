package file

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"meshnode/internal/input/lines"
	"meshnode/internal/input/stamp"
	"meshnode/node/reading"
)

// Limits on a JSON document, which is read into memory.
const (
	maxDocumentBytes = 64 << 20
	maxContext       = 32 // keys beside a list
)

var errDocumentSize = fmt.Errorf("the JSON is larger than the limit of %d MiB for one document; write it as JSON Lines, such as with jq -c '.[]'", maxDocumentBytes>>20)

// A document is searched for lists of readings, wherever they lie in it.
type document struct {
	jsonScanner
	options *Options
	lists   []*jsonList
	// summaries counts objects with a time that were taken for no more than the wrapping of a list.
	summaries int
}

// A shape says what a value turned out to be.
type shape struct {
	opener byte          // { or [, or zero for a scalar
	scalar reading.Value // with the key as its name
	timed  bool          // it could be one reading
	listed int           // readings in the lists inside it

	start, length int  // of an array
	flat, dates   bool // its elements are all scalars, and all times
}

func openDocument(in *input) (decoder, error) {
	in.tabular = true
	text, err := in.wholeText()
	if err != nil {
		return nil, err
	}
	d := &document{jsonScanner: jsonScanner{text: text}, options: &in.Options}
	if _, err := d.elements(nil, 0, 0); err != nil {
		return nil, fmt.Errorf("line %d: %w", 1+strings.Count(text[:d.at], "\n"), err)
	}
	in.tabular = len(d.lists) > 0
	if !in.tabular {
		return nil, errors.New("found no list of readings in the JSON: none has times like 2024-01-31 13:30, or Unix times under a key that --time-column names")
	}
	if d.summaries > 0 {
		in.summary.note("objects that hold a list of readings have a time of their own; only the lists are stored")
	}
	slices.SortStableFunc(d.lists, func(a, b *jsonList) int { return a.start - b.start })
	var list []*part
	line, at := 1, 0
	for _, l := range d.lists {
		line, at = line+strings.Count(text[at:l.start], "\n"), l.start
		l.text, l.line = text, line
		p := &part{name: strings.Join(l.path, "."),
			content: func() io.Reader { return strings.NewReader(text) }, open: l.open}
		for _, v := range l.context {
			if v.Kind == reading.Text && !dated(v.Text) || idName.MatchString(words(v.Name)) {
				p.title = append(p.title, v.Text)
			}
		}
		list = append(list, p)
	}
	return openParts(in, list)
}

// wholeText measures the input before it takes memory for it.
func (in *input) wholeText() (string, error) {
	in.source.Wait()
	copyTo := func(w io.Writer) (int64, error) {
		if err := in.source.Rewind(false); err != nil {
			return 0, err
		}
		r, err := in.encoding.Decode(in.source)
		if err != nil {
			return 0, err
		}
		return io.Copy(w, io.LimitReader(r, maxDocumentBytes+1))
	}
	size, err := copyTo(io.Discard)
	if err != nil {
		return "", err
	}
	if size > maxDocumentBytes {
		return "", errDocumentSize
	}
	var text strings.Builder
	text.Grow(int(size))
	if _, err = copyTo(&text); err == nil && !utf8.ValidString(text.String()) {
		err = errors.New("the JSON is not UTF-8 text; name its encoding with --encoding")
	}
	return strings.TrimRight(text.String(), "\x1a"), err
}

// startsDocument reports whether input that starts like JSON Lines is a document instead.
func (in *input) startsDocument() (bool, error) {
	if err := in.rewind(false); err != nil {
		return false, err
	}
	trial := *in
	var r row
	text, err := trial.nextLine(&r)
	switch {
	case errors.Is(err, io.EOF):
		return false, nil
	case err != nil:
		return false, err
	case r.err != nil:
		return errors.Is(r.err, lines.ErrTooLong), nil
	}
	d := &document{jsonScanner: jsonScanner{text: text}, options: &in.Options}
	s, err := d.value(nil, "", 0)
	if err != nil || s.listed == 0 {
		return err != nil && d.at == len(text) && strings.ContainsAny(text[len(text)-1:], "[{,"), nil
	}
	// A line with its own time and meter is one reading, whatever else it holds.
	line := newJSONDecoder(&trial)
	timeKey, meterKey := line.timeKey, line.meterKey
	line.text = text
	return line.reading(&r) != nil || line.timeKey != timeKey || line.meter.Name != meterKey && in.Meter == "", nil
}

func (d *document) value(path []string, key string, depth int) (s shape, err error) {
	switch c := d.skipSpace(); {
	case c != '{' && c != '[':
		s.scalar.Name = key
		s.scalar.Kind, s.scalar.Text, err = d.scalar()
		return s, err
	case depth >= maxDepth:
		return s, errTooDeep
	case key != "":
		path = append(path, key)
	}
	if d.take('[') {
		return d.elements(path, ']', depth+1)
	}
	return d.object(path, depth+1)
}

// isTime reports whether a key's value is a time. Digits are one only under a key that says so.
func (d *document) isTime(key, text string) bool {
	if len(text) < len("1/1/24") || len(text) > 100 || !dated(text) {
		return false
	}
	_, digits := parseDigits(text)
	return !digits || key == "" || timeScore(key) > 0 || d.flagged(key)
}

func isClock(v reading.Value) bool {
	s, ok := stamp.Parse(v.Text)
	return ok && !s.HasDate && timeScore(v.Name) > 0
}

func (d *document) flagged(key string) bool {
	return slices.ContainsFunc([]string{d.options.TimeColumn, d.options.DateColumn}, func(flag string) bool {
		return flag == key || strings.HasSuffix(flag, "."+key)
	})
}

// elements reads an array that has been opened, or with no closer the values of the whole text.
func (d *document) elements(path []string, closer byte, depth int) (shape, error) {
	s, before, timed := shape{opener: '[', start: d.at, flat: true, dates: true}, len(d.lists), 0
	for ; closer != 0 && !d.take(closer) || closer == 0 && (d.skipSpace() != 0 || d.at < len(d.text)); s.length++ {
		if s.length > 0 && closer != 0 && !d.take(',') {
			return s, d.expected("a comma or ]")
		}
		e, err := d.value(path, "", depth)
		if err != nil {
			return s, err
		}
		s.listed += e.listed
		if e.timed {
			timed++
		}
		s.flat, s.dates = s.flat && e.opener == 0, s.dates && d.isTime("", e.scalar.Text)
		if s.length == 0 {
			s.timed, s.scalar = s.dates, e.scalar
		}
	}
	s.timed = s.timed && s.flat && !s.dates // such as [time, value]
	if timed <= s.listed {
		if closer != 0 {
			d.summaries += timed
		}
		return s, nil
	}
	s.listed = timed
	return s, d.add(before, &jsonList{path: path, start: s.start})
}

// add puts a list in place of those that were found inside it.
func (d *document) add(before int, l *jsonList) error {
	l.path = slices.Clone(l.path)
	for i, key := range l.path {
		l.path[i] = fmt.Sprintf("%.*s", maxLabel, key)
	}
	d.lists = append(d.lists[:before], l)
	if len(d.lists) > maxParts {
		return errParts
	}
	return nil
}

func (d *document) object(path []string, depth int) (shape, error) {
	d.take('{')
	var (
		s, before           = shape{opener: '{', start: d.at}, len(d.lists)
		context             []reading.Value
		arrays              []shape
		byTime, byNumber, n int
		clocked, numbered   bool
	)
	err := d.members(func(key string) error {
		m, err := d.value(path, key, depth)
		n, s.listed = n+1, s.listed+m.listed
		switch {
		case m.opener == '[' && m.flat && m.length > 0 && len(arrays) < reading.MaxValues:
			m.dates = m.dates && d.isTime(key, m.scalar.Text)
			m.scalar.Name = key
			arrays = append(arrays, m)
		case m.opener == '{':
			s.timed = s.timed || m.timed && m.listed == 0
		case m.opener != 0:
		case m.scalar.Text != "" && len(m.scalar.Text) <= maxLabel:
			s.timed = s.timed || d.isTime(cmp.Or(key, "?"), m.scalar.Text)
			clocked = clocked || !s.timed && isClock(m.scalar)
			numbered = numbered || numeric(m.scalar.Text)
			if len(context) < maxContext {
				context = append(context, m.scalar)
			}
		}
		if d.isTime("", key) {
			byTime++
		} else if m.timed && reading.IsNumber(key) {
			byNumber++
		}
		return err
	})
	s.timed = s.timed || clocked && numbered // its date may stand beside its list
	times := slices.IndexFunc(arrays, func(a shape) bool { return a.dates })
	columns := slices.DeleteFunc(slices.Clone(arrays), func(a shape) bool { return times < 0 || a.length != arrays[times].length })
	switch {
	case err != nil:
	case n > s.listed && (byTime == n && s.listed == 0 || byNumber == n):
		s.timed, s.listed = false, n
		err = d.add(before, &jsonList{path: path, start: s.start, keyed: true, byTime: byTime == n})
	case slices.ContainsFunc(columns, func(a shape) bool { return !a.dates }):
		s.listed += columns[0].length
		err = d.add(len(d.lists), &jsonList{path: path, start: s.start, columns: columns})
	}
	for _, l := range d.lists[before:] {
		l.context = append(l.context, context[:min(len(context), maxContext-len(l.context))]...)
		for _, a := range arrays {
			if len(l.path) == len(path)+1 && (a.scalar.Name == "columns" || a.scalar.Name == "fields") {
				l.namesAt = a.start
			}
		}
	}
	return s, err
}
