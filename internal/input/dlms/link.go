// Package dlms reads the DLMS/COSEM messages that meters push: in HDLC frames,
// as Nordic HAN ports do, in M-Bus frames, as in Austria, or bare, as in
// Luxembourg. They may be encrypted, and an encrypted one may hold a P1 telegram.
package dlms

import (
	"bytes"
	"encoding/binary"
	"errors"

	"meshnode/internal/input/frame"
)

// The first bytes of frames and of messages.
const (
	hdlcFlag      = 0x7e
	mbusStart     = 0x68
	mbusStop      = 0x16
	notification  = 0x0f
	ciphered      = 0xdb
	blockTransfer = 0xe0
)

// maxMessageBytes is several times the longest messages.
const maxMessageBytes = 16 << 10

var (
	errChecksum = errors.New("the frame fails its checksum")
	errLostPart = errors.New("a part of the message is missing")
)

type decoder struct {
	site      *frame.Site
	key       Key
	telegrams frame.Decoder
	pending   []byte // from where a frame may start
	out       []frame.Frame
	// framed means that the port has a link layer, so nothing outside its frames is a message.
	framed   bool
	segments assembly // of the link layer
	blocks   assembly // of general block transfer
	keyFits  bool     // it has opened a message
	names    namer
}

// New returns a decoder. What is encrypted text goes to telegrams.
func New(site *frame.Site, key Key, telegrams frame.Decoder) frame.Decoder {
	return &decoder{site: site, key: key, telegrams: telegrams, names: namer{site: site}}
}

func (d *decoder) Feed(b []byte) []frame.Frame {
	d.pending = append(d.pending, b...)
	return d.scan(false)
}

func (d *decoder) End() []frame.Frame {
	frames := d.scan(true)
	if d.segments.open() || d.blocks.open() {
		frames = append(frames, frame.Frame{Err: errLostPart})
	}
	d.segments, d.blocks, d.framed = assembly{}, assembly{}, false
	return append(frames, d.names.release()...)
}

// A link finds one kind of frame at the start of b. Its size is zero if there
// is none, and more than len(b) if more must come; begun says that the frame's
// header is sound. Once it is all there, take returns how many bytes are used up.
type link struct {
	measure func(b []byte) (size int, begun bool)
	take    func(d *decoder, b []byte) (used int)
}

func (d *decoder) linkAt(first byte) (link, bool) {
	switch {
	case first == hdlcFlag:
		return link{measureHDLC, (*decoder).takeHDLC}, true
	case first == mbusStart:
		return link{measureMBus, (*decoder).takeMBus}, true
	case first == ciphered && !d.framed:
		return link{measureBare, (*decoder).takeBare}, true
	}
	return link{}, false
}

// scan goes on from the second byte of a bad frame, since the next may start inside it.
func (d *decoder) scan(ended bool) (frames []frame.Frame) {
	b := d.pending
	for len(b) > 0 {
		used := 1
		if l, found := d.linkAt(b[0]); found {
			size, begun := l.measure(b)
			if size > len(b) && !ended {
				break
			}
			if size > len(b) && begun {
				d.framed = d.framed || b[0] != ciphered
				d.fail(frame.ErrCutShort)
			} else if begun {
				used = l.take(d, b[:size])
			}
		}
		b = b[used:]
	}
	d.pending = append(d.pending[:0], b...)
	frames, d.out = d.out, nil
	return frames
}

// fail counts a bad frame, and gives up the message that it may be part of.
func (d *decoder) fail(err error) {
	d.segments, d.blocks = assembly{}, assembly{}
	d.out = append(d.out, frame.Frame{Err: err})
}

// hdlcHeader returns the size of the flag, format, two addresses, control byte and their checksum.
func hdlcHeader(b []byte) int {
	at := 3
	for range 2 {
		for start := at; at < len(b) && b[at]&1 == 0 && at-start < 3; {
			at++
		}
		at++
	}
	return at + 3
}

func measureHDLC(b []byte) (size int, begun bool) {
	if len(b) > 1 && b[1]&0xf0 != 0xa0 {
		return 0, false
	}
	header := hdlcHeader(b)
	if header > len(b) {
		return header, false
	}
	// The closing flag is left alone, since it may open the next frame.
	size = 1 + int(binary.BigEndian.Uint16(b[1:])&0x7ff)
	if size < header+2 || !frame.X25.Ends(b[1:header]) {
		return 0, false
	}
	return size, true
}

func (d *decoder) takeHDLC(b []byte) int {
	d.framed = true
	if !frame.X25.Ends(b[1:]) {
		d.fail(errChecksum)
		return 1
	}
	const segmented = 0x08
	info := b[hdlcHeader(b) : len(b)-2]
	body, first := bytes.CutPrefix(info, []byte("\xe6\xe7\x00"))
	if !first {
		body, first = bytes.CutPrefix(info, []byte("\xe6\xe6\x00"))
	}
	// Segments have no numbers, and only the first block of a transfer has the prefix.
	number := d.segments.next
	if first || !d.segments.open() && len(body) > 0 && startsMessage(body[0]) {
		number = 0
	} else if !d.segments.open() {
		return len(b)
	}
	if message, whole := d.join(&d.segments, number, body, b[1]&segmented == 0); whole {
		d.message(message, number > 0)
	}
	return len(b)
}

func startsMessage(first byte) bool {
	return first == notification || first == ciphered || first == blockTransfer
}

// mbusHeader is the start, the length twice, the start again, control, address, segment, and two access points.
const mbusHeader = 9

func measureMBus(b []byte) (size int, begun bool) {
	const sendUserData, frameCount, lastControlInfo = 0x53, 0x20, 0x1f
	if len(b) < mbusHeader {
		return mbusHeader, false
	}
	if b[1] != b[2] || b[3] != mbusStart || b[4]&^frameCount != sendUserData || b[6] > lastControlInfo {
		return 0, false
	}
	size = 4 + int(b[1]) + 2
	if size < mbusHeader+2 {
		size += 256 // Sagemcom lets the length overflow
	}
	return size, true
}

func (d *decoder) takeMBus(b []byte) int {
	var sum byte
	for _, c := range b[4 : len(b)-2] {
		sum += c
	}
	d.framed = true
	if sum != b[len(b)-2] || b[len(b)-1] != mbusStop {
		d.fail(errChecksum)
		return 1
	}
	const final = 0x10
	number := int(b[6] &^ final)
	if message, whole := d.join(&d.segments, number, b[mbusHeader:len(b)-2], b[6]&final != 0); whole {
		d.message(message, number > 0)
	}
	return len(b)
}

func measureBare(b []byte) (size int, begun bool) {
	const longestHeader = 2 + titleBytes + 3 + 1
	if len(b) > 1 && b[1] != titleBytes {
		return 0, false
	}
	if len(b) < longestHeader {
		return longestHeader, false
	}
	length, rest, ok := cutLength(b[2+titleBytes:])
	if !ok || length > maxMessageBytes || length < 5 || !isSecurityControl(rest[0]) {
		return 0, false
	}
	return len(b) - len(rest) + length, true
}

func (d *decoder) takeBare(b []byte) int {
	if !d.decipher(b, false) {
		return 1
	}
	return len(b)
}

// An assembly is a message that comes in numbered parts.
type assembly struct {
	bytes []byte
	next  int
}

func (a *assembly) open() bool { return a.next > 0 }

// join adds a part, numbered from 0. Parts whose start was not heard are passed over.
func (d *decoder) join(a *assembly, number int, part []byte, last bool) (message []byte, whole bool) {
	if a.open() && (number != a.next || len(a.bytes)+len(part) > maxMessageBytes) {
		d.fail(errLostPart)
	}
	if number != a.next {
		return nil, false
	}
	a.bytes, a.next = append(a.bytes, part...), a.next+1
	if !last {
		return nil, false
	}
	message, *a = a.bytes, assembly{}
	return message, true
}

// message reads what the link layer has checked. It is joined if it came in parts.
func (d *decoder) message(b []byte, joined bool) {
	const blockHeader, lastBlock = 6, 0x80
	if len(b) > blockHeader && b[0] == blockTransfer {
		length, part, ok := cutLength(b[blockHeader:])
		if !ok || length > len(part) {
			d.fail(errMalformed)
			return
		}
		number := int(binary.BigEndian.Uint16(b[2:])) - 1
		if b, ok = d.join(&d.blocks, number, part[:length], b[1]&lastBlock != 0); !ok {
			return
		}
	}
	if len(b) > 0 && b[0] == ciphered {
		d.decipher(b, true)
	} else if n, err := parseNotification(b, joined); err != nil {
		d.fail(err)
	} else {
		d.out = append(d.out, d.names.take(interpret(n, d.site))...)
	}
}
