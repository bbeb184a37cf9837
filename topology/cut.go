package topology

import (
	"cmp"
	"slices"
)

// A cut says that some holders must together have so much parity: they are all
// that some lost hubs have left.
type cut struct {
	holders []int32
	need    int64
}

// A cutter finds the cuts that given amounts of parity fall short of. There are
// far too many to list, and few of them ever matter.
type cutter struct {
	*scope
	r      int
	depth  int     // the most hubs whose data one cut counts
	demand []int64 // by hub: its data
	spare  int64   // parity that every cut asks for beyond that
	work   int64

	amount  []int64
	stocked [][]int32 // by source: its neighbours that have any parity
	path    []int32   // the lost hubs
	sums    []int64   // after each of them: the parity that is left to them, less their data
	heard   []int32   // by hub: how many of the lost it is in stocked for
	lost    []bool
	around  []int32
	worst   []shortfall // by hub, of the sets that it ends
}

type shortfall struct {
	by  int64
	set []int32
}

func (s *scope) newCutter(r, depth int, demand []int64, spare int64) *cutter {
	n := s.size()
	return &cutter{scope: s, r: r, depth: depth, demand: demand, stocked: make([][]int32, n), spare: spare, sums: []int64{-spare},
		heard: make([]int32, n), lost: make([]bool, n), worst: make([]shortfall, n)}
}

// short returns cuts that the amounts miss by more than the tolerance: about
// one for each hub, and none only if there is none.
func (c *cutter) short(amount []int64, tolerance int64) (cuts []cut) {
	c.amount = amount
	wanting := make([]bool, c.size())
	for _, hub := range c.sources {
		wanting[hub], c.worst[hub].by, c.stocked[hub] = c.demand[hub] > 0, tolerance, c.stocked[hub][:0]
		for _, holder := range c.neighbours[hub] {
			if amount[holder] > 0 {
				c.stocked[hub] = append(c.stocked[hub], int32(holder))
			}
		}
	}
	c.connected(c.depth, wanting, func(set []int32) bool {
		c.keep(len(set) - 1)
		hub := set[len(set)-1]
		spare := c.spareWith(hub)
		if len(set) < c.r {
			c.lose(hub, spare)
			for _, holder := range c.fullest(c.r - len(set)) {
				spare -= amount[holder]
			}
		}
		if w := &c.worst[hub]; -spare > w.by {
			w.by, w.set = -spare, append(w.set[:0], set...)
		}
		return true
	})
	for _, hub := range c.sources {
		if c.worst[hub].by > tolerance {
			cuts = append(cuts, c.cutOf(c.worst[hub].set))
		}
	}
	c.keep(0)
	return cuts
}

// spareWith returns what the sum would be with one more hub lost.
func (c *cutter) spareWith(hub int32) int64 {
	spare := c.sums[len(c.path)] - c.demand[hub]
	if c.heard[hub] > 0 {
		spare -= c.amount[hub]
	}
	for _, holder := range c.stocked[hub] {
		if c.heard[holder] == 0 && !c.lost[holder] {
			spare += c.amount[holder]
		}
	}
	c.work += int64(4 + len(c.stocked[hub]))
	return spare
}

func (c *cutter) lose(hub int32, spare int64) {
	c.path, c.sums, c.lost[hub] = append(c.path, hub), append(c.sums, spare), true
	for _, holder := range c.stocked[hub] {
		if c.heard[holder]++; c.heard[holder] == 1 {
			c.around = append(c.around, holder)
		}
	}
}

// keep brings back all but the first so many lost hubs.
func (c *cutter) keep(lost int) {
	for len(c.path) > lost {
		hub := c.path[len(c.path)-1]
		c.path, c.sums, c.lost[hub] = c.path[:len(c.path)-1], c.sums[:len(c.path)], false
		for _, holder := range c.stocked[hub] {
			if c.heard[holder]--; c.heard[holder] == 0 {
				c.around = c.around[:len(c.around)-1]
			}
		}
	}
}

// fullest returns the surviving holders whose loss would take the most parity.
func (c *cutter) fullest(most int) []int32 {
	c.around = slices.Grow(c.around, most+1)
	top := c.around[len(c.around):] // spare room, to save allocating
	for _, holder := range c.around {
		if c.lost[holder] {
			continue
		}
		at := len(top)
		for top = append(top, holder); at > 0 && c.amount[top[at-1]] < c.amount[holder]; at-- {
			top[at], top[at-1] = top[at-1], holder
		}
		top = top[:min(len(top), most)]
	}
	c.work += int64(4 * len(c.around))
	return top
}

// cutOf returns the cut for the loss of a set and of its fullest holders.
func (c *cutter) cutOf(set []int32) cut {
	k := cut{need: c.spare}
	for _, hub := range set {
		k.need += c.demand[hub]
		for _, holder := range c.neighbours[hub] {
			if !slices.Contains(set, int32(holder)) {
				k.holders = append(k.holders, int32(holder))
			}
		}
	}
	slices.Sort(k.holders)
	k.holders = fullestFirst(slices.Compact(k.holders), c.amount)[c.r-len(set):]
	c.work += int64(32 * len(k.holders))
	return k
}

func fullestFirst(holders []int32, amount []int64) []int32 {
	slices.SortFunc(holders, func(a, b int32) int { return cmp.Or(cmp.Compare(amount[b], amount[a]), cmp.Compare(a, b)) })
	return holders
}

// shortOfPlaces returns the cuts that only holders of one term a source bring.
// Those of a symbol's r terms that no other holder can take each need a parity
// symbol to themselves.
func (c *cutter) shortOfPlaces(amount []int64, oneTerm []bool) (cuts []cut) {
	var holders []int32
	for _, hub := range c.sources {
		terms, sum := c.r, int64(0)
		holders = holders[:0]
		for _, holder := range c.neighbours[hub] {
			if oneTerm[holder] {
				holders, sum = append(holders, int32(holder)), sum+amount[holder]
			} else {
				terms--
			}
		}
		for i := 0; i < terms; i++ {
			if i == 0 {
				fullestFirst(holders, amount)
			}
			if need := int64(terms-i) * c.demand[hub]; sum < need {
				cuts = append(cuts, cut{slices.Clone(holders[i:]), need})
				break
			}
			sum -= amount[holders[i]]
		}
	}
	return cuts
}
