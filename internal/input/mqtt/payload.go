package mqtt

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"meshnode/internal/input/stamp"
	"meshnode/node/reading"
)

// maxDepth limits how objects and arrays nest in a payload.
const maxDepth = 32

// bareName names a value that has no name of its own.
const bareName = "value"

// timeNames are the values that may date a message, the likeliest first:
// Tasmota's, Shelly's, zigbee2mqtt's, the usual ones and AMS readers'.
var timeNames = []string{"time", "timestamp", "ts", "params.ts", "StatusSNS.Time", "datetime", "last_seen", "t"}

// A message is what a broker delivered, and when.
type message struct {
	topic    string
	payload  []byte
	retained bool // it was published before the subscription, nobody knows when
	cut      bool // the payload is only the start of one that is too large
	arrived  time.Time
}

// reading returns m's reading, which has no values if there is nothing to keep.
// With an error it may still hold the payload as text.
func (m message) reading(zone *time.Location) (reading.Reading, error) {
	r := reading.Reading{Meter: m.topic, Time: m.arrived, Received: m.arrived}
	if m.cut {
		return r, fmt.Errorf("the message is beyond the limit of %d bytes", reading.MaxBytes)
	}
	// Programs in C often send the zero that ends their string.
	text := bytes.TrimSpace(bytes.TrimRight(bytes.TrimPrefix(m.payload, []byte("\ufeff")), "\x00"))
	if len(text) == 0 {
		return r, nil
	}
	if mended := escapeControls(text); json.Valid(mended) {
		text = mended
	}
	// In JSON a stray byte can only be in a string, as a degree sign in Latin-1
	// is. It becomes U+FFFD, and must not cost the numbers beside it.
	if !utf8.Valid(text) && !json.Valid(text) {
		return r, errors.New("the payload is not UTF-8 text")
	}
	f, flaw := flatten(text)
	if flaw == nil {
		at, dated := f.takeTime(zone, m.arrived)
		r.Values = f.values
		if dated {
			r.Time = at
		}
		if m.retained && !dated {
			f.add("retained", reading.Bool, "true")
			r.Values = f.values
		}
		flaw = r.Validate()
		if flaw == nil {
			return r, nil
		}
	}
	r.Time, r.Values = m.arrived, []reading.Value{{Name: "unreadable", Kind: reading.Text, Text: string(text)}}
	if r.Validate() != nil {
		r.Values = nil
	}
	return r, flaw
}

// escapeControls escapes the control bytes in JSON's strings, which firmware
// copies there from a meter as they come.
func escapeControls(text []byte) []byte {
	mended := make([]byte, 0, len(text))
	var quoted, escaped bool
	for _, c := range text {
		switch {
		case quoted && c < ' ' && escaped:
			mended = fmt.Appendf(mended, `\\u%04x`, c)
		case quoted && c < ' ':
			mended = fmt.Appendf(mended, `\u%04x`, c)
		default:
			mended = append(mended, c)
		}
		quoted, escaped = quoted != (c == '"' && !escaped), c == '\\' && !escaped
	}
	return mended
}

// A flattener turns JSON into values with names such as ENERGY.Power.0.
type flattener struct {
	in     *json.Decoder
	values []reading.Value
	taken  map[string]bool
}

func flatten(text []byte) (*flattener, error) {
	f := &flattener{taken: map[string]bool{}}
	switch {
	case json.Valid(text):
		f.in = json.NewDecoder(bytes.NewReader(text))
		f.in.UseNumber()
		return f, f.value("", 0)
	case text[0] == '{' || text[0] == '[':
		return nil, fmt.Errorf("the payload is not JSON: %w", json.Unmarshal(text, new(json.RawMessage)))
	}
	f.add(bareName, reading.Text, string(text))
	return f, nil
}

// add numbers a name that is taken, so that neither value is lost.
func (f *flattener) add(name string, kind reading.Kind, text string) {
	name = cmp.Or(name, bareName)
	unique := name
	for n := len(f.values) + 1; f.taken[unique]; n++ {
		unique = name + "#" + strconv.Itoa(n)
	}
	f.taken[unique] = true
	f.values = append(f.values, reading.Value{Name: unique, Kind: kind, Text: text})
}

func (f *flattener) value(name string, depth int) error {
	if len(f.values) > reading.MaxValues || len(name) > reading.MaxNameBytes {
		return fmt.Errorf("the payload is beyond the limit of %d values, or %d bytes a name", reading.MaxValues, reading.MaxNameBytes)
	}
	token, err := f.in.Token()
	switch v := token.(type) {
	case json.Delim:
		return f.container(name, v == '{', depth+1)
	case json.Number:
		f.add(name, reading.Number, string(v))
	case string:
		f.add(name, reading.Text, v)
	case bool:
		f.add(name, reading.Bool, strconv.FormatBool(v))
	default:
		f.add(name, reading.Null, "")
	}
	return err
}

func (f *flattener) container(name string, isObject bool, depth int) error {
	if depth > maxDepth {
		return fmt.Errorf("the JSON is nested deeper than the limit of %d", maxDepth)
	}
	switch {
	case f.in.More():
	case isObject:
		f.add(name, reading.Text, "{}")
	default:
		f.add(name, reading.Text, "[]")
	}
	for i := 0; f.in.More(); i++ {
		key := strconv.Itoa(i)
		if isObject {
			token, err := f.in.Token()
			if err != nil {
				return err
			}
			key, _ = token.(string)
		}
		if depth > 1 {
			key = name + "." + key
		}
		if err := f.value(key, depth); err != nil {
			return err
		}
	}
	_, err := f.in.Token()
	return err
}

// takeTime finds the value that dates the message and, unless it is the only one, removes it.
func (f *flattener) takeTime(zone *time.Location, arrived time.Time) (time.Time, bool) {
	for _, name := range timeNames {
		for i, v := range f.values {
			if !strings.EqualFold(v.Name, name) {
				continue
			}
			if at, ok := parseTime(v.Text, zone, arrived); ok {
				if len(f.values) > 1 {
					f.values = slices.Delete(f.values, i, i+1)
				}
				return at, true
			}
		}
	}
	return time.Time{}, false
}

// lastFactoryYear is earlier than for a port, since people also publish their history.
const lastFactoryYear = 2000

// factoryClock finds the time of a clock that is not set among a reading's values, where takeTime leaves it.
func factoryClock(values []reading.Value) (wall time.Time, found bool) {
	for _, v := range values {
		if !slices.ContainsFunc(timeNames, func(name string) bool { return strings.EqualFold(v.Name, name) }) {
			continue
		}
		s, ok := stamp.Parse(v.Text)
		seconds, exists := s.Wall(0)
		if wall = time.Unix(seconds, 0).UTC(); ok && exists && s.HasClock && wall.Year() <= lastFactoryYear {
			return wall, true
		}
	}
	return time.Time{}, false
}

// parseTime takes only what is surely a time: not a date that reads both ways,
// nor the 1970 or 2000 of a clock that is not set, nor an uptime in milliseconds.
func parseTime(text string, zone *time.Location, arrived time.Time) (time.Time, bool) {
	earliest := lastFactoryYear + 1
	s, ok := stamp.Parse(text)
	if !ok {
		earliest = 2015
		s, ok = stamp.ParseDigits(text)
	}
	wall, exists := s.Wall(0)
	if !ok || !exists || !s.HasClock || s.Span {
		return time.Time{}, false
	}
	offset := int64(s.Offset)
	if !s.Zoned && zone != nil {
		var fold stamp.Fold
		if offset, fold, ok = (&stamp.Zone{Location: zone}).Lookup(wall); !ok {
			return time.Time{}, false
		}
		// In the hour that happens twice, the message is from the pass nearer its arrival.
		if fold.From <= wall && wall < fold.To && arrived.Unix() < wall-(fold.First+fold.Second)/2 {
			offset = fold.First
		}
	}
	at := time.Unix(wall-offset, int64(s.Nanos)).UTC()
	return at, earliest <= at.Year() && at.Year() < 2100
}
