package p1

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"meshnode/internal/input/frame"
	"meshnode/internal/input/obis"
	"meshnode/node/reading"
)

// A shape says how the brackets after a code are read.
type shape uint8

const (
	quantity   shape = iota // (00.338*kW), or that and its time
	label                   // text, kept as it is
	hexLabel                // text that is usually sent in hexadecimal
	failureLog              // a count, a code, then (end)(duration) for each failure
	peakLog                 // a count, two codes, then (month)(time)(power) for each month
)

// An object is what a known OBIS code stands for.
type object struct {
	name  string
	shape shape
}

const (
	dsmrVersionCode  = "1-3:0.2.8"
	emucsVersionCode = "0-0:96.1.4"
)

// objectOf knows the codes that only telegrams have, and the quantities of all meters.
func objectOf(code string) (o object, known bool) {
	switch code {
	case dsmrVersionCode:
		return object{"dsmr_version", label}, true
	case emucsVersionCode:
		return object{"emucs_version", label}, true
	case "0-0:96.1.2":
		return object{"ean", hexLabel}, true
	case "0-0:96.13.0":
		return object{"message", hexLabel}, true
	case "0-0:96.13.1":
		return object{"message_code", hexLabel}, true
	case "0-0:98.1.0":
		return object{"peak_history", peakLog}, true
	case "1-0:99.97.0":
		return object{"power_failure", failureLog}, true
	}
	name := obis.Name(code)
	return object{name, quantity}, name != ""
}

// maxUnitBytes keeps a name that ends in a unit within a reading's limit.
const maxUnitBytes = 16

// parseQuantity reads "00185.000*kWh" as 185.000 and kWh. Only the padding goes.
func parseQuantity(group string) (number, unit string, ok bool) {
	number, unit, _ = strings.Cut(group, "*")
	number, unit = strings.TrimSpace(number), strings.TrimSpace(unit)
	if unit != "" { // some heat meters write a decimal comma
		number = strings.Replace(number, ",", ".", 1)
	}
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

// isMeasured tells a quantity from a time, which has neither a unit nor a decimal point.
func isMeasured(group string) bool {
	number, unit, ok := parseQuantity(group)
	return ok && (unit != "" || strings.Contains(number, "."))
}

// splitTimes parts a quantity from its times. The standards put it last, and some meters first.
func splitTimes(groups []string) (amount string, times []string) {
	last := len(groups) - 1
	if i := slices.IndexFunc(groups, isMeasured); i >= 0 && !isMeasured(groups[last]) {
		return groups[i], slices.Concat(groups[:i], groups[i+1:])
	}
	return groups[last], groups[:last]
}

// fields gathers the values of one reading.
type fields struct {
	site *frame.Site
	obis.Values
}

// quantity adds a number under its name and unit, if group is one.
func (f *fields) quantity(name, group string) bool {
	number, unit, ok := parseQuantity(group)
	if ok {
		f.AddQuantity(name, number, unit)
	}
	return ok
}

func (f *fields) instant(group string) time.Time { return f.site.Instant(parseStamp(f.site, group)) }

// time adds a time in UTC, or an impossible one as it was sent.
func (f *fields) time(name, group string) {
	if t := f.instant(group); !t.IsZero() {
		group = t.Format(time.RFC3339)
	}
	f.Add(name, reading.Text, group)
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
		amount, times := splitTimes(groups)
		if !f.quantity(o.name, amount) {
			return false
		}
		f.time(o.name+"_time", times[0])
	case len(groups) != 1:
		return false
	case o.shape == quantity:
		return f.quantity(o.name, groups[0])
	case o.shape == hexLabel:
		f.Add(o.name, reading.Text, unhex(groups[0]))
	default:
		f.Add(o.name, reading.Text, groups[0])
	}
	return true
}

// log adds the numbered rows that follow a log's heading: times and a quantity.
func (f *fields) log(name string, groups []string, heading int, suffixes ...string) bool {
	rows, width := groups[min(heading, len(groups)):], len(suffixes)+1
	if len(groups) == 0 || !digits(groups[0]) || len(rows)%width != 0 {
		return false
	}
	before := len(f.Values)
	for i := 0; i < len(rows); i += width {
		prefix := name + "_" + strconv.Itoa(i/width+1)
		amount, times := splitTimes(rows[i : i+width])
		for j, suffix := range suffixes {
			f.time(prefix+suffix, times[j])
		}
		if !f.quantity(prefix, amount) {
			f.Values = f.Values[:before]
			return false
		}
	}
	return true
}

// unknown keeps an entry under its code. Bare digits stay text, since they may
// be a name or a set of flags; so does all of a known code that made no sense.
func (f *fields) unknown(e entry, misshapen bool) {
	// A past month's peak, or another with its time, as IEC 62056-21 sends them.
	if len(e.groups) == 2 && !misshapen && isMeasured(e.groups[0]) && !isMeasured(e.groups[1]) {
		number, unit, _ := parseQuantity(e.groups[0])
		f.AddUnnamed(e.code, number, unit)
		f.time(e.code+"_time", e.groups[1])
		return
	}
	switch {
	case len(e.groups) != 1:
		f.Add(e.code, reading.Text, e.text)
	case misshapen || !isMeasured(e.groups[0]):
		f.Add(e.code, reading.Text, e.groups[0])
	default:
		number, unit, _ := parseQuantity(e.groups[0])
		f.AddUnnamed(e.code, number, unit)
	}
}
