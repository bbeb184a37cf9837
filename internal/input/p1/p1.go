// Package p1 reads the telegrams of a smart meter's P1 port: DSMR 2.2 to 5,
// Belgian e-MUCS, and the plain-text kinds of the Nordic countries and Austria.
package p1

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"meshnode/node/reading"
)

// Options settle what telegrams do not say.
type Options struct {
	// Meter names the electricity meter, in place of its own identifier.
	Meter string
	// Zone is where the meter is. W stands for its standard time and S for an
	// hour later; with nil or UTC they are Central European. A time with no
	// flag is read in Zone, or as UTC.
	Zone *time.Location
	// Now dates the telegrams that have no usable time. The default is time.Now.
	Now func() time.Time
}

// A BadTelegram is one that was skipped. Those after it can still be read.
type BadTelegram struct {
	Line int // where it starts, from 1
	Err  error
}

func (e *BadTelegram) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Err) }
func (e *BadTelegram) Unwrap() error { return e.Err }

// Guesses counts what a Decoder had to assume, so that users can be told.
type Guesses struct {
	Undated  int // telegrams dated by Options.Now
	Zoneless int // times with no W or S
	Flagged  int // times with one
	Central  int // those of them that were taken as Central European
}

// A Decoder turns a stream of telegrams into readings. It is for one goroutine.
type Decoder struct {
	meter  string
	frames *framer
	clock  clock
	line   int
	// checkedHeader is that of the last telegram with a CRC.
	checkedHeader string
	// seen holds the last report on each M-Bus channel.
	seen map[int]string
}

// NewDecoder reads telegrams from r, which may start in the middle of one.
func NewDecoder(r io.Reader, o Options) *Decoder {
	if o.Now == nil {
		o.Now = time.Now
	}
	return &Decoder{meter: o.Meter, frames: newFramer(r), clock: clock{zone: o.Zone, now: o.Now}, seen: map[int]string{}}
}

// Next returns one telegram's readings, which are valid and the caller's to
// keep: the electricity meter's, then those of the gas, water and other meters
// whose report has changed. After a *BadTelegram it can be called again. Any
// other error, io.EOF included, is the reader's and is final.
func (d *Decoder) Next() ([]reading.Reading, error) {
	for {
		t, err := d.frames.next()
		if err != nil {
			return nil, err
		}
		d.line = t.line
		readings, err := d.decode(t)
		if err != nil {
			return nil, &BadTelegram{Line: t.line, Err: err}
		}
		if len(readings) > 0 {
			return readings, nil
		}
	}
}

// Line returns the line on which the last telegram started.
func (d *Decoder) Line() int { return d.line }

// Guesses says what has been assumed so far.
func (d *Decoder) Guesses() Guesses { return d.clock.Guesses }

func (d *Decoder) decode(t *frame) ([]reading.Reading, error) {
	entries := parseEntries(t.lines[1:])
	if err := d.trust(t, entries); err != nil {
		return nil, err
	}
	own, channels := splitChannels(entries)
	if len(own) == 0 && len(channels) == 0 {
		return nil, errors.New("the telegram holds no values")
	}
	main := d.electricity(t.lines[0], own)
	var readings []reading.Reading
	if len(main.Values) > 0 {
		readings = append(readings, main)
	}
	for _, c := range channels {
		if d.seen[c.number] == c.report {
			continue
		}
		if r := c.reading(&d.clock, main); len(r.Values) > 0 {
			readings = append(readings, r)
		}
	}
	for i := range readings {
		if err := readings[i].Validate(); err != nil {
			return nil, err
		}
	}
	for _, c := range channels {
		d.seen[c.number] = c.report
	}
	return readings, nil
}

// trust says why a telegram without a CRC cannot be taken at its word.
func (d *Decoder) trust(t *frame, entries []entry) error {
	if t.checked {
		d.checkedHeader = t.lines[0]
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
	if due {
		return errors.New("the telegram has lost its CRC")
	}
	return nil
}

func (d *Decoder) electricity(header string, entries []entry) reading.Reading {
	var id string
	for _, code := range idCodes {
		if id, entries = takeID(entries, code); id != "" {
			break
		}
	}
	f := fields{clock: &d.clock, values: make([]reading.Value, 0, len(entries)+4)}
	if d.meter != "" && id != "" {
		f.add("equipment_id", reading.Text, id)
	}
	r := reading.Reading{Meter: cmp.Or(d.meter, id, modelName(header))}
	for _, e := range entries {
		if e.code == clockCode && len(e.groups) == 1 && r.Time.IsZero() {
			if r.Time = d.clock.parse(e.groups[0]); !r.Time.IsZero() {
				continue
			}
		}
		if o, known := objects[e.code]; !known || !f.known(o, e.groups) {
			f.unknown(e, known)
		}
	}
	if r.Time.IsZero() {
		r.Time = d.clock.arrival()
	}
	r.Values = f.values
	return r
}

// modelName names a meter that sends no identifier after its header.
func modelName(header string) string {
	name := strings.TrimSpace(strings.ReplaceAll(header[1:min(len(header), maxIDBytes)], `\`, "-"))
	return cmp.Or(strings.ToValidUTF8(name, "?"), "p1")
}
