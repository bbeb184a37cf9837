package topology

import "math/bits"

// random is SplitMix64. The planners use it, and whole numbers only, so that
// the same graph gives the same code on every machine and with every compiler.
type random uint64

func (r *random) next() uint64 {
	*r += 0x9e3779b97f4a7c15
	z := uint64(*r)
	z = (z ^ z>>30) * 0xbf58476d1ce4e5b9
	z = (z ^ z>>27) * 0x94d049bb133111eb
	return z ^ z>>31
}

// below returns one of 0 to n-1.
func (r *random) below(n int) int { return int(r.next() >> 32 * uint64(n) >> 32) }

func (r *random) coefficient() byte { return byte(1 + r.below(255)) }

// slack is how much worse a move may be and still be kept, when annealing: each
// further heat is half as likely as the last.
func (r *random) slack(heat int64) int64 {
	x := r.next()
	return heat*int64(bits.LeadingZeros64(x)) + heat*int64(x&0xff)>>8
}

func shuffle[T any](r *random, list []T) {
	for i := len(list) - 1; i > 0; i-- {
		j := r.below(i + 1)
		list[i], list[j] = list[j], list[i]
	}
}
