package topology

import "slices"

// The heat at the start and end of a search, in thousandths of a symbol's size.
const (
	hot  = 150
	cold = 20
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

// anneal improves the layout, keeping some moves that cost a little, until it
// has spent its effort for each of the hubs. Only their symbols are moved.
func (l *layout) anneal(hubs []int, effort int64) {
	effort *= int64(len(hubs))
	l.moveWhile(hubs, func(spent int64, s *symbol) (int64, bool) {
		if spent >= effort {
			return 0, false
		}
		return l.rng.slack(s.size * whole * (hot - (hot-cold)*spent/effort) / 1000), true
	})
}

// descend keeps only moves that clearly gain, and stops once the layout stores
// no more than the goal, so that it disturbs as little as it can.
func (l *layout) descend(hubs []int, effort, goal int64) {
	effort *= int64(len(hubs))
	l.moveWhile(hubs, func(spent int64, s *symbol) (int64, bool) {
		return -s.size * whole / 50, spent < effort && l.stored > goal
	})
}

// moveWhile takes a few symbols out and places them again, over and over. Before
// each move, allow says whether to go on and by how much the cost may rise.
// Effort is counted in links and offers looked at, never in time.
func (l *layout) moveWhile(hubs []int, allow func(spent int64, first *symbol) (rise int64, more bool)) {
	movable := make([]bool, l.size())
	for _, hub := range hubs {
		movable[hub] = true
	}
	var moved []*symbol
	var were []*parity
	for spent, moves := int64(0), 0; len(hubs) > 0; moves++ {
		if moves%256 == 0 && l.ctx.Err() != nil {
			return
		}
		moved = l.pick(moved[:0], hubs[l.rng.below(len(hubs))], movable)
		rise, more := allow(spent, moved[0])
		if !more {
			return
		}
		limit := l.cost + rise
		shuffle(&l.rng, moved)
		were = were[:0]
		for _, s := range moved {
			were = append(were, s.in...)
			l.takeOut(s)
		}
		spent += int64(len(moved) * 4 * l.r)
		for _, s := range moved {
			if l.cost > limit {
				break // placing never lowers the cost
			}
			spent += l.place(s)
		}
		if l.cost > limit {
			l.restore(moved, were)
		}
	}
}

// restore puts symbols back where they were, given as r places for each in turn.
func (l *layout) restore(moved []*symbol, were []*parity) {
	for _, s := range moved {
		l.takeOut(s)
	}
	for i, s := range moved {
		l.put(s, were[i*l.r:][:l.r])
	}
}

// pick returns the symbols for one move: most often those of a parity symbol
// that holds one of the hub's, and otherwise some of its own.
func (l *layout) pick(moved []*symbol, hub int, movable []bool) []*symbol {
	own := l.symbols[hub]
	at := l.rng.below(len(own))
	if l.rng.below(5) == 0 {
		for i := range min(len(own), 6) {
			moved = append(moved, own[(at+i)%len(own)])
		}
		return moved
	}
	moved = append(moved, own[at])
	for _, s := range own[at].in[l.rng.below(l.r)].terms {
		if movable[s.hub] && s.hub != hub {
			moved = append(moved, s)
		}
	}
	return moved
}
