package topology

import (
	"slices"

	"meshnode/erasure"
)

// A rower covers every data symbol with rows: r holders, and sources that hear
// them all. A Cauchy matrix proves a row whatever its size, so this works for
// any r, and on a dense graph it can beat the search.
type rower struct {
	*task
	code   *erasure.Code
	left   []int   // by hub: symbols that are in no row yet
	weight []int64 // by hub: how much it matters that the next row has it
	heard  []int64 // by hub: the weight of the row's sources that hear it
	work   int64
}

// rows also returns the work that it took.
func (t *task) rows(d deal) (*erasure.Code, int64) {
	w := &rower{task: t, code: t.newCode(d), left: make([]int, t.size()),
		weight: make([]int64, t.size()), heard: make([]int64, t.size())}
	for _, hub := range t.protected {
		w.setLeft(hub, d[hub])
	}
	for t.ctx.Err() == nil {
		neediest := 0
		for hub, weight := range w.weight {
			if weight > w.weight[neediest] {
				neediest = hub
			}
		}
		if w.left[neediest] == 0 {
			break
		}
		w.work += int64(t.size())
		w.addRow(w.row(neediest))
	}
	return w.code, w.work
}

// setLeft favours hubs that are behind, and those with few links.
func (w *rower) setLeft(hub, left int) {
	w.left[hub] = left
	w.weight[hub] = int64(left*left) << 20 / int64(len(w.neighbours[hub]))
}

// row chooses holders among a hub's neighbours, one at a time, so as to keep
// the most weight of sources.
func (w *rower) row(hub int) (holders, sources []int) {
	candidates := slices.Clone(w.neighbours[hub])
	for _, holder := range candidates {
		w.heard[holder] = 0
		for _, source := range w.neighbours[holder] {
			w.heard[holder] += w.weight[source]
		}
		w.work += int64(len(w.neighbours[holder]))
	}
	for range w.r {
		best := 0
		for i, holder := range candidates {
			gain := w.heard[holder] - w.heard[candidates[best]]
			if gain > 0 || gain == 0 && len(w.code.Hubs[holder].Parity) < len(w.code.Hubs[candidates[best]].Parity) {
				best = i
			}
		}
		holder := candidates[best]
		holders, candidates = append(holders, holder), slices.Delete(candidates, best, best+1)
		if sources == nil {
			sources = slices.DeleteFunc(slices.Clone(w.neighbours[holder]), func(s int) bool { return w.left[s] == 0 })
			for _, other := range candidates {
				w.heard[other] = 0
			}
			for _, source := range sources {
				w.hear(source, w.weight[source])
			}
			continue
		}
		sources = slices.DeleteFunc(sources, func(source int) bool {
			if !w.linked(source, holder) {
				w.hear(source, -w.weight[source])
			}
			return !w.linked(source, holder)
		})
	}
	// The field has 256 points, for holders and sources together.
	if most := max(1, 256-w.r); len(sources) > most {
		slices.SortStableFunc(sources, func(a, b int) int { return w.left[b] - w.left[a] })
		sources = sources[:most]
		slices.Sort(sources)
	}
	return holders, sources
}

func (w *rower) hear(source int, weight int64) {
	for _, holder := range w.neighbours[source] {
		w.heard[holder] += weight
	}
	w.work += int64(len(w.neighbours[source]))
}

func (w *rower) addRow(holders, sources []int) {
	for j, holder := range holders {
		terms := make([]erasure.Term, len(sources))
		for i, source := range sources {
			terms[i] = erasure.Term{Hub: source, Symbol: w.code.Hubs[source].DataSymbols - w.left[source], Coefficient: 1}
			if len(sources) > 1 {
				terms[i].Coefficient = erasure.Cauchy(byte(w.r+i), byte(j))
			}
		}
		w.code.Hubs[holder].Parity = append(w.code.Hubs[holder].Parity, terms)
	}
	for _, source := range sources {
		w.setLeft(source, w.left[source]-1)
	}
}

// bestRows tries rows with more and more symbols a hub, while that is quick.
func (t *task) bestRows() (best *Plan) {
	var spent int64
	for _, m := range []int{1, 2, 3, 4, 6, 8, 12, 16, 24} {
		code, work := t.rows(t.ratedDeal(m))
		if plan := t.plan(code, Rows); best == nil || t.cheaper(plan, best, worthMore) {
			best = plan
		}
		if spent += work; spent > 20<<20 || m >= t.size() {
			break
		}
	}
	return best
}
