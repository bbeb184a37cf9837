// Package sml reads the Smart Message Language of German meters' optical ports
// (BSI TR-03109-1, annex IV b).
package sml

import (
	"bytes"
	"errors"

	"meshnode/internal/input/frame"
)

const (
	escape = "\x1b\x1b\x1b\x1b"
	begin  = escape + "\x01\x01\x01\x01"
	// endMark follows an escape, before the count of padding bytes and the CRC.
	endMark = 0x1a
	// maxFrameBytes is about ten times the longest frames.
	maxFrameBytes = 8 << 10
)

var errCRC = errors.New("the frame fails its CRC")

type decoder struct {
	site *frame.Site
	// raw is the open frame, or else the last few bytes.
	raw  []byte
	open bool
	// literal is how much of raw is known to hold no further escape.
	literal int
}

// New returns a decoder.
func New(site *frame.Site) frame.Decoder { return &decoder{site: site} }

// Feed does not count on escapes being aligned, since bytes get lost.
func (d *decoder) Feed(b []byte) (frames []frame.Frame) {
	for _, c := range b {
		d.raw = append(d.raw, c)
		at := len(d.raw) - len(begin)
		if len(d.raw) > maxFrameBytes {
			frames = append(frames, d.cut()...)
			d.raw, at = append(d.raw[:0], d.raw[at:]...), 0
		}
		if at < d.literal || string(d.raw[at:at+len(escape)]) != escape {
			continue
		}
		switch last := d.raw[at:]; {
		case string(last) == begin:
			frames = append(frames, d.cut()...)
			d.raw, d.open = append(d.raw[:0], begin...), true
		case d.open && string(last) == escape+escape:
			d.literal = len(d.raw)
		case d.open && last[len(escape)] == endMark:
			frames = append(frames, d.decode()...)
			// A frame that has lost its CRC ends in the start of the next.
			d.raw, d.open, d.literal = append(d.raw[:0], last[len(escape):]...), false, 0
		}
	}
	return frames
}

func (d *decoder) cut() (frames []frame.Frame) {
	if d.open {
		frames = []frame.Frame{{Err: frame.ErrCutShort}}
	}
	d.open, d.literal = false, 0
	return frames
}

func (d *decoder) End() []frame.Frame {
	d.raw = d.raw[:0]
	return d.cut()
}

func (d *decoder) decode() []frame.Frame {
	n := len(d.raw)
	// Some Holley meters use another CRC.
	kermit, sent := frame.Kermit.Sum(d.raw[:n-2]), uint16(d.raw[n-2])<<8|uint16(d.raw[n-1])
	if n < 2*len(begin) || !frame.X25.Ends(d.raw) && !frame.Kermit.Ends(d.raw) && kermit != sent {
		return []frame.Frame{{Err: errCRC}}
	}
	return d.messages(bytes.ReplaceAll(d.raw[len(begin):n-len(begin)], []byte(escape+escape), []byte(escape)))
}
