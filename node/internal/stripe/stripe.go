// Package stripe deals a stream into data symbols.
//
// A small stripe unit costs messages and a large one padding, so the unit
// grows with the stream: it is an eighth of a symbol's length so far, rounded
// down to a power of two, between the first unit and MaxUnit.
package stripe

import (
	"iter"
	"math"
	"math/bits"
)

// Bounds on the stripe unit.
const (
	MinUnit = 64
	MaxUnit = 64 << 10
)

// A Layout maps a stream's offsets to positions in its data symbols.
type Layout struct {
	Symbols int
	Unit    int // the first one; a power of two
}

// row returns where the stripe that holds a symbol's position starts, and its unit.
func (l Layout) row(position uint64) (start, unit uint64) {
	unit = uint64(1) << bits.Len64(position/8) >> 1
	unit = min(max(unit, uint64(l.Unit)), MaxUnit)
	return position / unit * unit, unit
}

// Length is how much of the symbol a stream of that length fills.
func (l Layout) Length(stream uint64, symbol int) uint64 {
	start, unit := l.row(stream / uint64(l.Symbols))
	inRow, before := stream-start*uint64(l.Symbols), uint64(symbol)*unit
	return start + min(max(inRow, before)-before, unit)
}

// Offset is where in the stream a symbol's position lies.
func (l Layout) Offset(symbol int, position uint64) uint64 {
	start, unit := l.row(position)
	return start*uint64(l.Symbols) + uint64(symbol)*unit + position - start
}

// A Piece is bytes that are consecutive both in the stream and in a symbol.
type Piece struct {
	Symbol                 int
	Offset, Position, Size uint64
}

// Pieces cuts a range of the stream, in the stream's order.
func (l Layout) Pieces(from, to uint64) iter.Seq[Piece] {
	return func(yield func(Piece) bool) {
		for at := from; at < to; {
			start, unit := l.row(at / uint64(l.Symbols))
			inRow := at - start*uint64(l.Symbols)
			p := Piece{int(inRow / unit), at, start + inRow%unit, min(unit-inRow%unit, to-at)}
			if !yield(p) {
				return
			}
			at += p.Size
		}
	}
}

// SymbolPieces cuts a range of one symbol.
func (l Layout) SymbolPieces(symbol int, from, to uint64) iter.Seq[Piece] {
	return func(yield func(Piece) bool) {
		for at := from; at < to; {
			start, unit := l.row(at)
			p := Piece{symbol, l.Offset(symbol, at), at, min(start+unit, to) - at}
			if !yield(p) {
				return
			}
			at += p.Size
		}
	}
}

// A Share is the bytes of a stream that go to one holder, in the stream's order.
type Share struct {
	Layout Layout
	Held   []bool // by symbol
}

// Size is how many of the stream's first bytes are in the share.
func (s Share) Size(stream uint64) (n uint64) {
	for symbol, held := range s.Held {
		if held {
			n += s.Layout.Length(stream, symbol)
		}
	}
	return n
}

// Next is the share's first offset at or after from.
func (s Share) Next(from uint64) uint64 {
	next := uint64(math.MaxUint64)
	for symbol, held := range s.Held {
		if held {
			next = min(next, s.Layout.Offset(symbol, s.Layout.Length(from, symbol)))
		}
	}
	return next
}

// Pieces cuts the share's part of a range of the stream.
func (s Share) Pieces(from, to uint64) iter.Seq[Piece] {
	return func(yield func(Piece) bool) {
		for p := range s.Layout.Pieces(from, to) {
			if s.Held[p.Symbol] && !yield(p) {
				return
			}
		}
	}
}
