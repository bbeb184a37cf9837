// Package p1 reads meters' text telegrams. They come from P1 ports (DSMR 2.2 to
// 5, Belgian e-MUCS, and the kinds of the Nordic countries and Austria), and
// from the optical ports of IEC 62056-21, on which those are modelled.
package p1

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"meshnode/internal/input/frame"
	"meshnode/internal/input/obis"
	"meshnode/node/reading"
)

// Options settle what telegrams do not say.
type Options = frame.Options

// NewDecoder reads a stream that is known to be of plain telegrams.
func NewDecoder(r io.Reader, o Options) *frame.Reader {
	return frame.NewReader(r, New(frame.NewSite(o)))
}

// idCodes may hold the meter's identifier, the likeliest first. The last three are heat meters'.
var idCodes = []string{"0-0:96.1.1", "0-0:96.1.0", "1-0:96.1.0", "0-0:42.0.0", "1-0:0.0.0", "0-0:0.0.0",
	"0-0:C.1.0", "0-0:96.1.255", "1-0:96.1.255", "1-0:0.0.9", "1-1:0.0.0", "0-0:96.1", "9.20", "0.0", "9.21"}

type decoder struct {
	site   *frame.Site
	framer framer
	// checkedHeader is that of the last telegram with a CRC.
	checkedHeader string
	// A telegram that ends in 0000 is doubted until a second shows that its meter computes no CRC.
	doubted    *rawTelegram
	zeroHeader string // of that meter
	// seen holds the last report on each M-Bus channel.
	seen map[int]string
}

// New returns a decoder. A frame has the meter's own reading, then those of the
// gas, water and other meters whose report has changed.
func New(site *frame.Site) frame.Decoder { return &decoder{site: site, seen: map[int]string{}} }

func (d *decoder) Feed(b []byte) []frame.Frame { return d.decodeAll(d.framer.feed(b)) }

func (d *decoder) End() []frame.Frame {
	frames := d.decodeAll(d.framer.end())
	if t := d.doubted; t != nil {
		frames, d.doubted = append(frames, frame.Frame{Err: t.flaw, Line: t.line}), nil
	}
	return frames
}

// excuseZeros returns the telegrams that can be judged by now, and clears the flaw of those whose meter has no CRC.
func (d *decoder) excuseZeros(telegrams []*rawTelegram) (judged []*rawTelegram) {
	for _, t := range telegrams {
		if t.flaw == nil && t.checked && !t.zeroCRC {
			d.checkedHeader = t.lines[0]
		}
		zero := t.zeroCRC && t.lines[0] != d.checkedHeader
		if first := d.doubted; first != nil && (zero || t.flaw == nil) {
			if zero && first.lines[0] == t.lines[0] {
				first.flaw, d.zeroHeader, d.site.Unchecked = nil, t.lines[0], true
			}
			judged, d.doubted = append(judged, first), nil
		}
		if zero && t.lines[0] == d.zeroHeader {
			t.flaw = nil
		} else if zero && t.flaw != nil {
			d.doubted = t
			continue
		}
		judged = append(judged, t)
	}
	return judged
}

func (d *decoder) decodeAll(telegrams []*rawTelegram) (frames []frame.Frame) {
	for _, t := range d.excuseZeros(telegrams) {
		f := frame.Frame{Err: t.flaw}
		if f.Err == nil {
			f = d.decode(t)
		}
		f.Line = t.line
		if f.Err != nil || len(f.Readings) > 0 {
			frames = append(frames, f)
		}
	}
	return frames
}

var errNoValues = errors.New("the telegram holds no values")

func (d *decoder) decode(t *rawTelegram) frame.Frame {
	entries := parseEntries(t.lines[1:])
	if err := d.trust(t, entries); err != nil {
		return frame.Frame{Err: err}
	}
	own, channels := splitChannels(entries)
	if len(own) == 0 && len(channels) == 0 {
		return frame.Frame{Err: errNoValues}
	}
	main := d.ownReading(t.lines[0], own)
	var readings []reading.Reading
	if len(main.Values) > 0 {
		readings = append(readings, main)
	}
	for _, c := range channels {
		if d.seen[c.number] == c.report {
			continue
		}
		if r := c.reading(d.site, main); len(r.Values) > 0 {
			readings = append(readings, r)
		}
	}
	f := frame.Of(readings...)
	if f.Err == nil {
		for _, c := range channels {
			d.seen[c.number] = c.report
		}
	}
	return f
}

// trust says why a telegram without a CRC cannot be taken at its word.
func (d *decoder) trust(t *rawTelegram, entries []entry) error {
	if t.checked {
		return nil
	}
	due := d.checkedHeader == t.lines[0]
	codes := map[string]bool{}
	for _, e := range entries {
		if e.groups != nil && codes[e.code] {
			return fmt.Errorf("the telegram has no CRC and has %s twice, so it is parts of two", e.code)
		}
		codes[e.code] = true
		due = due || e.code == emucsVersionCode || e.code == dsmrVersionCode && e.text >= "(4"
	}
	if due && !t.zeroCRC {
		return errors.New("the telegram has lost its CRC")
	}
	if !slices.ContainsFunc(entries, func(e entry) bool { return e.groups != nil }) {
		return errNoValues
	}
	return nil
}

func (d *decoder) ownReading(header string, entries []entry) (r reading.Reading) {
	short := hasShortCodes(entries)
	var id string
	for _, code := range idCodes {
		if id, entries = takeID(entries, code); id != "" {
			break
		}
	}
	f := fields{d.site, make(obis.Values, 0, len(entries)+4)}
	r.Meter = d.site.Name(id, modelName(header), &f.Values)
	if r.Time, entries = takeClock(d.site, entries); r.Time.IsZero() {
		r.Time = d.site.Arrival()
	}
	for _, e := range entries {
		// A heat meter lists dozens of registers that it does not have.
		if short && e.text == "()" {
			continue
		}
		if o, known := objectOf(e.meant); !known || !f.known(o, e.groups) {
			f.unknown(e, known)
		}
	}
	r.Values = f.Values
	return r
}

// modelName names a meter that sends no identifier after its header.
func modelName(header string) string {
	name := strings.TrimSpace(strings.ReplaceAll(header[1:min(len(header), frame.MaxIDBytes)], `\`, "-"))
	return cmp.Or(strings.ToValidUTF8(name, "?"), "p1")
}
