package file

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"

	"meshnode/internal/input/frame"
	"meshnode/internal/input/lines"
	"meshnode/internal/input/meter"
	"meshnode/node/reading"
)

// telegrams reads a capture of a meter's port, of any family.
type telegrams struct {
	*input
	capture *meter.Reader
	pending []reading.Reading // the rest of the last frame's
	found   bool
}

func openTelegrams(in *input) (decoder, error) { return openCapture(in, meter.Key{}) }

// openCapture decodes the file by in.encoding, which for raw bytes is the zero Encoding.
func openCapture(in *input, key meter.Key) (decoder, error) {
	if err := in.source.Rewind(true); err != nil {
		return nil, err
	}
	var (
		bytes io.Reader
		err   error
	)
	if in.edited {
		bytes = &restored{lines: lines.NewReader(in.source, in.encoding)}
	} else if bytes, err = in.encoding.Decode(in.source); err != nil {
		return nil, err
	}
	options := frame.Options{Meter: in.Meter, Zone: in.Zone, Live: in.source.Slow}
	if in.Name != "" && in.Name != "-" {
		options.Place = in.defaultMeter()
	}
	return &telegrams{input: in, capture: meter.NewReader(bytes, meter.Options{Options: options, Key: key})}, nil
}

// restored gives lines the ends that a meter sends. The CRC still has the last word.
type restored struct {
	lines *lines.Reader
	rest  string
}

func (r *restored) Read(p []byte) (int, error) {
	if r.rest == "" {
		line, err := r.lines.Next()
		if err != nil {
			return 0, err
		}
		r.rest = strings.TrimRight(line.Text, " \t") + "\r\n"
	}
	n := copy(p, r.rest)
	r.rest = r.rest[n:]
	return n, nil
}

func (t *telegrams) next(r *row) error {
	for len(t.pending) == 0 {
		var err error
		t.pending, err = t.capture.Next()
		if bad, ok := errors.AsType[*frame.Skipped](err); ok {
			r.line, r.err, t.found = bad.Line, bad.Err, true
			return nil
		}
		if errors.Is(err, io.EOF) && !t.found {
			return errors.New("found no whole P1 telegram, nor a frame of another kind of meter")
		}
		if err != nil {
			return err
		}
		t.found = true
	}
	r.Reading, r.line, t.pending = t.pending[0], t.capture.Line(), t.pending[1:]
	return nil
}

// explain adds what the decoder found, and what it had to assume.
func (t *telegrams) explain(s *Summary) {
	if family := cmp.Or(t.capture.Family(), t.capture.Damaged()); family != "" {
		s.Format = string(family)
	}
	g := t.capture.Guesses()
	switch {
	case t.Zone != nil && g.Zoneless+g.Flagged > 0:
		s.Zone = t.Zone.String()
	case g.Zoneless > 0:
		s.Zone, s.ZoneAssumed = "UTC", true
	}
	if g.Central > 0 {
		s.Notes = append(s.Notes, "times marked as winter's or summer's were taken as Central European; --tz names another zone")
	}
	if g.Undated > 0 {
		s.Notes = append(s.Notes, fmt.Sprintf("telegrams without a time (%d) were given the present time, so a second put would store them again", g.Undated))
	}
	if g.Factory > 0 {
		s.Notes = append(s.Notes, fmt.Sprintf("telegrams whose clock shows a factory value (%d) were stored at that time, "+
			"since a file does not say when they came", g.Factory))
	}
	if g.Clock != "" {
		s.Notes = append(s.Notes, g.Clock)
	}
	if g.Unchecked {
		s.Notes = append(s.Notes, frame.UncheckedNotice)
	}
	if g.Nameless != "" {
		s.Notes = append(s.Notes, fmt.Sprintf("the meter sends no serial number, so it is called %q; --meter tells it from others of its model", g.Nameless))
	}
}
