package topology

import (
	"slices"

	"meshnode/erasure"
)

func gcd(a, b int) int {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}

// fitArray returns the paper's array code, if the hubs can be so numbered that
// it needs no missing link. Columns that agree modulo n/g need none, so the
// groups that missing links join must pack into n/g classes of g hubs.
func (t *task) fitArray() *erasure.Code {
	g := gcd(t.size(), t.r)
	classes := t.size() / g
	if len(t.neighbours[t.leastLinked()]) < t.size()-g {
		return nil
	}
	p := packer{size: g, bySize: make([][][]int, g+1), left: make([]byte, g+1), failed: map[string]bool{}}
	for _, group := range t.groups(true) {
		if len(group) > g {
			return nil
		}
		p.bySize[len(group)] = append(p.bySize[len(group)], group)
	}
	code, err := erasure.Array(t.size(), t.r)
	if err != nil {
		return nil
	}
	for size := 2; size <= g; size++ {
		p.left[size] = byte(len(p.bySize[size]))
	}
	if !p.fill(0, g, len(p.bySize[1])) {
		return nil
	}
	hubOf, at := make([]int, t.size()), 0
	for _, size := range p.order {
		for _, hub := range p.bySize[size][0] {
			hubOf[at%g*classes+at/g] = hub
			at++
		}
		p.bySize[size] = p.bySize[size][1:]
	}
	renumbered := &erasure.Code{Tolerate: t.r, Hubs: make([]erasure.Column, t.size())}
	transplant(renumbered, code, hubOf)
	return renumbered
}

// A packer fills classes exactly, one after another, with groups of hubs.
type packer struct {
	size   int
	bySize [][][]int
	left   []byte          // by size, from 2: groups not yet packed
	order  []int           // sizes, as packed
	failed map[string]bool // values of left, at the start of a class, that led nowhere
}

// fill packs groups of at most largest hubs into the room left in a class, and
// then the rest. Lone hubs fit anywhere, so they only top up.
func (p *packer) fill(room, largest, lone int) bool {
	if room == 0 {
		return p.open(lone)
	}
	for size := min(room, largest); size >= 2; size-- {
		if p.left[size] > 0 && p.take(size, room, lone) {
			return true
		}
	}
	if room > lone || slices.ContainsFunc(p.left[:room+1], func(n byte) bool { return n > 0 }) {
		return false // if a group would still fit, it may as well go here
	}
	packed := len(p.order)
	p.order = append(p.order, slices.Repeat([]int{1}, room)...)
	if p.open(lone - room) {
		return true
	}
	p.order = p.order[:packed]
	return false
}

// open starts a class with the largest group, which has to go somewhere.
func (p *packer) open(lone int) bool {
	size := p.size
	for size >= 2 && p.left[size] == 0 {
		size--
	}
	if size < 2 {
		p.order = append(p.order, slices.Repeat([]int{1}, lone)...)
		return true
	}
	state := string(p.left) + string(rune(lone))
	if p.failed[state] {
		return false
	}
	p.failed[state] = true
	return p.take(size, p.size, lone)
}

func (p *packer) take(size, room, lone int) bool {
	p.left[size]--
	p.order = append(p.order, size)
	if p.fill(room-size, size, lone) {
		return true
	}
	p.left[size]++
	p.order = p.order[:len(p.order)-1]
	return false
}

// transplant moves a code's columns into another code, where hub i is hubOf[i].
func transplant(to, from *erasure.Code, hubOf []int) {
	for hub, column := range from.Hubs {
		for _, terms := range column.Parity {
			for i := range terms {
				terms[i].Hub = hubOf[terms[i].Hub]
			}
		}
		to.Hubs[hubOf[hub]] = column
	}
}
