package sml

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"time"

	"meshnode/internal/input/frame"
	"meshnode/internal/input/obis"
	"meshnode/node/reading"
)

// The types of a field.
const (
	octets   = 0
	boolean  = 4
	signed   = 5
	unsigned = 6
	list     = 7
)

const (
	getListResponse = 0x0701
	maxDepth        = 12
)

var errMalformed = errors.New("the frame's CRC is right, but it is not sound SML")

// A field is one element of a message. One that is left out is empty octets.
type field struct {
	kind  byte
	bytes []byte
	items []field
}

// item returns an empty field for one that is not there.
func (f field) item(i int) field {
	if i >= len(f.items) {
		return field{}
	}
	return f.items[i]
}

func (f field) isNumber() bool {
	return (f.kind == signed || f.kind == unsigned) && len(f.bytes) >= 1 && len(f.bytes) <= 8
}

// low32 returns the last four bytes of a number, or zero.
func (f field) low32() (n uint32) {
	for _, c := range f.bytes {
		n = n<<8 | uint32(c)
	}
	return n
}

func parseField(b []byte, depth int) (f field, rest []byte, ok bool) {
	if len(b) == 0 || depth > maxDepth {
		return f, nil, false
	}
	if b[0] == 0 { // the end of a message, or padding
		return f, b[1:], true
	}
	f.kind = b[0] >> 4 & 7
	length, head := int(b[0]&15), 1
	for ; b[head-1]&0x80 != 0; head++ {
		if head == len(b) || head == 4 {
			return f, nil, false
		}
		length = length<<4 | int(b[head]&15)
	}
	if f.kind != list {
		if length < head || length > len(b) {
			return f, nil, false
		}
		f.bytes = b[head:length]
		return f, b[length:], true
	}
	rest = b[head:]
	for range length {
		var item field
		if item, rest, ok = parseField(rest, depth+1); !ok {
			return f, nil, false
		}
		f.items = append(f.items, item)
	}
	return f, rest, true
}

func (d *decoder) messages(b []byte) []frame.Frame {
	var readings []reading.Reading
	for len(b) > 0 {
		message, rest, ok := parseField(b, 0)
		b = rest
		if !ok {
			return []frame.Frame{{Err: errMalformed}}
		}
		if body := message.item(3); body.item(0).low32() == getListResponse {
			readings = append(readings, d.reading(body.item(1)))
		}
	}
	if len(readings) == 0 {
		return []frame.Frame{{Err: errors.New("the frame holds no list of values")}}
	}
	return []frame.Frame{frame.Of(readings...)}
}

func (d *decoder) reading(response field) reading.Reading {
	server := response.item(1).bytes
	id := serverName(server)
	var values obis.Values
	r := reading.Reading{Meter: d.site.Name(id, "sml", &values), Time: d.site.Advance(stamp(response.item(3)))}
	entries := response.item(4).items
	for _, entry := range entries {
		name, unit, scaler, value := entry.item(0).bytes, entry.item(3), entry.item(4), entry.item(5)
		if len(name) != 6 {
			continue
		}
		switch code := obis.Code([6]byte(name)); {
		case value.isNumber():
			number := obis.Integer(value.bytes, value.kind == signed && !mislabelsSign(id, code, value, entries))
			values.AddCoded(code, obis.Scale(number, int8(scaler.low32())), obis.NumberedUnit(byte(unit.low32())))
		case value.kind == boolean:
			values.Add(code, reading.Bool, strconv.FormatBool(value.low32() != 0))
		case len(value.bytes) > 0 && !bytes.Equal(value.bytes, server):
			values.Add(code, reading.Text, obis.Text(value.bytes))
		}
	}
	r.Values = values
	if r.Time.IsZero() {
		r.Time = d.site.Arrival()
	}
	return r
}

// stamp reads a time, which in most meters only counts seconds of operation.
func stamp(t field) frame.Stamp {
	const timestamp, localTimestamp = 2, 3
	var seconds uint32
	switch t.item(0).low32() {
	case timestamp:
		seconds = t.item(1).low32()
	case localTimestamp:
		seconds = t.item(1).item(0).low32()
	default:
		return frame.Stamp{}
	}
	return frame.Stamp{Wall: time.Unix(int64(seconds), 0).UTC(), Mark: frame.UTC}
}

// serverName writes an identifier of DIN 43863-5 as it is printed on the meter, and others in hexadecimal.
func serverName(id []byte) string {
	if len(id) == 10 && (id[0] == 9 || id[0] == 10) && obis.Printable(string(id[2:5])) {
		return fmt.Sprintf("%X%s%02X%08d", id[1], id[2:5], id[5], binary.BigEndian.Uint32(id[6:]))
	}
	return hex.EncodeToString(id[:min(len(id), frame.MaxIDBytes/2)])
}
