package stripe

import (
	"bytes"
	"testing"
)

// Dealing byte by byte, as docs/formats.md words it, is the naive twin.
func TestLayoutAgainstDealing(t *testing.T) {
	for _, l := range []Layout{{1, 64}, {3, 64}, {6, 4096}, {2, MaxUnit}} {
		lengths, unit := make([]uint64, l.Symbols), uint64(l.Unit)
		share := Share{l, make([]bool, l.Symbols)}
		share.Held[l.Symbols-1] = true
		var offset uint64
		for lengths[0] < 20*MaxUnit {
			if lengths[0] == 16*unit && unit < MaxUnit {
				unit *= 2
			}
			for symbol := range lengths {
				for _, into := range []uint64{0, 1, unit - 1} {
					at, position := offset+into, lengths[symbol]+into
					if l.Offset(symbol, position) != at || l.Length(at, symbol) != position {
						t.Fatalf("%v: offset %d is not position %d of symbol %d", l, at, position, symbol)
					}
					for p := range l.Pieces(at, at+2*unit) {
						if p != (Piece{symbol, at, position, unit - into}) {
							t.Fatalf("%v: the piece at %d is %v", l, at, p)
						}
						break
					}
				}
				last := l.Symbols - 1
				if share.Size(offset) != lengths[last] || share.Next(offset) != offset+uint64(last-symbol)*unit {
					t.Fatalf("%v: the share at %d", l, offset)
				}
				offset, lengths[symbol] = offset+unit, lengths[symbol]+unit
			}
		}
	}
}

func FuzzFrameHeader(f *testing.F) {
	f.Add(Frame(make([]byte, 300)))
	f.Add([]byte{frameTag, 0x80, 0})
	f.Fuzz(func(t *testing.T, b []byte) {
		if header, size, ok := FrameHeader(b); ok && !bytes.Equal(Frame(make([]byte, size))[:header], b[:header]) {
			t.Fatalf("%x is not how a frame of %d bytes starts", b[:header], size)
		}
	})
}
