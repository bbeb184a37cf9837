package output

import (
	"fmt"
	"slices"
	"time"

	"meshnode/node/reading"
)

// Fields holds the kind that each field of line protocol has had in each week.
// InfluxDB fixes a field's type for a shard, by default a week from Monday, and
// answers another type with an error.
type Fields map[string]map[int]reading.Kind

func weekOf(t time.Time) int {
	const week, mondayIn1899 = 7 * 24 * 60 * 60, -2209593600
	return int((t.Unix() - mondayIn1899) / week)
}

// claim gives a field a kind for a week, unless it has another.
func (f Fields) claim(field string, week int, kind reading.Kind) bool {
	if had, ok := f[field][week]; ok {
		return had == kind
	}
	if f[field] == nil {
		f[field] = map[int]reading.Kind{}
	}
	f[field][week] = kind
	return true
}

// fieldKeys spells the names of values so that no field gets two kinds. Another
// spelling is the same name with more of it percent-encoded, which put reads back.
type fieldKeys struct {
	kinds   Fields
	last    []fieldKey // by place in a reading
	notices []string
}

type fieldKey struct {
	measurement, name string
	week              int
	kind              reading.Kind
	key               []byte
}

const (
	usualMeasurement = "reading"
	maxFieldNotices  = 20
)

// choose returns the measurement of a reading and the keys of its values. The
// measurement changes only for a name of one letter, which has too few spellings.
func (f *fieldKeys) choose(r *reading.Reading) (string, []fieldKey, error) {
	for len(f.last) < len(r.Values) {
		f.last = append(f.last, fieldKey{})
	}
	if f.fit(usualMeasurement, r) {
		return usualMeasurement, f.last, nil
	}
	for n := range len(usualMeasurement) {
		if other := string(appendEncoded(nil, usualMeasurement, n+1)); f.fit(other, r) {
			f.tell(fmt.Sprintf("some readings of meter %q are in the measurement %s, since InfluxDB allows a field one type", r.Meter, other))
			return other, f.last, nil
		}
	}
	return "", nil, fmt.Errorf("the values of meter %q change their kinds too often for InfluxDB: use another --format", r.Meter)
}

func (f *fieldKeys) fit(measurement string, r *reading.Reading) bool {
	week := weekOf(r.Time)
	for i, v := range r.Values {
		if v.Kind == reading.Number && overflows(v.Text) {
			v.Kind = reading.Text
		}
		k := &f.last[i]
		if k.name == v.Name && k.kind == v.Kind && k.week == week && k.measurement == measurement {
			continue
		}
		*k = (fieldKey{measurement, v.Name, week, v.Kind, k.key})
		if !f.spell(k) {
			k.name = ""
			return false
		}
	}
	return true
}

func (f *fieldKeys) spell(k *fieldKey) bool {
	free := func() bool { return f.kinds.claim(k.measurement+" "+string(k.key), k.week, k.kind) }
	k.key = appendFieldKey(k.key[:0], k.name)
	if k.kind == reading.Null || free() {
		return true
	}
	for i, letter := range k.name {
		k.key = appendEncoded(k.key[:0], k.name, i+len(string(letter)))
		if free() {
			kind := [...]string{reading.Number: "a number", reading.Text: "text", reading.Bool: "true or false"}[k.kind]
			f.tell(fmt.Sprintf("InfluxDB allows a field one type, so some values %q that are %s are in the field %s", k.name, kind, k.key))
			return true
		}
	}
	return false
}

func (f *fieldKeys) tell(notice string) {
	if len(f.notices) < maxFieldNotices && !slices.Contains(f.notices, notice) {
		f.notices = append(f.notices, notice)
	}
}

// appendEncoded writes a name with its first n bytes percent-encoded.
func appendEncoded(b []byte, name string, n int) []byte {
	for i := range n {
		b = appendPercent(b, name[i])
	}
	return appendName(b, name[n:])
}
