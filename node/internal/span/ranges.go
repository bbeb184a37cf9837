// Package span keeps sets of numbers as ranges: bytes of a stream, and
// readings of a run. A year of segments is then a handful of ranges.
package span

import (
	"cmp"
	"slices"

	"meshnode/internal/codec"
)

// A Range is the numbers from From up to, but without, To.
type Range struct{ From, To uint64 }

// Size is how many numbers the range holds.
func (r Range) Size() uint64 { return r.To - r.From }

// Code describes the range to a coder.
func (r *Range) Code(c *codec.Coder) {
	size := r.Size()
	c.Offset(&r.From)
	c.Offset(&size)
	if c.Decoding() {
		r.To = r.From + size
		c.Require(r.To <= codec.MaxOffset, "range too large")
	}
}

// Ranges are in order, not empty, and do not touch. No operation changes its
// operands, so a value may be shared freely.
type Ranges []Range

// Of returns the one range, or none if it is empty.
func Of(from, to uint64) Ranges {
	if from >= to {
		return nil
	}
	return Ranges{{from, to}}
}

// Union returns the numbers in a or b.
func (a Ranges) Union(b Ranges) Ranges {
	if len(a) == 0 {
		return b
	}
	if len(b) == 0 || slices.Equal(a, b) {
		return a
	}
	all := slices.Concat(a, b)
	slices.SortFunc(all, func(x, y Range) int { return cmp.Compare(x.From, y.From) })
	out := all[:1]
	for _, r := range all[1:] {
		if last := &out[len(out)-1]; r.From <= last.To {
			last.To = max(last.To, r.To)
		} else {
			out = append(out, r)
		}
	}
	return out
}

// Minus returns the numbers in a and not in b.
func (a Ranges) Minus(b Ranges) Ranges {
	if len(a) == 0 || len(b) == 0 || b[0].From >= a[len(a)-1].To || b[len(b)-1].To <= a[0].From {
		return a
	}
	var out Ranges
	for _, r := range a {
		for len(b) > 0 && b[0].To <= r.From {
			b = b[1:]
		}
		for _, cut := range b {
			if cut.From >= r.To {
				break
			}
			if cut.From > r.From {
				out = append(out, Range{r.From, cut.From})
			}
			r.From = cut.To
		}
		if r.From < r.To {
			out = append(out, r)
		}
	}
	return out
}

// Intersect returns the numbers in both.
func (a Ranges) Intersect(b Ranges) Ranges { return a.Minus(a.Minus(b)) }

// Covers reports whether all of r is in a.
func (a Ranges) Covers(r Range) bool {
	for len(a) > 1 {
		if half := len(a) / 2; a[half].From <= r.From {
			a = a[half:]
		} else {
			a = a[:half]
		}
	}
	return r.From >= r.To || len(a) == 1 && a[0].From <= r.From && r.To <= a[0].To
}

// Has reports whether n is in a.
func (a Ranges) Has(n uint64) bool { return a.Covers(Range{n, n + 1}) }

// Size is how many numbers a holds.
func (a Ranges) Size() (n uint64) {
	for _, r := range a {
		n += r.Size()
	}
	return n
}

// Code describes the ranges to a coder.
func (a *Ranges) Code(c *codec.Coder) {
	codec.List(c, (*[]Range)(a), 1<<16, (*Range).Code)
	for i, r := range *a {
		c.Require(r.From < r.To && (i == 0 || (*a)[i-1].To < r.From), "ranges out of order")
	}
}
