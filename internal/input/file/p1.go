package file

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"meshnode/internal/input/lines"
	"meshnode/internal/input/p1"
	"meshnode/node/reading"
)

// telegrams reads a capture of a P1 port.
type telegrams struct {
	*input
	decoder *p1.Decoder
	pending []reading.Reading // the rest of the last telegram's
	found   bool
}

func openTelegrams(in *input) (decoder, error) {
	if err := in.source.Rewind(true); err != nil {
		return nil, err
	}
	var (
		text io.Reader
		err  error
	)
	if in.edited {
		text = &restored{lines: lines.NewReader(in.source, in.encoding)}
	} else if text, err = in.encoding.Decode(in.source); err != nil {
		return nil, err
	}
	return &telegrams{input: in, decoder: p1.NewDecoder(text, p1.Options{Meter: in.Meter, Zone: in.Zone})}, nil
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
		t.pending, err = t.decoder.Next()
		if bad, ok := errors.AsType[*p1.BadTelegram](err); ok {
			r.line, r.err, t.found = bad.Line, bad.Err, true
			return nil
		}
		if errors.Is(err, io.EOF) && !t.found {
			return errors.New("found no whole P1 telegram")
		}
		if err != nil {
			return err
		}
		t.found = true
	}
	r.Reading, r.line, t.pending = t.pending[0], t.decoder.Line(), t.pending[1:]
	return nil
}

// explain adds what the decoder had to assume.
func (t *telegrams) explain(s *Summary) {
	g := t.decoder.Guesses()
	switch {
	case t.Zone != nil && g.Zoneless+g.Flagged > 0:
		s.Zone = t.Zone.String()
	case g.Zoneless > 0:
		s.Zone, s.ZoneAssumed = "UTC", true
	}
	if g.Central > 0 {
		s.Notes = append(s.Notes, "times marked W or S were taken as Central European; --tz names another zone")
	}
	if g.Undated > 0 {
		s.Notes = append(s.Notes, fmt.Sprintf("telegrams without a time (%d) were given the present time, so a second put would store them again", g.Undated))
	}
}
