package span

import (
	"math/rand/v2"
	"slices"
	"testing"

	"meshnode/internal/codec"
)

// The naive twin of Ranges below 64 is a bit mask.
func fromMask(mask uint64) (r Ranges) {
	for i := range uint64(64) {
		if mask>>i&1 == 0 {
			continue
		}
		if n := len(r); n > 0 && r[n-1].To == i {
			r[n-1].To++
		} else {
			r = append(r, Range{i, i + 1})
		}
	}
	return r
}

func TestRangesAgainstBitMasks(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 5000 {
		x, y := rng.Uint64()&rng.Uint64()<<rng.IntN(64), rng.Uint64()|rng.Uint64()>>rng.IntN(64)
		a, b := fromMask(x), fromMask(y)
		for name, c := range map[string]struct {
			got  Ranges
			want uint64
		}{"union": {a.Union(b), x | y}, "minus": {a.Minus(b), x &^ y}, "intersect": {a.Intersect(b), x & y}, "a": {a, x}, "b": {b, y}} {
			if !slices.Equal(c.got, fromMask(c.want)) {
				t.Fatalf("%s of %v and %v is %v", name, fromMask(x), fromMask(y), c.got)
			}
		}
		from, size := rng.Uint64N(60), 1+rng.Uint64N(4)
		r, mask := Range{from, from + size}, uint64(1<<size-1)<<from
		if b.Covers(r) != (y&mask == mask) {
			t.Fatalf("%v against %v", b, r)
		}
	}
}

func FuzzSet(f *testing.F) {
	set := SetOf(Span{Series{Run: 1}, Range{3, 9}}, Span{Series{Run: 1}, Range{20, 21}}, Span{Series{Run: 2}, Range{0, 5}})
	f.Add(codec.Append(nil, &set))
	f.Fuzz(func(t *testing.T, b []byte) {
		var s Set
		if codec.Decode(b, &s) != nil {
			return
		}
		again := SetOf(s.Spans()...)
		if got := codec.Append(nil, &again); !slices.Equal(got, b) {
			t.Fatalf("%x came back as %x", b, got)
		}
	})
}
