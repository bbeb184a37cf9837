// Package frame is what the decoders of all meter protocols share: their
// interface, the naming and dating of readings, and checksums.
package frame

import (
	"errors"
	"fmt"
	"io"

	"meshnode/node/reading"
)

// A Frame is one message of a meter: its readings, which are valid and the
// caller's to keep, or why it was skipped.
type Frame struct {
	Readings []reading.Reading
	Err      error
	Line     int // where it starts, in a protocol that has lines
}

// A Decoder finds one protocol's frames in a stream that may start, stop and be
// damaged anywhere. Its memory is bounded, and it is for one goroutine.
type Decoder interface {
	// Feed takes the next bytes, which it does not keep, and returns the frames that they end.
	Feed(b []byte) []Frame
	// End returns what the end of the stream leaves. Another stream may follow.
	End() []Frame
}

// ErrCutShort is the fault of a frame that has lost its end.
var ErrCutShort = errors.New("the frame is cut short")

// Of returns the frame with these readings, or with the reason that they cannot be stored.
func Of(readings ...reading.Reading) Frame {
	for i := range readings {
		if err := readings[i].Validate(); err != nil {
			return Frame{Err: err}
		}
	}
	return Frame{Readings: readings}
}

// Skipped is the error for a bad frame. Those after it can still be read.
type Skipped struct {
	Line int // as Reader.Line
	Err  error
}

func (e *Skipped) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Err) }
func (e *Skipped) Unwrap() error { return e.Err }

// A Reader feeds a Decoder from a stream.
type Reader struct {
	in      io.Reader
	decoder Decoder
	buffer  [4 << 10]byte
	ready   []Frame
	line    int
	err     error
}

// NewReader reads frames from r, which may start in the middle of one.
func NewReader(r io.Reader, d Decoder) *Reader { return &Reader{in: r, decoder: d} }

// Next returns one frame's readings. After a *Skipped it can be called again.
// Any other error, io.EOF included, is the stream's and is final.
func (r *Reader) Next() ([]reading.Reading, error) {
	for len(r.ready) == 0 {
		if r.err != nil {
			return nil, r.err
		}
		var n int
		n, r.err = r.in.Read(r.buffer[:])
		r.ready = r.decoder.Feed(r.buffer[:n])
		if r.err != nil {
			r.ready = append(r.ready, r.decoder.End()...)
		}
	}
	f := r.ready[0]
	r.ready, r.line = r.ready[1:], r.line+1
	if f.Line > 0 {
		r.line = f.Line
	}
	if f.Err != nil {
		return nil, &Skipped{Line: r.line, Err: f.Err}
	}
	return f.Readings, nil
}

// Line returns the line on which the last frame started, from 1. In a protocol
// without lines, it counts frames.
func (r *Reader) Line() int { return r.line }
