package dlms

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"strconv"

	"meshnode/internal/input/obis"
)

// The types of A-XDR data that are told apart (IEC 62056-6-2, 4.1.5).
const (
	null          = 0
	array         = 1
	structure     = 2
	boolean       = 3
	bitString     = 4
	octetString   = 9
	visibleString = 10
	utf8String    = 12
	integer8      = 15
	enumeration   = 22
	float32Type   = 23
	float64Type   = 24
	dateTime      = 25
)

const maxDepth = 8

// fixed describes the types of one size.
var fixed = map[byte]struct {
	size            int
	integer, signed bool
}{
	null: {}, boolean: {size: 1}, 13: {size: 1}, float32Type: {size: 4}, float64Type: {size: 8},
	dateTime: {size: 12}, 26: {size: 5}, 27: {size: 4},
	integer8: {1, true, true}, 16: {2, true, true}, 5: {4, true, true}, 20: {8, true, true},
	17: {1, true, false}, 18: {2, true, false}, 6: {4, true, false}, 21: {8, true, false}, enumeration: {1, true, false},
}

var errMalformed = errors.New("the frame's checksum is right, but it is not sound DLMS")

// A datum is a value, or a collection of them.
type datum struct {
	kind  byte
	bytes []byte
	items []datum
}

func (d datum) isCollection() bool { return d.kind == array || d.kind == structure }

// number returns d in decimal, or "" if it is no number.
func (d datum) number() string {
	var f float64
	switch t := fixed[d.kind]; {
	case t.integer:
		return obis.Integer(d.bytes, t.signed)
	case d.kind == float32Type:
		f = float64(math.Float32frombits(binary.BigEndian.Uint32(d.bytes)))
	case d.kind == float64Type:
		f = math.Float64frombits(binary.BigEndian.Uint64(d.bytes))
	default:
		return ""
	}
	if math.IsNaN(f) || math.IsInf(f, 0) {
		return ""
	}
	return strconv.FormatFloat(f, 'f', -1, 8*len(d.bytes))
}

// code returns the OBIS code that d is, or "". An electricity meter's channel 1 is the meter itself.
func (d datum) code() string {
	if d.kind != octetString || len(d.bytes) != 6 || obis.Printable(string(d.bytes)) {
		return ""
	}
	b := [6]byte(d.bytes)
	if b[1] == 1 && (b[0] == 1 || b[0] == 0 && b[2] == 1) {
		b[1] = 0
	}
	return obis.Code(b)
}

// A scale is a power of ten and a unit.
type scale struct {
	scaler int8
	unit   string
}

func (d datum) scale() (scale, bool) {
	if d.kind != structure || len(d.items) != 2 || d.items[0].kind != integer8 || d.items[1].kind != enumeration {
		return scale{}, false
	}
	return scale{int8(d.items[0].bytes[0]), obis.NumberedUnit(d.items[1].bytes[0])}, true
}

func cutLength(b []byte) (length int, rest []byte, ok bool) {
	switch {
	case len(b) > 0 && b[0] < 0x80:
		return int(b[0]), b[1:], true
	case len(b) > 1 && b[0] == 0x81:
		return int(b[1]), b[2:], true
	case len(b) > 2 && b[0] == 0x82:
		return int(binary.BigEndian.Uint16(b[1:])), b[3:], true
	}
	return 0, nil, false
}

// A parser bears with collections whose count is wrong, as some meters' are, unless it is exact.
type parser struct {
	rest  []byte
	exact bool
}

func (p *parser) datum(depth int) (d datum, ok bool) {
	if len(p.rest) == 0 || depth > maxDepth {
		return d, false
	}
	d.kind, p.rest = p.rest[0], p.rest[1:]
	t, ok := fixed[d.kind]
	size := t.size
	switch d.kind {
	case array, structure, octetString, visibleString, utf8String, bitString:
		size, p.rest, ok = cutLength(p.rest)
	}
	if d.kind == bitString {
		size = (size + 7) / 8
	}
	if !d.isCollection() {
		if !ok || size > len(p.rest) {
			return d, false
		}
		d.bytes, p.rest = p.rest[:size], p.rest[size:]
		return d, true
	}
	for ok && len(d.items) < size && (len(p.rest) > 0 || p.exact) {
		var item datum
		item, ok = p.datum(depth + 1)
		d.items = append(d.items, item)
	}
	return d, ok
}

// A notice is a data-notification.
type notice struct {
	time  []byte // empty if it has none
	items []datum
}

// LooksBare reports whether a plain data-notification starts b, or one with a time is anywhere in it.
func LooksBare(b []byte) bool {
	const header, timeBytes = 5, 12
	for at := 0; at+header+timeBytes+4 < len(b); at++ {
		if b[at] != notification {
			continue
		}
		rest := bytes.TrimPrefix(b[at+header:], []byte{octetString})
		year := binary.BigEndian.Uint16(rest[1:])
		dated := rest[0] == timeBytes && year >= 2000 && year < 2200
		undated := rest[0] == 0 && at == 0
		if (dated || undated) && (datum{kind: rest[1+rest[0]]}).isCollection() {
			return true
		}
	}
	return false
}

func parseNotification(b []byte, exact bool) (n notice, err error) {
	const header = 5 // the tag and the invoke id
	if len(b) <= header+1 {
		return n, errMalformed
	}
	if b[0] != notification {
		return n, fmt.Errorf("the frame holds DLMS message 0x%02X, which is not a push of data", b[0])
	}
	// Kaifa and Kamstrup put a type before the time, where the standard has none.
	b = b[header:]
	if b[0] == octetString {
		b = b[1:]
	}
	if b[0] != 0 && b[0] != 12 || len(b) <= 1+int(b[0]) {
		return n, errMalformed
	}
	n.time = b[1 : 1+b[0]]
	for p := (parser{b[1+b[0]:], exact}); len(p.rest) > 0; {
		d, ok := p.datum(0)
		switch {
		case !ok, n.items == nil && !d.isCollection() && len(p.rest) > 0:
			return n, errMalformed
		case n.items == nil && d.isCollection():
			n.items = d.items
		default:
			n.items = append(n.items, d)
		}
	}
	return n, nil
}
