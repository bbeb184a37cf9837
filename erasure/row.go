package erasure

import (
	"slices"

	"github.com/klauspost/reedsolomon"
)

// A row is data symbols of different hubs, and parity symbols that each sum all
// of them and are the only ones to hold any. With a Cauchy matrix for
// coefficients it is a Reed-Solomon code: it survives the loss of as many of
// its hubs as it has parity symbols, and no more. That needs no search.

// rowSpare returns how many more of its hubs the row of a lost symbol can lose.
func (p *prover) rowSpare(s Symbol) (spare int, isRow bool) {
	parity := p.equationsOf(s)
	if len(parity) == 0 || p.rows[parity[0]] < 0 {
		return 0, false
	}
	if p.rows[parity[0]] == 0 {
		p.rows[parity[0]] = -1
		if !p.isRow(parity) {
			return 0, false
		}
		p.rows[parity[0]] = 1
	}
	spare = len(parity)
	for _, hub := range p.rowHubs(s) {
		if p.state[hub] == lost {
			spare--
		}
	}
	return spare, true
}

func (p *prover) rowHubs(s Symbol) []int {
	parity := p.equationsOf(s)
	terms := p.equations[parity[0]].terms
	hubs := make([]int, 0, len(parity)+len(terms))
	for _, e := range parity {
		hubs = append(hubs, p.equations[e].holder)
	}
	for _, t := range terms {
		hubs = append(hubs, t.Hub)
	}
	return hubs
}

// isRow takes the equations of one symbol. Their terms must be in one order.
func (p *prover) isRow(parity []int32) bool {
	top := p.equations[parity[0]].terms
	if len(top) > 1 && len(parity) > 1 && len(top)+len(parity) > fieldSize {
		return false
	}
	hubs := make(map[int]bool, len(top))
	for _, t := range top {
		if hubs[t.Hub] || !slices.Equal(p.equationsOf(t.symbol()), parity) {
			return false
		}
		hubs[t.Hub] = true
	}
	for _, e := range parity {
		if !slices.EqualFunc(p.equations[e].terms, top, func(a, b Term) bool { return a.symbol() == b.symbol() }) {
			return false
		}
	}
	if len(top) == 1 || len(parity) == 1 {
		return true // copies, or a single sum: any coefficients will do
	}
	// The inverses must be x[i] + y[j], with no x and no y twice. Take y[0] as 0.
	var seenX, seenY [fieldSize]bool
	for _, e := range parity {
		terms := p.equations[e].terms
		y := reedsolomon.Inv(terms[0].Coefficient) ^ reedsolomon.Inv(top[0].Coefficient)
		if seenY[y] {
			return false
		}
		seenY[y] = true
		for i, t := range terms {
			if reedsolomon.Inv(t.Coefficient) != reedsolomon.Inv(top[i].Coefficient)^y {
				return false
			}
		}
	}
	for _, t := range top {
		if seenX[t.Coefficient] {
			return false
		}
		seenX[t.Coefficient] = true
	}
	return true
}
