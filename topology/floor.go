package topology

import (
	"context"
	"math"
	"slices"
)

// Floor returns an overhead that no code can go below if data moves one hop. It
// is the least parity that leaves any lost hubs as much on their surviving
// neighbours as they had data. It is measured as Plan.OverheadAt is, and reads
// the options' Tolerate, Rates and HoldOnly. It is not always reachable.
//
// It is the best such bound up to 1,024 hubs (512 beyond r = 2), if their sets of
// losses are few enough to go through. Otherwise it is a somewhat lower one.
func Floor(ctx context.Context, g *Graph, o Options) (float64, error) {
	names := g.Hubs()
	if err := o.validate(g); err != nil {
		return 0, err
	}
	if o.RequireMDS {
		o.Rates = nil
	}
	t := newTask(ctx, newNetwork(g, names), o)
	if len(t.protected) == 0 {
		return 0, nil
	}
	demand, data := make([]int64, t.size()), 0.0
	rates := ratesOf(names, o.Rates)
	var fastest float64
	for _, hub := range t.protected {
		fastest = max(fastest, rates[hub])
	}
	for _, hub := range t.protected {
		demand[hub] = int64(rates[hub] / fastest * fine)
		data += float64(demand[hub])
	}
	whole := t.newScope(t.protected)
	// Rounding hides the last bits, so that a floor of 1 is not 0.9999999.
	return math.Round(t.leastParity(whole, whole, t.floorPart(), demand)/data*1e6) / 1e6, ctx.Err()
}

// floorPart is the most sources whose floor is found at once. Time grows with
// the cube of that, so a large graph is taken in small parts.
func (t *task) floorPart() int {
	switch {
	case len(t.protected) > 1024:
		return 256
	case t.r > 2:
		return 512
	}
	return 1024
}

// fine is the fastest hub's data, in the whole numbers that a cutter takes.
const fine = 1 << 36

// leastParity bounds the parity for one part of the sources. A holder that serves
// other parts too counts here only by its share, so that the parts' bounds add up.
func (t *task) leastParity(whole, s *scope, most int, demand []int64) float64 {
	if len(s.sources) > most {
		a, b := s.halves()
		return t.leastParity(whole, a, most, demand) + t.leastParity(whole, b, most, demand)
	}
	price := make([]float64, len(s.holders))
	for row, holder := range s.holders {
		price[row] = float64(s.sourcesOf(holder)) / float64(whole.sourcesOf(holder))
	}
	s.findNear(math.MaxInt)
	depth, limit := 1, 2*maxSets
	for depth < min(t.r, maxSearchLosses) && s.countSets(depth+1, s.isSource, limit) <= limit {
		depth++
	}
	c, lp := s.newCutter(t.r, depth, demand, 0), newPacking(s.holders, price)
	amount := make([]int64, t.size())
	// Larger sets take far longer to go through, so they wait until no smaller one has a cut.
	for c.depth = min(depth, 2); c.depth <= depth && c.work < maxFloorWork/16 && t.ctx.Err() == nil; {
		lp.amounts(amount)
		if lp.improve(t.ctx, append(c.short(amount, fine>>24), c.shortOverall(amount, fine>>24)...)) {
			c.depth = min(c.depth, 2)
		} else {
			c.depth++
		}
	}
	return lp.bound()
}

func (s *scope) sourcesOf(holder int) (sources int) {
	for _, hub := range s.neighbours[holder] {
		if s.isSource[hub] {
			sources++
		}
	}
	return sources
}

// shortOverall returns the cut in which all holders together must make up for
// the r that have most, if it is missed. It is what gives r/k where the sets are too many.
func (c *cutter) shortOverall(amount []int64, tolerance int64) []cut {
	both := slices.Clone(amount)
	var k cut
	for hub := range both {
		if c.isSource[hub] {
			both[hub] += c.demand[hub]
		}
		if c.isSource[hub] || c.sourcesOf(hub) > 0 {
			k.holders = append(k.holders, int32(hub))
		}
	}
	for _, hub := range fullestFirst(k.holders, both)[:c.r] {
		k.need += both[hub] - amount[hub]
	}
	k.holders = slices.DeleteFunc(k.holders[c.r:], func(hub int32) bool { return c.sourcesOf(int(hub)) == 0 })
	missing := k.need
	for _, hub := range k.holders {
		missing -= amount[hub]
	}
	if missing <= tolerance {
		return nil
	}
	return []cut{k}
}
