package p1

import (
	"encoding/hex"
	"slices"
	"strconv"
	"strings"
	"time"

	"meshnode/node/reading"
)

// Limits that keep a name made of a meter's text within a reading's.
const (
	maxIDBytes   = 96
	maxCodeBytes = 32
	maxUnitBytes = 16
)

// unreadable is the code of a line that has none.
const unreadable = "unreadable"

// An entry is an OBIS code and what follows it.
type entry struct {
	code   string
	text   string   // all after the code
	groups []string // the text in each pair of brackets; nil if they do not pair
}

func parseEntries(lines []string) []entry {
	entries := make([]entry, 0, len(lines))
	for _, line := range lines {
		line = strings.ToValidUTF8(strings.Trim(line, " \t\x02"), "\ufffd")
		switch open := strings.IndexByte(line, '('); {
		case line == "":
		case open == 0 && len(entries) > 0: // DSMR 2 and 3 give gas a second line
			entries[len(entries)-1].text += line
		case open > 0 && open <= maxCodeBytes:
			entries = append(entries, entry{code: strings.TrimSuffix(line[:open], "*255"), text: line[open:]})
		default:
			entries = append(entries, entry{code: unreadable, text: line})
		}
	}
	for i, e := range entries {
		if e.code != unreadable && strings.HasPrefix(e.text, "(") && strings.HasSuffix(e.text, ")") {
			entries[i].groups = strings.Split(e.text[1:len(e.text)-1], ")(")
		}
	}
	return entries
}

// takeID removes the entry with that code, if it can name a meter.
func takeID(entries []entry, code string) (id string, rest []entry) {
	for i, e := range entries {
		if e.code != code || len(e.groups) != 1 {
			continue
		}
		// A short serial number in plain digits could pass for hexadecimal.
		if id = e.groups[0]; len(id) > 10 || !digits(id) {
			id = strings.TrimSpace(unhex(id))
		}
		if len(id) <= maxIDBytes {
			return id, slices.Delete(entries, i, i+1)
		}
	}
	return "", entries
}

// unhex decodes s if it is text in hexadecimal.
func unhex(s string) string {
	raw, err := hex.DecodeString(s)
	if text := strings.TrimRight(string(raw), "\x00"); err == nil && text != "" && printable(text) {
		return text
	}
	return s
}

func digits(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool { return r < '0' || r > '9' })
}

// parseQuantity reads "00185.000*kWh" as 185.000 and kWh. Only the padding goes.
func parseQuantity(group string) (number, unit string, ok bool) {
	number, unit, _ = strings.Cut(group, "*")
	number, negative := strings.CutPrefix(number, "-")
	if !negative {
		number = strings.TrimPrefix(number, "+")
	}
	whole, fraction, pointed := strings.Cut(number, ".")
	if !digits(whole) || pointed && !digits(fraction) || len(unit) > maxUnitBytes || strings.ContainsAny(unit, "()*") {
		return "", "", false
	}
	number = number[min(len(whole)-len(strings.TrimLeft(whole, "0")), len(whole)-1):]
	if negative {
		number = "-" + number
	}
	return number, unit, true
}

// fields gathers the values of one reading.
type fields struct {
	clock  *clock
	values []reading.Value
}

// add numbers a name that is taken, so that neither value is lost.
func (f *fields) add(name string, kind reading.Kind, text string) {
	unique := name
	// Past the limit the reading is refused anyway.
	for n := len(f.values) + 1; len(f.values) <= reading.MaxValues && f.has(unique); n++ {
		unique = name + "#" + strconv.Itoa(n)
	}
	f.values = append(f.values, reading.Value{Name: unique, Kind: kind, Text: text})
}

func (f *fields) has(name string) bool {
	return slices.ContainsFunc(f.values, func(v reading.Value) bool { return v.Name == name })
}

// quantity adds a number under its name and unit, if group is one.
func (f *fields) quantity(name, group string) bool {
	number, unit, ok := parseQuantity(group)
	if unit != "" {
		name += "_" + strings.ToLower(unit)
	}
	if ok {
		f.add(name, reading.Number, number)
	}
	return ok
}

// time adds a time in UTC, or an impossible one as it was sent.
func (f *fields) time(name, group string) {
	if t := f.clock.parse(group); !t.IsZero() {
		group = t.Format(time.RFC3339)
	}
	f.add(name, reading.Text, group)
}

// known adds an object's values, unless the groups are not of its shape.
func (f *fields) known(o object, groups []string) bool {
	switch {
	case len(groups) == 1 && groups[0] == "":
		return true
	case o.shape == failureLog:
		return f.log(o.name, groups, 2, "_end")
	case o.shape == peakLog:
		return f.log(o.name, groups, 3, "_recorded", "_time")
	case o.shape == quantity && len(groups) == 2:
		if !f.quantity(o.name, groups[1]) {
			return false
		}
		f.time(o.name+"_time", groups[0])
	case len(groups) != 1:
		return false
	case o.shape == quantity:
		return f.quantity(o.name, groups[0])
	case o.shape == hexLabel:
		f.add(o.name, reading.Text, unhex(groups[0]))
	default:
		f.add(o.name, reading.Text, groups[0])
	}
	return true
}

// log adds the numbered rows that follow a log's heading: times, then a quantity.
func (f *fields) log(name string, groups []string, heading int, times ...string) bool {
	rows, width := groups[min(heading, len(groups)):], len(times)+1
	if len(groups) == 0 || !digits(groups[0]) || len(rows)%width != 0 {
		return false
	}
	before := len(f.values)
	for i := 0; i < len(rows); i += width {
		prefix := name + "_" + strconv.Itoa(i/width+1)
		for j, suffix := range times {
			f.time(prefix+suffix, rows[i+j])
		}
		if !f.quantity(prefix, rows[i+len(times)]) {
			f.values = f.values[:before]
			return false
		}
	}
	return true
}

// unknown keeps an entry under its code. Bare digits stay text, since they may
// be a name or a set of flags; so does all of a known code that made no sense.
func (f *fields) unknown(e entry, misshapen bool) {
	if len(e.groups) != 1 {
		f.add(e.code, reading.Text, e.text)
		return
	}
	number, unit, ok := parseQuantity(e.groups[0])
	if !ok || misshapen || unit == "" && !strings.Contains(number, ".") {
		f.add(e.code, reading.Text, e.groups[0])
		return
	}
	if f.add(e.code, reading.Number, number); unit != "" {
		f.add(e.code+"_unit", reading.Text, unit)
	}
}
