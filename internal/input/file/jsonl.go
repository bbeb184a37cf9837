package file

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"meshnode/internal/input/stamp"
	"meshnode/node/reading"
)

// maxDepth limits how objects and arrays nest.
const maxDepth = 32

var errTooDeep = fmt.Errorf("the JSON is nested deeper than the limit of %d", maxDepth)

// A jsonDecoder reads JSON Lines. Nested values get names such as "phase.0.volts".
type jsonDecoder struct {
	*input
	jsonScanner
	timeKey, meterKey string

	values      []reading.Value
	size        int // of the values' names
	time, meter reading.Value
	date        reading.Value
	timed       bool // some line has had timeKey
	metered     bool // some line has named its meter
}

func newJSONDecoder(in *input) *jsonDecoder {
	return &jsonDecoder{input: in, timeKey: cmp.Or(in.TimeColumn, "time"), meterKey: cmp.Or(in.MeterColumn, "meter")}
}

// nextLine gives the next line that is neither blank nor a comment, unless it sets r.err.
func (in *input) nextLine(r *row) (string, error) {
	for {
		line, err := in.lines.Next()
		if err != nil {
			return "", err
		}
		text := strings.TrimSpace(line.Unmarked())
		r.line, r.err = line.Number, line.Flaw
		switch {
		case r.err != nil:
			return "", nil
		case text == "":
		case text[0] == '#':
			in.summary.skip(r.line, "a comment")
		default:
			return text, nil
		}
	}
}

func (d *jsonDecoder) next(r *row) error {
	text, err := d.nextLine(r)
	if err == nil && r.err == nil {
		d.jsonScanner = jsonScanner{text: text}
		r.err = d.reading(r)
	}
	return err
}

func (d *jsonDecoder) reading(r *row) error {
	absent := reading.Value{Kind: reading.Null}
	d.values, d.size, d.time, d.date, d.meter = d.values[:0], 0, absent, absent, absent
	if !d.take('{') {
		return d.expected("a JSON object")
	}
	if err := d.members(d.member); err != nil {
		return err
	}
	d.skipSpace()
	if d.at < len(d.text) {
		return d.expected("the end of the line")
	}
	d.takeNested(d.timeKey, "time", &d.time)
	d.takeNested(d.meterKey, "meter", &d.meter)
	if d.time.Text == "" && !d.timed && d.TimeColumn == "" {
		d.adoptTimeKey()
	}
	if d.time.Text == "" {
		return fmt.Errorf("%q is missing; --time-column names another key", d.timeKey)
	}
	d.timed, d.tabular = true, true
	s, ok := stamp.Parse(d.time.Text)
	if !ok {
		s, ok = stamp.ParseDigits(d.time.Text)
	}
	if ok && !s.HasDate && d.date.Text != "" {
		date, _ := stamp.Parse(d.date.Text)
		s = date.At(s)
	}
	if ok && !s.HasDate && d.date.Text == "" {
		return fmt.Errorf("%q: %.40q has no date; --date-column names the key that has", d.timeKey, d.time.Text)
	}
	if !ok || !s.HasDate || s.Span {
		return fmt.Errorf("%q: %.40q is not a date and time", d.timeKey, d.time.Text)
	}
	if !s.Zoned && d.TimeColumn == "" {
		s = d.exactBeside(s)
	}
	if err := r.setTime(&s, d.order, d.time.Text); err != nil {
		return err
	}
	if d.meter.Text == "" && !d.metered && d.Meter == "" && d.MeterColumn == "" {
		d.adoptMeterKey()
	}
	r.Meter = d.meter.Text
	if r.Meter != "" {
		d.metered = true
	} else {
		r.Meter = d.missingMeter(d.metered)
	}
	if r.Meter == "" {
		return errNoMeter
	}
	if d.meter.Kind == reading.Bool {
		return fmt.Errorf("%q is %s, not a name", d.meterKey, d.meter.Text)
	}
	r.Values = d.own(d.values)
	return nil
}

// adoptTimeKey takes the key that is most like a time's for that of this line and the next.
func (d *jsonDecoder) adoptTimeKey() {
	best := none
	for i, v := range d.values {
		if score := timeScore(v.Name); score > 0 && dated(v.Text) && (best == none || score > timeScore(d.values[best].Name)) {
			best = i
		}
	}
	if best != none {
		d.time = d.takeValue(best)
		d.timeKey, d.summary.TimeColumn = d.time.Name, d.time.Name
	}
}

// adoptMeterKey does the same for the meter.
func (d *jsonDecoder) adoptMeterKey() {
	if d.summary.Meter != "" { // the first line had none
		return
	}
	best := none
	for i, v := range d.values {
		named := v.Kind == reading.Text && v.Text != "" || v.Kind == reading.Number && !strings.Contains(v.Text, ".")
		if rank := meterRank(v.Name); named && rank >= 0 && (best == none || rank < meterRank(d.values[best].Name)) {
			best = i
		}
	}
	if best != none {
		d.meter = d.takeValue(best)
		d.meterKey, d.summary.MeterColumn = d.meter.Name, d.meter.Name
	}
}

// takeNested finds a key such as "data.ts" among the values, unless it is the usual one.
func (d *jsonDecoder) takeNested(key, usual string, v *reading.Value) {
	if v.Name != "" || key == usual {
		return
	}
	if i := slices.IndexFunc(d.values, func(v reading.Value) bool { return v.Name == key }); i >= 0 {
		*v = d.takeValue(i)
	}
}

func (d *jsonDecoder) takeValue(i int) reading.Value {
	v := d.values[i]
	d.values = slices.Delete(d.values, i, i+1)
	return v
}

// exactBeside returns the value that has the local time s as a Unix time or with a zone, or else s.
func (d *jsonDecoder) exactBeside(s stamp.Stamp) stamp.Stamp {
	for _, v := range d.values {
		if len(v.Text) < len("1706702400") {
			continue
		}
		if exact, ok := exactStamp(v.Text); ok && sameMoment(s, exact, d.Zone) && mayBeExact(v.Name) {
			if d.summary.TimeColumn != v.Name {
				d.summary.TimeColumn = v.Name
				d.summary.note("%q has the moments of %q beyond doubt, so it gives the time", v.Name, d.timeKey)
			}
			return exact
		}
	}
	return s
}

// member reads the value of one of a line's own keys. Keys that it does not know are values.
func (d *jsonDecoder) member(key string) error {
	switch {
	case key == d.timeKey:
		return d.once(key, &d.time)
	case key == d.meterKey:
		return d.once(key, &d.meter)
	case key == d.DateColumn && key != "":
		return d.once(key, &d.date)
	case key == "values":
		if !d.take('{') {
			return d.expected(`an object for "values"`)
		}
		return d.members(func(name string) error { return d.value(name, 2) })
	case key == "hub" || key == "hub_id" || key == "received":
		n := len(d.values)
		err := d.value(key, 1)
		d.values = d.values[:n]
		return err
	}
	return d.value(key, 1)
}

func (d *jsonDecoder) once(key string, v *reading.Value) (err error) {
	if v.Name != "" {
		return fmt.Errorf("%q is given twice", key)
	}
	v.Name = key
	v.Kind, v.Text, err = d.scalar()
	return err
}

func (d *jsonDecoder) value(name string, depth int) (err error) {
	d.size += len(name)
	if d.size > 4*reading.MaxBytes || len(d.values) > reading.MaxValues {
		return fmt.Errorf("the reading has more than the limit of %d values or %d bytes", reading.MaxValues, reading.MaxBytes)
	}
	v, before := reading.Value{Name: name, Kind: reading.Text}, len(d.values)
	switch c := d.skipSpace(); {
	case c != '{' && c != '[':
		v.Kind, v.Text, err = d.scalar()
	case depth >= maxDepth:
		return errTooDeep
	case d.take('{'):
		v.Text, err = "{}", d.members(func(key string) error { return d.value(name+"."+key, depth+1) })
	case d.take('['):
		v.Text, err = "[]", d.elements(name, depth+1)
	}
	if err == nil && len(d.values) == before {
		d.values = append(d.values, v)
	}
	return err
}

func (d *jsonDecoder) elements(name string, depth int) error {
	for i := 0; !d.take(']'); i++ {
		if i > 0 && !d.take(',') {
			return d.expected("a comma or ]")
		}
		if err := d.value(name+"."+strconv.Itoa(i), depth); err != nil {
			return err
		}
	}
	return nil
}
