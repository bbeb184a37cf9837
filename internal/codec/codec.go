// Package codec is the binary encoding of records and messages. A type
// describes its fields once, and that description both writes and strictly
// reads it, so the two cannot drift apart.
package codec

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"
	"unicode/utf8"
)

// MaxOffset bounds every offset and sequence number, so sums cannot overflow.
const MaxOffset = 1 << 48

// A Value describes its fields to a Coder.
type Value interface{ Code(c *Coder) }

// A Coder either writes the fields it is shown or fills them in.
type Coder struct {
	buf      []byte
	decoding bool
	err      error
}

// Append adds the encoding of v to dst.
func Append(dst []byte, v Value) []byte {
	c := coders.Get().(*Coder)
	v.Code(c)
	dst = append(dst, c.buf...)
	if cap(c.buf) <= maxScratch {
		c.buf = c.buf[:0]
		coders.Put(c)
	}
	return dst
}

// coders keep their buffers, so that an encoding is allocated once, at its size.
var coders = sync.Pool{New: func() any { return new(Coder) }}

const maxScratch = 2 << 20

// Decode fills v from the whole of b. Byte fields of v point into b.
func Decode(b []byte, v Value) error {
	c := Coder{buf: b, decoding: true}
	v.Code(&c)
	if c.err == nil && len(c.buf) > 0 {
		return fmt.Errorf("%d stray bytes at the end", len(c.buf))
	}
	return c.err
}

// Decoding reports whether fields are being filled in.
func (c *Coder) Decoding() bool { return c.decoding }

// More reports whether a decoding has bytes left, for fields that an earlier version did not write.
func (c *Coder) More() bool { return len(c.buf) > 0 }

// Require fails a decoding unless ok.
func (c *Coder) Require(ok bool, otherwise string) {
	if !ok && c.decoding && c.err == nil {
		c.err, c.buf = errors.New(otherwise), nil
	}
}

func (c *Coder) take(n int) []byte {
	c.Require(n <= len(c.buf), "cut short")
	if c.err != nil {
		return nil
	}
	b := c.buf[:n:n]
	c.buf = c.buf[n:]
	return b
}

// Offset codes a number up to MaxOffset.
func (c *Coder) Offset(v *uint64) {
	if !c.decoding {
		c.buf = binary.AppendUvarint(c.buf, *v)
		return
	}
	x, n := binary.Uvarint(c.buf)
	c.Require(n == 1 || n > 1 && c.buf[n-1] != 0, "bad number")
	c.Require(x <= MaxOffset, "number too large")
	if c.err == nil {
		*v, c.buf = x, c.buf[n:]
	}
}

// Int codes a number from 0 to limit.
func (c *Coder) Int(v *int, limit int) {
	x := uint64(*v)
	c.Offset(&x)
	c.Require(x <= uint64(limit), "number over its limit")
	if c.decoding && c.err == nil {
		*v = int(x)
	}
}

// Byte codes one byte.
func (c *Coder) Byte(v *byte) {
	b := [1]byte{*v}
	c.Fixed(b[:])
	if c.decoding {
		*v = b[0]
	}
}

// Word codes eight bytes, for hashes and random numbers.
func (c *Coder) Word(v *uint64) {
	var b [8]byte
	binary.BigEndian.PutUint64(b[:], *v)
	c.Fixed(b[:])
	if c.decoding {
		*v = binary.BigEndian.Uint64(b[:])
	}
}

// Bool codes a flag.
func (c *Coder) Bool(v *bool) {
	x := 0
	if *v {
		x = 1
	}
	c.Int(&x, 1)
	if c.decoding {
		*v = x == 1
	}
}

// Fixed codes bytes of a known length.
func (c *Coder) Fixed(v []byte) {
	if c.decoding {
		copy(v, c.take(len(v)))
	} else {
		c.buf = append(c.buf, v...)
	}
}

// Bytes codes up to limit bytes.
func (c *Coder) Bytes(v *[]byte, limit int) {
	n := len(*v)
	c.Int(&n, limit)
	if c.decoding {
		*v = c.take(n)
	} else {
		c.buf = append(c.buf, *v...)
	}
}

// String codes up to limit bytes of UTF-8.
func (c *Coder) String(v *string, limit int) {
	b := []byte(*v)
	c.Bytes(&b, limit)
	if c.decoding {
		c.Require(utf8.Valid(b), "text is not UTF-8")
		*v = string(b)
	}
}

// List codes up to limit items. It allocates as items arrive, not on the word
// of the count.
func List[T any](c *Coder, v *[]T, limit int, item func(*T, *Coder)) {
	n := len(*v)
	c.Int(&n, limit)
	if c.decoding && c.err == nil && n > 0 {
		*v = slices.Grow(*v, min(n, 16))
	}
	for i := 0; i < n && c.err == nil; i++ {
		if c.decoding {
			*v = append(*v, *new(T))
		}
		item(&(*v)[i], c)
	}
}

// Duration codes a duration in whole milliseconds.
func (c *Coder) Duration(v *time.Duration) {
	ms := uint64(v.Milliseconds())
	c.Offset(&ms)
	if c.decoding {
		*v = time.Duration(min(ms, math.MaxInt64/uint64(time.Millisecond))) * time.Millisecond
	}
}

// SkipRest passes over whatever follows, for a value that later versions may extend.
func (c *Coder) SkipRest() {
	if c.decoding {
		c.buf = nil
	}
}
