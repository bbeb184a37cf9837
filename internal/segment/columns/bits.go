package columns

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
)

// A writer packs bits into bytes, the least significant first.
type writer struct {
	out     []byte
	pending uint64
	held    uint // bits in pending, under 32 between calls
}

// bits writes the low n bits of v.
func (w *writer) bits(v uint64, n uint) {
	if n > 32 {
		w.bits(v, 32)
		v, n = v>>32, n-32
	}
	w.pending |= v & (1<<n - 1) << w.held
	w.held += n
	if w.held >= 32 {
		w.out = binary.LittleEndian.AppendUint32(w.out, uint32(w.pending))
		w.pending >>= 32
		w.held -= 32
	}
}

func (w *writer) flag(set bool) {
	if set {
		w.bits(1, 1)
	} else {
		w.bits(0, 1)
	}
}

// code writes v in k+1 bits if it fits in k, and in two more for each further bit.
func (w *writer) code(v uint64, k uint) {
	size := uint(bits.Len64(v))
	if size <= k {
		w.bits(v<<1|1, k+1)
		return
	}
	w.bits(0, size-k)
	w.bits(v<<1|1, size) // the top bit of v goes without saying
}

// uint writes a number of unknown size: zero takes one bit.
func (w *writer) uint(v uint64) {
	size := uint(bits.Len64(v))
	w.code(uint64(size), 0)
	if size > 1 {
		w.bits(v, size-1)
	}
}

func (w *writer) count(n int) { w.uint(uint64(n)) }
func (w *writer) int(v int64) { w.uint(zigzag(v)) }

func (w *writer) finish() []byte {
	return binary.LittleEndian.AppendUint32(w.out, uint32(w.pending))[:len(w.out)+int(w.held+7)/8]
}

func zigzag(v int64) uint64   { return uint64(v<<1 ^ v>>63) }
func unzigzag(u uint64) int64 { return int64(u>>1) ^ -int64(u&1) }

var errShort = errors.New("the columns are cut short")

// A reader undoes a writer. It keeps its first error, and gives zeros from then on.
type reader struct {
	in  []byte
	at  uint // in bits
	err error
}

func (r *reader) fail(err error) {
	if r.err == nil {
		r.err = err
	}
	r.in, r.at = nil, 0
}

// peek returns at least the next 57 bits, with zeros past the end.
func (r *reader) peek() uint64 {
	rest := r.in[r.at/8:]
	if len(rest) < 8 {
		var last [8]byte
		copy(last[:], rest)
		rest = last[:]
	}
	return binary.LittleEndian.Uint64(rest) >> (r.at % 8)
}

func (r *reader) bits(n uint) uint64 {
	if n > 56 {
		low := r.bits(32)
		return low | r.bits(n-32)<<32
	}
	if r.at+n > 8*uint(len(r.in)) {
		r.fail(errShort)
		return 0
	}
	v := r.peek() & (1<<n - 1)
	r.at += n
	return v
}

func (r *reader) flag() bool { return r.bits(1) == 1 }

func (r *reader) code(k uint) uint64 {
	word := r.peek()
	zeros := uint(bits.TrailingZeros64(word))
	// Nearly every code lies within the bits at hand.
	if low := k + max(zeros, 1) - 1; zeros+1+low <= 57 && r.at+zeros+1+low <= 8*uint(len(r.in)) {
		r.at += zeros + 1 + low
		return word>>(zeros+1)&(1<<low-1) | uint64(min(zeros, 1))<<low
	}
	if zeros > 56 {
		for zeros = 0; zeros <= 64 && !r.flag(); {
			zeros++
		}
	} else {
		r.bits(zeros + 1)
	}
	if zeros == 0 {
		return r.bits(k)
	}
	return r.sized(uint64(k + zeros))
}

// sized reads a number whose top bit is bit size-1.
func (r *reader) sized(size uint64) uint64 {
	if size > 64 {
		r.fail(errors.New("a number has more than 64 bits"))
	}
	if size == 0 || r.err != nil {
		return 0
	}
	return 1<<(size-1) | r.bits(uint(size-1))
}

func (r *reader) uint() uint64 { return r.sized(r.code(0)) }
func (r *reader) int() int64   { return unzigzag(r.uint()) }

// count reads a number from 0 to most.
func (r *reader) count(what string, most int) int { return r.within(what, int64(r.uint()), most) }

// within returns v if it is from 0 to most.
func (r *reader) within(what string, v int64, most int) int {
	if v < 0 || v > int64(most) {
		r.fail(fmt.Errorf("%s is %d, outside 0 to %d", what, v, most))
		return 0
	}
	return int(v)
}

// finish checks that only the last byte's padding is left.
func (r *reader) finish() error {
	if left := 8*uint(len(r.in)) - r.at; left >= 8 || r.bits(left) != 0 {
		r.fail(errors.New("there are bits after the last column"))
	}
	return r.err
}
