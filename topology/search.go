package topology

import "slices"

const (
	// usualSymbols a hub are enough on a sparse graph.
	usualSymbols = 6
	// More symbols cost messages and padding, so they have to save this much.
	worthMore = 0.99
	// patternsPerHub is roughly how many patterns of loss a proof may look at,
	// which keeps it no slower than the search. A small graph gets 100 hubs' worth.
	patternsPerHub = 6000
	// Beyond this r, placing a symbol is slow and the result is seldom provable.
	maxSearchLosses = 12
)

// bestRows tries rows with more and more symbols a hub, while that is quick.
func (t *task) bestRows() (best *Plan) {
	var spent int64
	for _, m := range []int{1, 2, 3, 4, 6, 8, 12, 16, 24} {
		code, work := t.rows(t.ratedDeal(m))
		if plan := t.plan(code, Rows); best == nil || t.overhead(plan) < t.overhead(best)*worthMore {
			best = plan
		}
		if spent += work; spent > 20<<20 || m >= t.size() {
			break
		}
	}
	return best
}

// effort is what the search may spend on each hub. A handful of hubs leave
// little to choose.
func (t *task) effort() int64 {
	if t.size() <= 10 {
		return 6_000
	}
	return 80_000
}

// symbolCounts lists the numbers of symbols a hub that are worth trying.
func (t *task) symbolCounts() []int {
	var degrees []int
	for _, hub := range t.protected {
		degrees = append(degrees, len(t.neighbours[hub]))
	}
	slices.Sort(degrees)
	// A holder fills a parity symbol only if each of its neighbours sends it a term.
	dense := min(32, (degrees[len(degrees)/2]+t.r-1)/t.r)
	if t.size() > 200 {
		return []int{max(usualSymbols, dense)}
	}
	counts := []int{1, 2, 3, 4, usualSymbols, dense}
	if t.rates != nil {
		counts = append(counts, 2*usualSymbols)
	}
	slices.Sort(counts)
	return slices.Compact(counts)
}

// search returns a sparse code that is yet to be proved, or nil if that would
// take too long.
func (t *task) search() *Plan {
	if t.r > maxSearchLosses {
		return nil
	}
	var best *Plan
	keep := func(l *layout, factor float64) bool {
		plan := t.plan(l.code(), Sparse)
		if !l.provable() || best != nil && t.overhead(plan) >= t.overhead(best)*factor {
			return false
		}
		best = plan
		return true
	}
	var chosen *layout
	counts := t.symbolCounts()
	for _, m := range counts {
		l := t.greedy(m)
		for l == nil && len(counts) == 1 && m > 1 { // fewer symbols are quicker to prove
			m /= 2
			l = t.greedy(m)
		}
		if l == nil {
			break
		}
		if len(counts) > 1 {
			l.anneal(t.protected, t.effort()/3)
		}
		if keep(l, worthMore) {
			chosen = l
		}
	}
	if chosen != nil {
		chosen.anneal(t.protected, t.effort())
		keep(chosen, 1)
	}
	return best
}

// greedy returns a first layout with about m symbols a hub, unless it could not be proved.
func (t *task) greedy(m int) *layout {
	l := t.newLayout(t.ratedDeal(m))
	if l.placeAll(); t.ctx.Err() != nil || !l.provable() {
		return nil
	}
	return l
}

// provable estimates the rank check: for each symbol, the ways to lose r-1 more
// of the hubs that solving it reads.
func (l *layout) provable() bool {
	total, limit := int64(0), patternsPerHub*int64(max(100, l.size()))
	for _, symbols := range l.symbols {
		for _, s := range symbols {
			terms := 0
			for _, p := range s.in {
				terms += len(p.terms)
			}
			patterns := int64(1)
			for i := 1; i < l.r && patterns <= limit; i++ {
				patterns = patterns * int64(min(terms/l.r+l.r-1+i, l.size()-l.r+i)) / int64(i)
			}
			if total += patterns; total > limit {
				return false
			}
		}
	}
	return true
}
