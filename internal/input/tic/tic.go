// Package tic reads the customer port of French meters, Linky among them, in
// its historic and its standard mode (Enedis-NOI-CPT_02E and 54E).
package tic

import (
	"errors"
	"fmt"
	"math/bits"
	"regexp"
	"strings"
	"time"

	"meshnode/internal/input/frame"
	"meshnode/internal/input/obis"
	"meshnode/node/reading"
)

const (
	stx, etx, eot = 0x02, 0x03, 0x04
	// maxFrameBytes is five times a three-phase producer's frame.
	maxFrameBytes = 8 << 10
	// misread stands for a byte whose parity is wrong, and spoils its group.
	misread = 0xff
)

type decoder struct {
	site   *frame.Site
	open   bool
	parity bool // the frame's 7 bits and even parity were received as 8 bits
	text   []byte
	id     string // of the last frame that had one
}

// New returns a decoder of both modes.
func New(site *frame.Site) frame.Decoder { return &decoder{site: site} }

func (d *decoder) Feed(b []byte) (frames []frame.Frame) {
	for _, c := range b {
		switch plain := c & 0x7f; {
		case plain == stx:
			frames = append(frames, d.End()...)
			d.open, d.parity, d.text = true, c != stx, d.text[:0]
		case !d.open:
		case plain == etx:
			d.open = false
			frames = append(frames, d.decode()...)
		case plain == eot, len(d.text) == maxFrameBytes:
			frames = append(frames, d.End()...)
		case d.parity && bits.OnesCount8(c)%2 != 0, !d.parity && c != plain:
			d.text = append(d.text, misread)
		default:
			d.text = append(d.text, plain)
		}
	}
	return frames
}

func (d *decoder) End() []frame.Frame {
	if !d.open {
		return nil
	}
	d.open = false
	if groups, _ := parseGroups(string(d.text)); !anyKnown(groups) {
		return nil
	}
	return []frame.Frame{{Err: frame.ErrCutShort}}
}

// A group is one line of a frame.
type group struct {
	label, date, data string
	standard          bool
}

// parseGroups returns the sound groups, and how many others there are.
func parseGroups(text string) (groups []group, damaged int) {
	for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '\r' || r == '\n' }) {
		if g, ok := parseGroup(line); ok {
			groups = append(groups, g)
		} else {
			damaged++
		}
	}
	return groups, damaged
}

// LooksBare reports whether text is mostly sound groups, whatever is around them.
func LooksBare(text []byte) bool {
	groups, damaged := parseGroups(string(text))
	return len(groups) > max(damaged, 1) && anyKnown(groups)
}

var number = regexp.MustCompile(`^\d{1,12}$`)

func parseGroup(line string) (g group, ok bool) {
	if len(line) < len("A 1 x") || !obis.Printable(strings.ReplaceAll(line, "\t", " ")) {
		return g, false
	}
	body, separator, sent := line[:len(line)-2], line[len(line)-2], line[len(line)-1]
	var sum byte
	for i := range len(body) {
		sum += body[i]
	}
	// Only the standard mode's checksum covers the last separator.
	g.standard = separator == '\t'
	if g.standard {
		sum += separator
	}
	g.label, g.data, ok = strings.Cut(body, string(separator))
	if date, data, dated := strings.Cut(g.data, "\t"); dated {
		g.date, g.data = date, data
	}
	// The checksum has six bits, so a known group's form is checked too.
	if numeric := quantities[g.label].name != "" || g.isID(); numeric && !number.MatchString(g.data) {
		return g, false
	}
	if g.date != "" && stamp(g.date).Wall.IsZero() && g.label == "DATE" {
		return g, false
	}
	return g, ok && g.label != "" && len(g.label) <= 16 && (g.standard || separator == ' ') && sent == sum&0x3f+0x20
}

func (g group) known() bool {
	return quantities[g.label].name != "" || g.label == "DATE" || g.isID()
}

func (g group) isID() bool { return g.label == "ADCO" || g.label == "ADSC" }

func anyKnown(groups []group) bool {
	for _, g := range groups {
		if g.known() {
			return true
		}
	}
	return false
}

// decode keeps the sound groups of a damaged frame, as long as it is clear whose they are and when.
func (d *decoder) decode() (frames []frame.Frame) {
	groups, damaged := parseGroups(string(d.text))
	if !anyKnown(groups) {
		return nil
	}
	if damaged > 0 {
		frames = []frame.Frame{{Err: fmt.Errorf("%d of the frame's %d groups fail their check", damaged, damaged+len(groups))}}
	}
	seen, date := map[string]bool{}, ""
	for _, g := range groups {
		switch {
		case seen[g.label] && g.known():
			return []frame.Frame{{Err: errors.New("the frame has " + g.label + " twice, so it is parts of two")}}
		case g.isID():
			d.id = g.data
		case g.label == "DATE":
			date = g.date
		}
		seen[g.label] = true
	}
	if damaged > 0 && (d.id == "" || groups[0].standard && date == "") {
		return frames
	}
	var values obis.Values
	r := reading.Reading{Meter: d.site.Name(d.id, "tic", &values), Time: d.site.Advance(stamp(date))}
	for _, g := range groups {
		if !g.isID() && (g.label != "DATE" || r.Time.IsZero()) && (damaged == 0 || g.known()) {
			d.add(&values, g)
		}
	}
	r.Values = values
	if len(values) == 0 {
		return frames
	}
	if r.Time.IsZero() {
		r.Time = d.site.Arrival()
	}
	return append(frames, frame.Of(r))
}

func (d *decoder) add(values *obis.Values, g group) {
	name := g.label
	if q, known := quantities[g.label]; known {
		name = q.name
		values.AddQuantity(name, obis.Scale(g.data, 0), q.unit)
	} else if g.data != "" {
		values.Add(name, reading.Text, strings.TrimSpace(g.data))
	}
	if at := d.site.Instant(stamp(g.date)); !at.IsZero() {
		values.Add(name+"_time", reading.Text, at.Format(time.RFC3339))
	} else if g.date != "" {
		values.Add(name+"_time", reading.Text, g.date)
	}
}

// stamp reads a season and YYMMDDhhmmss. The season is in lower case while the clock runs free.
func stamp(date string) frame.Stamp {
	if date == "" {
		return frame.Stamp{}
	}
	wall, _ := time.Parse("060102150405", date[1:])
	switch date[0] {
	case 'H', 'h':
		return frame.Stamp{Wall: wall, Mark: frame.Winter}
	case 'E', 'e':
		return frame.Stamp{Wall: wall, Mark: frame.Summer}
	}
	return frame.Stamp{Wall: wall}
}
