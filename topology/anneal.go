package topology

import "slices"

var (
	HeatHi, HeatLo int64 = 150, 20
	MoveScale      int64 = 100
	ForceM         int
	Mix            = [3]int{4, 6, 8}
)

// placeAll places the symbols that have no place, those with the least choice first.
func (l *layout) placeAll() {
	hubs := slices.Clone(l.protected)
	slices.SortStableFunc(hubs, func(a, b int) int { return len(l.neighbours[a]) - len(l.neighbours[b]) })
	for _, hub := range hubs {
		for _, s := range l.symbols[hub] {
			if len(s.in) == 0 && l.ctx.Err() == nil {
				l.place(s)
			}
		}
	}
}

// anneal improves the layout by taking a few symbols out and placing them
// again, until it has spent its effort. Only the hubs listed have theirs moved.
func (l *layout) anneal(hubs []int, effort int64) {
	if len(hubs) == 0 || l.ctx.Err() != nil {
		return
	}
	movable := make([]bool, l.size())
	for _, hub := range hubs {
		movable[hub] = true
	}
	var moved []*symbol
	var were []*parity
	for spent, moves := int64(0), 0; spent < effort; moves++ {
		if moves%256 == 0 && l.ctx.Err() != nil {
			return
		}
		moved = l.pick(moved[:0], hubs[l.rng.below(len(hubs))], movable)
		heat := moved[0].size * whole * (HeatHi - (HeatHi-HeatLo)*spent/effort) / 1000
		limit := l.cost + l.rng.slack(heat)
		shuffle(&l.rng, moved)
		were = were[:0]
		for _, s := range moved {
			were = append(were, s.in...)
			l.takeOut(s)
		}
		spent += int64(len(moved)) * 8
		for _, s := range moved {
			if l.cost > limit {
				break // placing never lowers the cost
			}
			l.place(s)
			spent += int64(8 + len(l.neighbours[s.hub]) + 2*len(l.choice.offers))
		}
		if l.cost <= limit {
			continue
		}
		for _, s := range moved {
			l.takeOut(s)
		}
		for i, s := range moved {
			l.put(s, were[i*l.r:][:l.r])
		}
	}
}

// pick returns the symbols for one move: at least one, of the hub's.
func (l *layout) pick(moved []*symbol, hub int, movable []bool) []*symbol {
	own := l.symbols[hub]
	first := own[l.rng.below(len(own))]
	moved = append(moved, first)
	add := func(symbols []*symbol) {
		for _, s := range symbols {
			if movable[s.hub] && !slices.Contains(moved, s) {
				moved = append(moved, s)
			}
		}
	}
	switch kind := l.rng.below(10); {
	case kind < Mix[0]:
		add(first.in[l.rng.below(l.r)].terms)
	case kind < Mix[1]:
		from := l.rng.below(max(1, len(own)-7))
		add(own[from:min(len(own), from+8)])
	case kind < Mix[2]:
		for range 3 {
			other := l.symbols[l.neighbours[first.in[l.rng.below(l.r)].holder][0]]
			holder := first.in[l.rng.below(l.r)].holder
			other = l.symbols[l.neighbours[holder][l.rng.below(len(l.neighbours[holder]))]]
			if len(other) > 0 {
				add(other[l.rng.below(len(other)):][:1])
			}
		}
	default:
	}
	return moved
}
