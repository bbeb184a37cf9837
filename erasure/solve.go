package erasure

import (
	"cmp"
	"slices"
)

// A Step is one equation's share in a solution.
type Step struct {
	Equation int
	Factor   byte
}

// Solve says how to rebuild every unknown symbol that the equations determine,
// whether or not they determine the others. Such a symbol is the sum, over its
// steps, of Factor times what is left of that equation's parity once its known
// terms are folded out. A term is known unless it is listed in unknown.
//
// Equations with few unknowns are preferred, and then earlier ones.
func Solve(equations [][]Term, unknown []Symbol) map[Symbol][]Step {
	uses := make(map[Symbol][]int, len(unknown))
	for _, s := range unknown {
		uses[s] = nil
	}
	open := make([][]Term, len(equations)) // their unknown terms
	for e, terms := range equations {
		for _, t := range terms {
			if used, ok := uses[t.symbol()]; ok {
				uses[t.symbol()], open[e] = append(used, e), append(open[e], t)
			}
		}
	}

	solved := make(map[Symbol][]Step, len(unknown))
	place := make(map[Symbol]int, len(unknown)) // within its group
	taken := make([]bool, len(equations))
	var b basis
	var wanted vector
	for _, start := range unknown {
		if _, done := place[start]; done {
			continue
		}
		place[start] = 0
		group, linking := []Symbol{start}, []int(nil)
		for i := 0; i < len(group); i++ {
			for _, e := range uses[group[i]] {
				if taken[e] {
					continue
				}
				taken[e], linking = true, append(linking, e)
				for _, t := range open[e] {
					if _, met := place[t.symbol()]; !met {
						place[t.symbol()], group = len(group), append(group, t.symbol())
					}
				}
			}
		}
		slices.SortFunc(linking, func(x, y int) int { return cmp.Or(len(open[x])-len(open[y]), x-y) })
		b.clear()
		for _, e := range linking {
			v := b.next()
			for _, t := range open[e] {
				v.addUnknown(place[t.symbol()], t.Coefficient)
			}
			b.add(e)
		}
		for i, s := range group {
			wanted.clear()
			wanted.addUnknown(i, 1)
			b.reduce(&wanted)
			if wanted.lead() >= 0 {
				continue
			}
			for j, factor := range wanted.equations {
				if factor != 0 {
					solved[s] = append(solved[s], Step{b.names[j], factor})
				}
			}
		}
	}
	return solved
}

func (t Term) symbol() Symbol { return Symbol{t.Hub, t.Symbol} }
