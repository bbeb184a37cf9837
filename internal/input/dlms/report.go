package dlms

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"meshnode/internal/input/frame"
	"meshnode/internal/input/obis"
	"meshnode/node/reading"
)

// idCodes may hold the meter's identifier, the likeliest first.
var idCodes = []string{serialCode, "1-0:0.0.5", "1-0:0.0.0", "1-0:0.0.1", "1-0:96.1.0", "0-0:42.0.0", "0-0:96.1.1"}

// A report is a reading whose meter is not yet named.
type report struct {
	title      string // of an encrypted message
	id, idCode string
	time       time.Time
	values     obis.Values
}

func interpret(n notice, site *frame.Site) (r report) {
	entries := entriesOf(n.items)
	list := listName(entries)
	if isKaifaPower(entries) && len(n.items) == 1 && !n.items[0].isCollection() {
		list = kaifa
	}
	idAt := findID(entries)
	var clock frame.Stamp
	for i, e := range entries {
		// Lists of one meter differ in length, so a place is named with its list's.
		name := cmp.Or(e.code, fmt.Sprintf("list%d_%d", len(entries), i+1))
		number, stamp := e.value.number(), stampOf(site, list, e.value.bytes)
		switch {
		case i == idAt:
			r.id, r.idCode = e.text(), name
		case number != "":
			if !e.scaled {
				e.scale = impliedScale(list, e.code)
			}
			r.values.AddCoded(name, obis.Scale(number, e.scale.scaler), e.scale.unit)
		case stamp.Wall.Year() >= 2000 && stamp.Wall.Year() < 2200:
			if clock.Wall.IsZero() && (e.code == clockCode || e.code == "" && (i == 0 || len(n.time) == 0)) {
				clock = stamp
			} else {
				r.values.Add(name, reading.Text, site.Instant(stamp).Format(time.RFC3339))
			}
		case e.value.kind == boolean:
			r.values.Add(name, reading.Bool, strconv.FormatBool(e.value.bytes[0] != 0))
		case i == 0 && (e.code == listNameCode || strings.HasPrefix(list, kamstrup)):
			r.values.Add("list_version", reading.Text, e.text())
		case len(e.value.bytes) > 0:
			r.values.Add(name, reading.Text, e.text())
		}
	}
	r.time = site.Advance(cmp.Or(clock, stampOf(site, list, n.time)))
	if r.time.IsZero() {
		r.time = site.Arrival()
	}
	return r
}

// stampOf reads a time as the maker of a list means it. Aidon's and Kamstrup's clocks keep standard time all year.
// Aidon's says that it does not differ from UTC. Kamstrup's gives no deviation, and its summer bit only informs.
func stampOf(site *frame.Site, list string, b []byte) frame.Stamp {
	stamp := site.COSEM(b)
	if stamp.Wall.IsZero() {
		return stamp
	}
	switch deviation := string(b[9:11]); {
	case strings.HasPrefix(list, aidon) && deviation == "\x00\x00",
		strings.HasPrefix(list, kamstrup) && deviation == "\x80\x00":
		stamp.Mark = frame.Winter
	}
	return stamp
}

func (e entry) text() string { return cmp.Or(e.value.number(), obis.Text(e.value.bytes)) }

// findID returns the place of the meter's identifier, or -1. Without a code, it is text with a long number in it.
func findID(entries []entry) int {
	usable := func(e entry) bool { return len(e.text()) <= frame.MaxIDBytes && strings.Trim(e.text(), "0 ") != "" }
	for _, code := range idCodes {
		if i := slices.IndexFunc(entries, func(e entry) bool { return e.code == code && usable(e) }); i >= 0 {
			return i
		}
	}
	return slices.IndexFunc(entries, func(e entry) bool {
		text := string(e.value.bytes)
		return e.code == "" && e.value.number() == "" && obis.Printable(text) && usable(e) &&
			len(text)-len(strings.TrimRight(text, "0123456789")) >= 7
	})
}

// maxHeld short lists are over a minute's, in which several long ones come.
const maxHeld = 32

// A namer gives all the lists of a meter one name, though only some say it.
type namer struct {
	site       *frame.Site
	id, idCode string
	held       []report // short lists that came before any long one
	waited     bool
}

func (n *namer) take(r report) []frame.Frame {
	if len(r.values) == 0 {
		return []frame.Frame{{Err: errors.New("the message holds no values")}}
	}
	switch {
	case r.title != "": // every message has it
		n.id = r.title
		if r.id != "" {
			r.values.Add(r.idCode, reading.Text, r.id)
		}
	case r.id != "" && (n.id == "" || r.idCode == n.idCode):
		n.id, n.idCode = r.id, r.idCode
	}
	n.held = append(n.held, r)
	if n.id == "" && len(r.values) == 1 && !n.waited && len(n.held) < maxHeld && !n.site.Named() {
		return nil
	}
	n.waited = true
	return n.release()
}

func (n *namer) release() (frames []frame.Frame) {
	for _, r := range n.held {
		meter := n.site.Name(n.id, "dlms", &r.values)
		frames = append(frames, frame.Of(reading.Reading{Meter: meter, Time: r.time, Values: r.values}))
	}
	n.held = nil
	return frames
}
