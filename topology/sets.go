package topology

import "slices"

// A scope is some hubs whose data is planned for together, and the hubs around
// them, which only hold it.
type scope struct {
	*network
	sources  []int
	isSource []bool
	holders  []int // the sources' neighbours
	// near lists, by hub, those whose loss bears on its own: a source and its
	// neighbours, and two sources that share a neighbour.
	near [][]int32
}

func (n *network) newScope(sources []int) *scope {
	s := &scope{network: n, sources: sources, isSource: make([]bool, n.size())}
	holds := make([]bool, n.size())
	for _, hub := range sources {
		s.isSource[hub] = true
		for _, holder := range n.neighbours[hub] {
			holds[holder] = true
		}
	}
	for hub := range holds {
		if holds[hub] {
			s.holders = append(s.holders, hub)
		}
	}
	return s
}

// findNear fills in near, unless that would list more hubs than the limit.
func (s *scope) findNear(limit int) bool {
	s.near = make([][]int32, s.size())
	listedFor := make([]int, s.size()) // the last source, plus one
	for _, hub := range s.sources {
		listedFor[hub] = hub + 1
		for _, holder := range s.neighbours[hub] {
			listedFor[holder], s.near[hub] = hub+1, append(s.near[hub], int32(holder))
			if !s.isSource[holder] {
				s.near[holder] = append(s.near[holder], int32(hub))
			}
		}
		for _, holder := range s.neighbours[hub] {
			for _, other := range s.neighbours[holder] {
				if s.isSource[other] && listedFor[other] != hub+1 {
					listedFor[other], s.near[hub] = hub+1, append(s.near[hub], int32(other))
				}
			}
		}
		if limit -= len(s.near[hub]); limit < 0 {
			s.near = nil
			return false
		}
	}
	return true
}

// A walk visits, once each, the sets of hubs that near connects. It is
// Wernicke's ESU algorithm. A set comes straight after the one without its last
// hub, or after that one's other extensions.
type walk struct {
	near    [][]int32
	within  []bool // by hub; nil for all
	most    int    // hubs in a set
	visit   func(set []int32) bool
	set     []int32
	offered []bool
	stack   []int32
}

// connected calls visit for each set of up to so many hubs, until it returns
// false, and reports whether it never did.
func (s *scope) connected(most int, within []bool, visit func(set []int32) bool) bool {
	w := walk{near: s.near, within: within, most: most, visit: visit, offered: make([]bool, s.size())}
	for hub := range int32(s.size()) {
		if len(s.near[hub]) == 0 || within != nil && !within[hub] {
			continue
		}
		w.offered[hub] = true // for good: every set with it is about to be seen
		if w.stack = append(w.stack[:0], hub); !w.extend(0) {
			return false
		}
	}
	return true
}

// extend adds to the set, in turn, each hub on the stack from a place on.
func (w *walk) extend(from int) bool {
	size, end := len(w.set), len(w.stack)
	for at := from; at < end; at++ {
		hub := w.stack[at]
		if w.set = append(w.set[:size], hub); !w.visit(w.set) {
			return false
		}
		if size+1 == w.most {
			continue
		}
		for _, other := range w.near[hub] {
			if !w.offered[other] && (w.within == nil || w.within[other]) {
				w.offered[other], w.stack = true, append(w.stack, other)
			}
		}
		if !w.extend(at + 1) {
			return false
		}
		for _, other := range w.stack[end:] {
			w.offered[other] = false
		}
		w.stack = w.stack[:end]
	}
	w.set = w.set[:size]
	return true
}

// countSets returns the number of connected sets of exactly so many hubs, or
// more than the limit if there are too many to go through.
func (s *scope) countSets(size int, within []bool, limit int) int {
	sets, smaller := 0, 0
	if s.near == nil && !s.findNear(2*maxSets) || !s.connected(size, within, func(set []int32) bool {
		if len(set) == size {
			sets++
		} else {
			smaller++
		}
		return sets <= limit && smaller <= 4*limit
	}) {
		return limit + 1
	}
	return sets
}

// halves cuts the sources in two, across the longest way through them.
func (s *scope) halves() (a, b *scope) {
	order := s.outwardFrom(s.sources[0])
	order = s.outwardFrom(order[len(order)-1])
	half := len(order) / 2
	slices.Sort(order[:half])
	slices.Sort(order[half:])
	return s.newScope(order[:half:half]), s.newScope(order[half:])
}

// outwardFrom lists the sources by their distance from a hub, and then any out of its reach.
func (s *scope) outwardFrom(start int) []int {
	met, order := make([]bool, s.size()), []int{start}
	met[start] = true
	for i := 0; i < len(order); i++ {
		for _, other := range s.neighbours[order[i]] {
			if !met[other] {
				met[other], order = true, append(order, other)
			}
		}
	}
	for _, hub := range s.sources {
		if !met[hub] {
			order = append(order, hub)
		}
	}
	return slices.DeleteFunc(order, func(hub int) bool { return !s.isSource[hub] })
}
