package topology

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"meshnode/erasure"
)

const (
	// usualSymbols a hub bring a code within a few hundredths of the floor.
	usualSymbols = 6
	// More symbols cost messages and padding, so they have to save this many hundredths.
	worthMore = 1
	// Beyond this r, even one hub's sets of losses are too many, or too slow to prove.
	maxSearchLosses = 12
	// maxSets bounds the memory for one part: its sets of losses, times r.
	maxSets = 1_200_000
	// maxSetsEach bounds the cost of a move, and of a hub's proof.
	maxSetsEach = 32_000
	// workEach is the work allowed for each hub at r = 2, and maxWork for all of them.
	// A desktop does about 2^30 a second, and most searches end long before.
	workEach = 9 << 20
	maxWork  = 10 << 30
	// proofWork is what one hub's proof should take at most, in steps of a term.
	proofWork = 6 << 20
	// trimRounds without a gain end a search.
	trimRounds = 4
)

// A search looks for a sparse code by the exact condition. It settles how many
// parity symbols each holder needs, deals terms into them, and moves terms until
// every set of losses is matched.
//
// Effort is counted in moves and in work, a unit of which is a step or two of
// an inner loop. It is never counted in time, so every machine finds the same code.
type search struct {
	*task
	parts []part // nil if the sets are too many
	// caution divides the limits. It rises when a code turns out too large to prove.
	caution int
	// spare is parity that every loss leaves over. It rises when so many sets have
	// none that coefficients in GF(2^8) cannot be found to suit them all.
	spare int64
}

// A part is sources that share parity symbols only with each other. There is
// just one, unless that would have too many sets of losses.
type part struct {
	*scope
	sets int
	work int64 // that it may take
}

func (t *task) newSearch() *search {
	s := &search{task: t, caution: 1}
	s.makeParts()
	return s
}

// ease makes the next code easier to prove than one that has just failed.
func (s *search) ease(failure error) {
	if s.spare < 2 && !errors.Is(failure, erasure.ErrTooLarge) {
		s.spare++
		return
	}
	s.caution *= 4
	s.makeParts()
}

func (s *search) makeParts() {
	if s.parts = nil; s.r > maxSearchLosses || !s.divide(s.newScope(s.protected)) {
		s.parts = nil
	}
}

// divide halves the sources until each part has few enough sets, and reports whether it could.
func (s *search) divide(whole *scope) bool {
	sources := len(whole.sources)
	limit := min(maxSets/s.r, maxSetsEach*max(sources, 8)) / s.caution
	if sets := whole.countSets(s.r, nil, limit); sets <= limit {
		each := int64(workEach)
		if s.r > 2 {
			each *= 4
		}
		each = min(each, maxWork/int64(len(s.protected)), int64(sets)<<17)
		s.parts = append(s.parts, part{whole, sets, each * int64(sources)})
		return true
	}
	if sources < 4 || s.ctx.Err() != nil {
		return false
	}
	a, b := whole.halves()
	return s.divide(a) && s.divide(b)
}

// patience is how many moves may go by without a gain. A handful of hubs leave
// little to choose.
func (p part) patience() int {
	n := len(p.sources)
	if n < 10 {
		return 16 * n
	}
	return min(8*n*n, 20_000)
}

// deals lists the numbers of symbols that are worth trying, fewest first.
func (s *search) deals() (deals []deal) {
	counts := []int{1, 2, 3, 4, usualSymbols}
	if s.rates != nil {
		counts = append(counts, 8)
	}
	most := s.provableSymbols()
	if most < usualSymbols {
		counts = counts[:min(most, 4)]
	}
	if len(s.parts) > 1 || len(s.protected) > 200 || s.parts[0].sets > 25_000 {
		counts = []int{most} // a large graph has no time for more than one
	}
	for _, m := range counts {
		deals = append(deals, s.ratedDeal(m))
	}
	return slices.CompactFunc(deals, slices.Equal)
}

// provableSymbols estimates how many symbols a hub can have for its proof to stay
// quick. For each symbol and each of its sets, that reads and eliminates about
// as many parity symbols as there are symbols lost.
func (s *search) provableSymbols() int {
	most, allowed := usualSymbols, min(proofWork, maxWork/4/int64(len(s.protected)))/int64(s.caution)
	for _, p := range s.parts {
		var links int64
		for _, hub := range p.sources {
			links += int64(len(s.neighbours[hub]))
		}
		sources := int64(len(p.sources))
		setsEach := int64(p.sets*s.r) / sources
		for most > 1 && setsEach*int64(most*most*s.r)*(links/sources+int64(most*s.r)) > allowed {
			most--
		}
	}
	return most
}

// A draft is a layout whose parity symbols are still empty.
type draft struct {
	*layout
	quota     *quota
	goal      int64 // what it stores if they turn out to be enough
	surcharge int64 // added to that in comparisons, for its number of symbols
}

// draft opens the parity symbols that the cuts call for, beyond those that a
// layout has. Large data symbols come first, since smaller ones can share their
// parity for nothing.
func (s *search) draft(p part, l *layout, work int64) draft {
	f, sizes := draft{layout: l}, map[uint8]int64{}
	for _, hub := range p.sources {
		sizes[l.grade[hub]] = max(sizes[l.grade[hub]], l.length[hub])
	}
	for _, grade := range slices.Sorted(maps.Keys(sizes)) {
		f.quota = s.newQuota(p.scope, l.demand(grade), l.counts(grade))
		f.goal += sizes[grade] * l.openUpTo(f.quota.solve(work/int64(len(sizes)), int64(p.patience())), grade)
	}
	return f
}

// fill turns a draft into a sound layout, and returns the work that it took.
func (s *search) fill(p part, f draft, work int64) int64 {
	f.placeAll()
	r := repairer{matcher: newMatcher(f.layout, p.sets), ctx: s.ctx}
	r.settle(work*2/3, p.patience())
	r.trim(f.quota, f.goal, work, p.patience()/8, trimRounds)
	r.thin(work)
	return r.work
}

// fresh returns a sparse code that is yet to be proved. It returns nil if the
// sets are too many, or the cuts show that it would store as much as the rival.
func (s *search) fresh(rival *Plan) *Plan {
	if s.parts == nil {
		return nil
	}
	deals := s.deals()
	code := s.newCode(deals[0])
	for _, p := range s.parts {
		drafts := s.drafts(p, deals)
		if len(s.parts) == 1 {
			stored := s.stored(&rival.Code)
			drafts = slices.DeleteFunc(drafts, func(f draft) bool { return !saves(f.goal, stored, 0) })
		}
		if len(drafts) == 0 || s.ctx.Err() != nil {
			return nil
		}
		s.fillBest(p, drafts).addTo(code)
	}
	return s.plan(code, Sparse)
}

// drafts returns one for each deal, the most promising first.
func (s *search) drafts(p part, deals []deal) (drafts []draft) {
	var shares int64
	for _, d := range deals {
		shares += int64(slices.Max(d))
	}
	for _, d := range deals {
		f := s.draft(p, s.newLayout(p.scope, d), p.work*3/5*int64(slices.Max(d))/shares)
		f.surcharge = f.goal * 2 * worthMore * int64(slices.Max(d)) / int64(100*slices.Max(deals[len(deals)-1]))
		drafts = append(drafts, f)
	}
	slices.SortStableFunc(drafts, func(a, b draft) int { return cmp.Compare(a.goal+a.surcharge, b.goal+b.surcharge) })
	return drafts
}

// fillBest fills the first draft, and then any other that might still beat it.
func (s *search) fillBest(p part, drafts []draft) *layout {
	best, work := drafts[0], p.work*2/5
	work -= s.fill(p, best, work)
	for _, f := range drafts[1:] {
		toBeat := best.stored() + best.surcharge
		if f.goal+f.surcharge >= toBeat || work < p.work/10 || s.ctx.Err() != nil {
			break
		}
		if work -= s.fill(p, f, work); f.stored()+f.surcharge < toBeat {
			best = f
		}
	}
	return best.layout
}
