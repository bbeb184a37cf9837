package erasure

import (
	"math/rand/v2"
	"slices"
	"testing"
)

// tangle returns a valid code that promises nothing, with small coefficients so
// that some equations repeat others.
func tangle(rng *rand.Rand) *Code {
	c := &Code{Tolerate: 1, Hubs: make([]Column, 4+rng.IntN(3))}
	for hub := range c.Hubs {
		c.Hubs[hub].DataSymbols = 1 + rng.IntN(2)
	}
	for holder := range c.Hubs {
		parity := make([][]Term, 3)
		for hub, column := range c.Hubs {
			for i := range column.DataSymbols {
				if at := rng.IntN(3); hub != holder && at < 2 {
					parity[at] = append(parity[at], Term{hub, i, byte(1 + rng.IntN(2))})
				}
			}
		}
		c.Hubs[holder].Parity = slices.DeleteFunc(parity, func(terms []Term) bool { return terms == nil })
	}
	return c
}

func TestChoiceIsTheSmallestOfAll(t *testing.T) {
	rng, unsolved, several := rand.New(rand.NewPCG(1, 1)), 0, 0
	for range 300 {
		c := tangle(rng)
		gone := rng.Perm(len(c.Hubs))[:1+rng.IntN(3)]
		var unknown, wanted []Symbol
		var surviving []ParitySymbol
		for hub, column := range c.Hubs {
			isGone := slices.Contains(gone, hub)
			for i := range column.DataSymbols {
				if isGone {
					unknown = append(unknown, Symbol{hub, i})
				}
				if isGone && rng.IntN(4) > 0 || rng.IntN(10) == 0 {
					wanted = append(wanted, Symbol{hub, i})
				}
			}
			for i := 0; i < len(column.Parity) && !isGone; i++ {
				surviving = append(surviving, ParitySymbol{hub, i})
			}
		}
		// outcome is what reading these parity symbols comes to.
		outcome := func(parity []ParitySymbol) (data, left []Symbol) {
			var equations [][]Term
			data = slices.Clone(wanted)
			for _, p := range parity {
				equations = append(equations, c.Hubs[p.Holder].Parity[p.Index])
				for _, term := range equations[len(equations)-1] {
					data = append(data, term.symbol())
				}
			}
			solved := Solve(equations, unknown)
			return sortedSymbols(slices.DeleteFunc(data, func(s Symbol) bool { return slices.Contains(unknown, s) })),
				slices.DeleteFunc(slices.Clone(wanted), func(s Symbol) bool { return solved[s] != nil || !slices.Contains(unknown, s) })
		}
		data, hopeless := outcome(surviving)
		fewest := len(surviving) + len(data)
		for set := range 1 << len(surviving) {
			var parity []ParitySymbol
			for i, p := range surviving {
				if set>>i&1 == 1 {
					parity = append(parity, p)
				}
			}
			if len(parity) > len(unknown) {
				continue
			}
			if data, left := outcome(parity); len(left) == len(hopeless) {
				fewest = min(fewest, len(parity)+len(data))
			}
		}
		got := c.Choose(wanted, gone)
		data, left := outcome(got.Parity)
		if !slices.Equal(got.Data, data) || !slices.Equal(got.Unsolved, hopeless) || !slices.Equal(left, hopeless) ||
			len(got.Parity)+len(data) != fewest || slices.ContainsFunc(got.Parity, func(p ParitySymbol) bool { return slices.Contains(gone, p.Holder) }) {
			t.Fatalf("%v of %+v without %v: got %+v, want %d symbols and %v unsolved", wanted, c, gone, got, fewest, hopeless)
		}
		unsolved, several = unsolved+min(1, len(hopeless)), several+min(1, len(got.Parity)/3)
	}
	if unsolved < 20 || several < 20 {
		t.Errorf("only %d cases had no solution, and %d took three equations", unsolved, several)
	}
}

func TestChoosingEndsOnALargeCode(t *testing.T) {
	c, _ := Array(41, 10)
	gone := rand.New(rand.NewPCG(2, 2)).Perm(41)[:10]
	var wanted []Symbol
	for _, hub := range gone {
		for i := range c.Hubs[hub].DataSymbols {
			wanted = append(wanted, Symbol{hub, i})
		}
	}
	if got := c.Choose(wanted, gone); len(got.Parity) != len(wanted) || got.Unsolved != nil {
		t.Errorf("%d equations for %d symbols, and %v unsolved", len(got.Parity), len(wanted), got.Unsolved)
	}
}
