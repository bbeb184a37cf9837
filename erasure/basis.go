package erasure

import (
	"slices"

	"github.com/klauspost/reedsolomon"
)

// A vector is a sum of equations: what it has of each unknown, and how much of
// each equation went into it. Entries past the end of either are zero, so that
// unknowns and equations can be numbered as they are met.
type vector struct{ unknowns, equations []byte }

func (v *vector) clear() { v.unknowns, v.equations = v.unknowns[:0], v.equations[:0] }

// lead returns the first unknown that v has, or -1.
func (v *vector) lead() int {
	return slices.IndexFunc(v.unknowns, func(b byte) bool { return b != 0 })
}

func (v *vector) addUnknown(unknown int, coefficient byte) {
	v.unknowns = padded(v.unknowns, unknown+1)
	v.unknowns[unknown] ^= coefficient
}

// eliminate takes p's leading unknown out of v, and returns the work done.
func (v *vector) eliminate(p *pivot) int {
	if p.at >= len(v.unknowns) || v.unknowns[p.at] == 0 {
		return 1
	}
	factor := Mul(v.unknowns[p.at], p.inverse)
	v.unknowns, v.equations = padded(v.unknowns, len(p.unknowns)), padded(v.equations, len(p.equations))
	Fold(v.unknowns, p.unknowns, factor)
	Fold(v.equations, p.equations, factor)
	return 4 + (len(p.unknowns)+len(p.equations))/8
}

func padded(b []byte, size int) []byte {
	for len(b) < size {
		b = append(b, 0)
	}
	return b
}

type pivot struct {
	vector
	at      int  // the leading unknown, which no later pivot has
	inverse byte // of its coefficient
}

// A basis is Gaussian elimination, an equation at a time. It keeps its buffers
// from one use to the next.
type basis struct {
	pivots []pivot
	names  []int // the caller's numbers for the equations that were kept
	work   int
}

func (b *basis) clear() { b.pivots, b.names, b.work = b.pivots[:0], b.names[:0], 0 }

// next returns an empty vector, for the caller to fill before it calls add.
func (b *basis) next() *vector {
	b.pivots = slices.Grow(b.pivots, 1)
	v := &b.pivots[:len(b.pivots)+1][len(b.pivots)].vector
	v.clear()
	return v
}

// add keeps the vector from next, unless it follows from those before: then it
// returns nil.
func (b *basis) add(name int) *pivot {
	n := len(b.pivots)
	p := &b.pivots[:n+1][n]
	b.reduce(&p.vector)
	p.at = p.lead()
	if p.at < 0 {
		return nil
	}
	p.inverse = reedsolomon.Inv(p.unknowns[p.at])
	p.equations = append(padded(p.equations, n), 1)
	b.pivots, b.names = b.pivots[:n+1], append(b.names, name)
	return p
}

func (b *basis) reduce(v *vector) {
	for i := range b.pivots {
		b.work += v.eliminate(&b.pivots[i])
	}
}
