// Package meter reads the bytes of any kind of meter port, live or captured:
// it finds out which family of protocols they are, and decodes them.
package meter

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"meshnode/internal/input/dlms"
	"meshnode/internal/input/frame"
	"meshnode/internal/input/p1"
	"meshnode/internal/input/sml"
	"meshnode/internal/input/tic"
	"meshnode/node/reading"
)

// A Family is a kind of meter port. The empty Family is any.
type Family string

// The families.
const (
	P1   Family = "p1"   // text telegrams, which may be encrypted
	IEC  Family = "iec"  // the same text, from a meter that must be asked (IEC 62056-21)
	TIC  Family = "tic"  // France
	SML  Family = "sml"  // Germany
	DLMS Family = "dlms" // pushed in HDLC or M-Bus frames, and may be encrypted
)

// Check says whether f is a family.
func (f Family) Check() error {
	if !slices.Contains([]Family{"", P1, IEC, TIC, SML, DLMS}, f) {
		return fmt.Errorf("family %q is not p1, iec, tic, sml or dlms", string(f))
	}
	return nil
}

// Options settle what a port's bytes do not say.
type Options struct {
	frame.Options
	Family Family
	Key    Key
}

// maxDoubts is how many bad frames a family keeps back while none has had a
// sound one, since they may be another family's bytes.
const maxDoubts = 64

// A candidate is a family that the stream may be of.
type candidate struct {
	family Family
	frame.Decoder
	doubts []frame.Frame
}

// A Decoder is a frame.Decoder for all families. Each sees the stream until one
// finds a sound frame, and that one alone sees the rest.
type Decoder struct {
	site       *frame.Site
	candidates []*candidate
	chosen     *candidate
	last       Family
	damaged    Family
	doubts     int // that each may keep back
}

// NewDecoder returns a Decoder for one goroutine.
func NewDecoder(o Options) *Decoder {
	d := &Decoder{site: frame.NewSite(o.Options)}
	if o.Family == "" || o.Family == P1 && o.Key.Given() {
		d.doubts = maxDoubts
	}
	add := func(decoder frame.Decoder, serves ...Family) {
		if o.Family == "" || slices.Contains(serves, o.Family) {
			d.candidates = append(d.candidates, &candidate{family: serves[0], Decoder: decoder})
		}
	}
	add(p1.New(d.site), P1, IEC)
	add(dlms.New(d.site, o.Key, p1.New(d.site)), DLMS, P1)
	add(sml.New(d.site), SML)
	add(tic.New(d.site), TIC)
	return d
}

// Feed takes the next bytes, and returns the frames that they end.
func (d *Decoder) Feed(b []byte) []frame.Frame {
	return d.each(func(c *candidate) []frame.Frame { return c.Feed(b) })
}

// End returns what the end of the stream leaves. If no frame was sound, that is
// the faults of the family that found the most. The next stream is detected anew.
func (d *Decoder) End() []frame.Frame {
	frames := d.each((*candidate).End)
	if d.chosen == nil {
		most := slices.MaxFunc(d.candidates, func(a, b *candidate) int { return len(a.doubts) - len(b.doubts) })
		if len(most.doubts) > 0 {
			frames, d.damaged = append(frames, most.doubts...), most.family
		}
	}
	for _, c := range d.candidates {
		c.End() // what the others made of the start of this stream is of no use in the next
		c.doubts = nil
	}
	d.chosen = nil
	return frames
}

func (d *Decoder) each(step func(*candidate) []frame.Frame) (frames []frame.Frame) {
	if d.chosen != nil {
		return step(d.chosen)
	}
	for _, c := range d.candidates {
		found := step(c)
		c.doubts = append(c.doubts, found...)
		if slices.ContainsFunc(found, Proves) {
			d.chosen, d.last = c, c.family
			return append(frames, c.doubts...)
		}
		excess := max(0, len(c.doubts)-d.doubts)
		frames, c.doubts = append(frames, c.doubts[:excess]...), c.doubts[excess:]
	}
	return frames
}

// Proves reports whether a frame shows that the family, and a port's speed, are right.
func Proves(f frame.Frame) bool { return f.Err == nil || IsKeyError(f.Err) }

// IsKeyError reports whether err says that the key is missing or wrong.
func IsKeyError(err error) bool {
	_, is := errors.AsType[dlms.KeyError](err)
	return is
}

// Family returns the family that was last detected, if any.
func (d *Decoder) Family() Family { return d.last }

// Damaged returns the family that the last stream with only bad frames seemed to be of, if any.
func (d *Decoder) Damaged() Family { return d.damaged }

// Guesses says what has been assumed so far.
func (d *Decoder) Guesses() frame.Guesses { return d.site.Guesses }

// Sniff reports whether head is the start of a capture of a meter's port. It
// needs the raw bytes, and a whole frame among them: 16 KiB are enough.
func Sniff(head []byte) bool { return Detect(head) != "" }

// Detect is Sniff, and names the family.
func Detect(head []byte) Family {
	d := NewDecoder(Options{})
	d.Feed(head)
	d.End()
	if d.Family() == "" && p1.Looks(head) {
		return P1
	}
	return d.Family()
}

// A Reader reads a capture. Its memory does not grow with the input.
type Reader struct {
	*Decoder
	frames   *frame.Reader
	sound    bool
	keyFault error
}

// NewReader reads a capture from r, which may start and end in the middle of a frame.
func NewReader(r io.Reader, o Options) *Reader {
	d := NewDecoder(o)
	return &Reader{Decoder: d, frames: frame.NewReader(r, d)}
}

// Next returns one frame's readings, which are valid and the caller's to keep.
// After a *frame.Skipped it can be called again. Any other error is final: a
// capture that the key does not open at all ends in that error, not in io.EOF.
func (r *Reader) Next() ([]reading.Reading, error) {
	readings, err := r.frames.Next()
	switch {
	case err == nil:
		r.sound = true
	case r.sound:
	case errors.Is(err, dlms.ErrNoKey):
		return nil, dlms.ErrNoKey
	case IsKeyError(err):
		r.keyFault = errors.Unwrap(err)
	case errors.Is(err, io.EOF) && r.keyFault != nil:
		return nil, r.keyFault
	}
	return readings, err
}

// Line is that of the last frame, or its number in a protocol without lines.
func (r *Reader) Line() int { return r.frames.Line() }
