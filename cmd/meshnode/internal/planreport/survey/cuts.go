package survey

import "slices"

// cuts is a depth-first walk of the graph, which shows what each hub's loss
// would split it into.
type cuts struct {
	parts  [][]int
	partOf []int
	order  []int   // by hub: when the walk reached it, from 1
	below  []int   // by hub: the size of its subtree
	hangs  [][]int // by hub: the children whose subtrees have no other way out
}

func findCuts(neighbours [][]int) *cuts {
	n := len(neighbours)
	c := &cuts{partOf: make([]int, n), order: make([]int, n), below: make([]int, n), hangs: make([][]int, n)}
	var part []int
	var walk func(hub int) (earliest int)
	walk = func(hub int) int {
		part = append(part, hub)
		c.partOf[hub], c.order[hub], c.below[hub] = len(c.parts), len(part), 1
		earliest := c.order[hub]
		for _, other := range neighbours[hub] {
			if c.order[other] != 0 {
				earliest = min(earliest, c.order[other])
				continue
			}
			reach := walk(other)
			if reach >= c.order[hub] {
				c.hangs[hub] = append(c.hangs[hub], other)
			}
			earliest = min(earliest, reach)
			c.below[hub] += c.below[other]
		}
		return earliest
	}
	for hub := range n {
		if c.order[hub] == 0 {
			part = nil
			walk(hub)
			slices.Sort(part)
			c.parts = append(c.parts, part)
		}
	}
	return c
}

// side names the group that another hub of the same part is in once one is
// lost, and gives its size.
func (c *cuts) side(lost, other int) (name, size int) {
	rest := len(c.parts[c.partOf[lost]]) - 1
	for _, child := range c.hangs[lost] {
		if at := c.order[other] - c.order[child]; at >= 0 && at < c.below[child] {
			return child, c.below[child]
		}
		rest -= c.below[child]
	}
	return lost, rest
}

func (c *cuts) largestSide(lost int) int {
	_, largest := c.side(lost, lost)
	for _, child := range c.hangs[lost] {
		largest = max(largest, c.below[child])
	}
	return largest
}

func (c *cuts) cutsOff(lost int) int {
	return len(c.parts[c.partOf[lost]]) - 1 - c.largestSide(lost)
}
