package columns

import (
	"math/bits"
	"slices"
)

// block is how many integers share a way of coding: few enough to follow a
// household from night to day.
const block = 32

// maxOrder is the largest k of a block's code.
const maxOrder = 63

// ints writes a column of at least one integer. Its arithmetic wraps, so any will do.
func (w *writer) ints(column []int64) {
	w.int(column[0])
	if len(column) == 1 {
		return
	}
	varies := slices.ContainsFunc(column, func(v int64) bool { return v != column[0] })
	w.flag(varies)
	if !varies {
		return
	}
	step := usualStep(column)
	w.int(step)
	previous, order := column[0], 0
	for part := range slices.Chunk(column[1:], block) {
		var misses [block]uint64
		var missSizes, plainSizes sizes
		for i, v := range part {
			misses[i] = zigzag(v - previous - step)
			missSizes.add(misses[i])
			plainSizes.add(uint64(v))
			previous = v
		}
		w.flag(missSizes.largest > 0)
		if missSizes.largest == 0 {
			continue
		}
		k, cost := missSizes.bestOrder()
		plainK, plainCost := plainSizes.bestOrder()
		plain := plainCost < cost
		if plain {
			k = plainK
		}
		w.flag(plain)
		w.int(int64(k - order))
		order = k
		for i, v := range part {
			if plain {
				misses[i] = uint64(v)
			}
			w.code(misses[i], uint(k))
		}
	}
}

// ints fills column.
func (r *reader) ints(column []int64) {
	previous := r.int()
	if len(column) == 1 || !r.flag() {
		for i := range column {
			column[i] = previous
		}
		return
	}
	column[0] = previous
	step, order := r.int(), 0
	for part := range slices.Chunk(column[1:], block) {
		coded, plain := r.flag(), false
		if coded {
			plain = r.flag()
			order = r.within("a block's order", int64(order)+r.int(), maxOrder)
		}
		for i := range part {
			switch {
			case plain:
				previous = int64(r.code(uint(order)))
			case coded:
				previous += step + unzigzag(r.code(uint(order)))
			default:
				previous += step
			}
			part[i] = previous
		}
	}
}

// usualStep returns the difference that most neighbours have, or else zero.
func usualStep(column []int64) int64 {
	var step int64
	lead := 0 // Boyer and Moore's majority vote
	for i, v := range column[1:] {
		switch d := v - column[i]; {
		case d == step:
			lead++
		case lead == 0:
			step, lead = d, 1
		default:
			lead--
		}
	}
	votes := 0
	for i, v := range column[1:] {
		if v-column[i] == step {
			votes++
		}
	}
	if 2*votes < len(column) {
		return 0
	}
	return step
}

// sizes counts a block's numbers by their length in bits.
type sizes struct {
	of                    [65]uint8
	count, total, largest int
}

func (s *sizes) add(v uint64) {
	size := bits.Len64(v)
	s.of[size]++
	s.count++
	s.total += size
	s.largest = max(s.largest, size)
}

// bestOrder returns the k with which writer.code takes fewest bits, and how many.
func (s *sizes) bestOrder() (order, cost int) {
	fit, restTotal := 0, s.total
	for k := 0; k <= min(s.largest, maxOrder); k++ {
		fit += int(s.of[k])
		restTotal -= k * int(s.of[k])
		if c := fit*(k+1) + 2*restTotal - k*(s.count-fit); k == 0 || c < cost {
			order, cost = k, c
		}
	}
	return order, cost
}
