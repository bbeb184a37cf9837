package output

import (
	"crypto/sha256"
	"strconv"
	"strings"
	"time"

	"meshnode/internal/ident"
	"meshnode/internal/output/dedup"
	"meshnode/node/reading"
)

// influxEncoder writes line protocol. InfluxDB merges points of one series and
// time, so the second and later readings at an instant get the tag "repeat".
type influxEncoder struct {
	origin reading.Origin
	hub    ident.ID // stands for origin in taken
	tags   []byte
	hubEnd int // of the hub's part of tags
	fields fieldKeys

	taken *dedup.Set // of meter, time and repeat
	probe [1]reading.Reading
	// repeat is that of the previous reading, whose meter and time are in probe.
	repeat int
}

func newInfluxEncoder(earlier Fields) *influxEncoder {
	if earlier == nil {
		earlier = Fields{}
	}
	e := &influxEncoder{taken: dedup.New(""), fields: fieldKeys{kinds: earlier}}
	e.probe[0].Values = []reading.Value{{Name: "repeat"}}
	return e
}

func (e *influxEncoder) series(o reading.Origin, meter string) {
	if e.tags == nil || o != e.origin {
		e.tags = appendTag(appendTag(e.tags[:0], ",hub=", o.Name), ",hub_id=", o.ID)
		e.origin, e.hub, e.hubEnd, e.repeat = o, sha256.Sum256(e.tags), len(e.tags), 0
	}
	e.tags = appendTag(e.tags[:e.hubEnd], ",meter=", meter)
}

// claim finds the lowest repeat that is still free at a meter and time.
func (e *influxEncoder) claim(meter string, t time.Time) error {
	p := &e.probe[0]
	if p.Meter != meter || !p.Time.Equal(t) {
		p.Meter, p.Time, e.repeat = meter, t, 0
	}
	for {
		e.repeat++
		p.Values[0].Text = strconv.Itoa(e.repeat)
		if fresh, err := e.taken.Filter(e.hub, e.probe[:]); err != nil || len(fresh) > 0 {
			return err
		}
	}
}

func (e *influxEncoder) append(b []byte, r *reading.Reading) ([]byte, error) {
	if err := e.claim(r.Meter, r.Time); err != nil {
		return b, err
	}
	measurement, keys, err := e.fields.choose(r)
	if err != nil {
		return b, err
	}
	b = append(append(b, measurement...), e.tags...)
	if e.repeat > 1 {
		b = strconv.AppendInt(append(b, ",repeat="...), int64(e.repeat), 10)
	}
	separator := byte(' ')
	var nulls []byte
	for i, v := range r.Values {
		name := keys[i].key
		if v.Kind == reading.Null {
			nulls = append(append(nulls, ','), name...)
			continue
		}
		b = append(append(append(b, separator), name...), '=')
		separator = ','
		if keys[i].kind == reading.Text {
			b = appendFieldString(b, v.Text)
		} else {
			b = append(b, v.Text...)
		}
	}
	if nulls != nil { // line protocol has no null, so one field lists them
		b = appendFieldString(append(append(b, separator), "nulls="...), string(nulls[1:]))
	}
	return append(strconv.AppendInt(append(b, ' '), r.Time.UnixNano(), 10), '\n'), nil
}

func (e *influxEncoder) Close() error { return e.taken.Close() }

// overflows reports whether InfluxDB would refuse the line for this number.
func overflows(number string) bool {
	if len(number) < 300 && strings.IndexByte(number, 'e') < 0 && strings.IndexByte(number, 'E') < 0 {
		return false
	}
	_, err := strconv.ParseFloat(number, 64)
	return err != nil
}

func appendTag(b []byte, key, value string) []byte {
	if value == "" {
		return b
	}
	return appendName(append(b, key...), value)
}

// appendFieldKey also encodes the first letter of a name that is taken.
func appendFieldKey(b []byte, name string) []byte {
	switch name {
	case "time", "hub", "hub_id", "meter", "repeat", "nulls", "_field", "_measurement":
		return append(appendPercent(b, name[0]), name[1:]...)
	}
	return appendName(b, name)
}

// appendName escapes a tag's value or a field's key. Control characters and
// backslashes have no escape that all versions agree on, so are percent-encoded.
func appendName(b []byte, s string) []byte {
	for i := range len(s) {
		switch c := s[i]; {
		case c == ',' || c == '=' || c == ' ':
			b = append(b, '\\', c)
		case c < ' ' || c == 0x7f || c == '\\' || c == '"',
			c == '%' && i+2 < len(s) && strings.Trim(s[i+1:i+3], hexDigits) == "":
			b = appendPercent(b, c)
		default:
			b = append(b, c)
		}
	}
	return b
}

func appendPercent(b []byte, c byte) []byte {
	return append(b, '%', hexDigits[c>>4], hexDigits[c&15])
}

var fieldEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`, "\r", `\r`)

func appendFieldString(b []byte, s string) []byte {
	return append(append(append(b, '"'), fieldEscapes.Replace(s)...), '"')
}
