// Package output writes collected readings as CSV, JSON Lines or InfluxDB line
// protocol, as a stream, and makes files that are never left half written.
package output

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"meshnode/node/reading"
)

// A Writer turns readings into text. It is for one goroutine.
type Writer interface {
	// Write takes valid readings of one hub, and does not keep them.
	Write(o reading.Origin, rs []reading.Reading) error
	// Close flushes. It does not close the io.Writer underneath.
	Close() error
}

// Notices returns what a closed Writer has to tell its user, a line each.
func Notices(w Writer) []string {
	if teller, ok := w.(interface{ Notices() []string }); ok {
		return teller.Notices()
	}
	return nil
}

// Options say how text is written.
type Options struct {
	Format string // "csv", "jsonl" or "influx"
	// Continued leaves out the header, since the text is added to earlier text.
	Continued bool
	// Fields, unless nil, holds those of earlier line protocol, and gains those written.
	Fields Fields
}

// New returns a Writer of the format "csv", "jsonl" or "influx".
func New(w io.Writer, format string) (Writer, error) { return Options{Format: format}.New(w) }

// New returns a Writer with these options.
func (o Options) New(w io.Writer) (Writer, error) {
	s := &stream{w: w}
	switch o.Format {
	case "csv":
		s.encoder = new(csvEncoder)
		if !o.Continued {
			s.buf = []byte(csvHeader)
		}
	case "jsonl":
		s.encoder = &jsonEncoder{}
	case "influx":
		s.encoder = newInfluxEncoder(o.Fields)
	default:
		return nil, fmt.Errorf("--format %q is not csv, jsonl or influx", o.Format)
	}
	return s, nil
}

// An encoder appends readings in one format.
type encoder interface {
	// series names the hub and the meter of the readings that follow.
	series(o reading.Origin, meter string)
	append(b []byte, r *reading.Reading) ([]byte, error)
}

const flushBytes = 64 << 10

type stream struct {
	w       io.Writer
	encoder encoder
	buf     []byte
	err     error
}

func (s *stream) Write(o reading.Origin, rs []reading.Reading) error {
	if len(rs) > 0 {
		s.buf = slices.Grow(s.buf, max(0, flushBytes+4096-len(s.buf)))
	}
	for i := 0; i < len(rs) && s.err == nil; i++ {
		if i == 0 || rs[i].Meter != rs[i-1].Meter {
			s.encoder.series(o, rs[i].Meter)
		}
		if s.buf, s.err = s.encoder.append(s.buf, &rs[i]); len(s.buf) >= flushBytes {
			s.flush()
		}
	}
	return s.err
}

func (s *stream) flush() {
	if s.err == nil && len(s.buf) > 0 {
		_, s.err = s.w.Write(s.buf)
	}
	s.buf = s.buf[:0]
}

func (s *stream) Close() error {
	s.flush()
	if c, ok := s.encoder.(io.Closer); ok {
		return errors.Join(s.err, c.Close())
	}
	return s.err
}

func (s *stream) Notices() []string {
	if e, ok := s.encoder.(*influxEncoder); ok {
		return e.fields.notices
	}
	return nil
}

// A calendar writes RFC 3339 in UTC, working out the date only when it changes.
type calendar struct {
	midnight int64
	date     []byte
}

// A repeater writes a time that is mostly the one before, as that of arrival is.
type repeater struct {
	calendar
	last time.Time
	text []byte
}

func (r *repeater) append(b []byte, t time.Time) []byte {
	if r.text == nil || !t.Equal(r.last) {
		r.last, r.text = t, r.calendar.append(r.text[:0], t)
	}
	return append(b, r.text...)
}

func (c *calendar) append(b []byte, t time.Time) []byte {
	const day = 24 * 60 * 60
	if t.Nanosecond() != 0 {
		return t.UTC().AppendFormat(b, time.RFC3339Nano)
	}
	unix := t.Unix()
	if c.date == nil || unix < c.midnight || unix >= c.midnight+day {
		c.midnight = unix - (unix%day+day)%day
		c.date = t.UTC().AppendFormat(c.date[:0], "2006-01-02T")
	}
	n := uint32(unix - c.midnight)
	h, m, s := byte(n/3600), byte(n/60%60), byte(n%60)
	return append(append(b, c.date...), '0'+h/10, '0'+h%10, ':', '0'+m/10, '0'+m%10, ':', '0'+s/10, '0'+s%10, 'Z')
}
