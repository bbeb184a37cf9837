package topology

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"meshnode/erasure"
	"meshnode/internal/testenv"
)

func graphOf(n int, linked func(a, b int) bool) *Graph {
	g := NewGraph()
	for a := range n {
		g.AddHub(fmt.Sprint("n", a))
		for b := range a {
			if linked(b, a) {
				_ = g.AddLink(fmt.Sprint("n", a), fmt.Sprint("n", b))
			}
		}
	}
	return g
}

func complete(n int) *Graph { return graphOf(n, func(int, int) bool { return true }) }

func randomGraph(rng *rand.Rand, n int) *Graph {
	density := 20 + rng.IntN(81)
	return graphOf(n, func(int, int) bool { return rng.IntN(100) < density })
}

// town scatters hubs over a square, with a range at which each hears about so many.
func town(seed uint64, n, heard int) *Graph {
	rng, x, y := rand.New(rand.NewPCG(seed, 0)), make([]int, n), make([]int, n)
	for i := range n {
		x[i], y[i] = rng.IntN(1000), rng.IntN(1000)
	}
	return graphOf(n, func(a, b int) bool {
		return (x[a]-x[b])*(x[a]-x[b])+(y[a]-y[b])*(y[a]-y[b]) < 360_000/n*heard
	})
}

func shared(t testing.TB, name string) *Graph {
	t.Helper()
	g, err := ReadFile(testenv.Shared(t, "topologies/"+name+".edges"))
	if err != nil {
		t.Fatal(err)
	}
	return g
}

// some picks about one in so many of a graph's hubs.
func some(rng *rand.Rand, g *Graph, oneIn int) []string {
	return slices.DeleteFunc(g.Hubs(), func(string) bool { return rng.IntN(oneIn) > 0 })
}

// fit plans, and holds the plan to all that any plan promises.
func fit(t testing.TB, g *Graph, o Options) *Plan {
	t.Helper()
	p, err := Fit(t.Context(), g, o)
	if err != nil {
		t.Fatal(err)
	}
	if err := p.Code.Check(); err != nil {
		t.Fatal(err)
	}
	if !slices.Equal(p.Hubs, g.Hubs()) || p.Code.Tolerate != o.Tolerate {
		t.Fatalf("the plan is for %v at r = %d", p.Hubs, p.Code.Tolerate)
	}
	holders := map[erasure.Symbol]int{}
	for holder, column := range p.Code.Hubs {
		for _, terms := range column.Parity {
			if len(terms) > 1024 {
				t.Fatalf("%s holds %d terms in one symbol, which hubs refuse", p.Hubs[holder], len(terms))
			}
			for i, term := range terms {
				if slices.ContainsFunc(terms[:i], func(e erasure.Term) bool { return e.Hub == term.Hub }) && slices.Contains(o.OneTermHolders, p.Hubs[holder]) {
					t.Fatalf("%s holds two terms of %s in one symbol", p.Hubs[holder], p.Hubs[term.Hub])
				}
				holders[erasure.Symbol{Hub: term.Hub, Index: term.Symbol}]++
				if source := p.Hubs[term.Hub]; !g.Linked(p.Hubs[holder], source) {
					t.Fatalf("%s holds for %s, which it does not hear", p.Hubs[holder], source)
				} else if len(terms) > 1 && len(g.links[source]) < o.Tolerate {
					t.Fatalf("%s has too few links, and is mixed with others", source)
				}
			}
		}
	}
	for hub, name := range p.Hubs {
		want := min(o.Tolerate, len(g.links[name]))
		if slices.Contains(o.HoldOnly, name) {
			want = 0
		}
		for i := range p.Code.Hubs[hub].DataSymbols {
			if got := holders[erasure.Symbol{Hub: hub, Index: i}]; got != want {
				t.Fatalf("symbol %d of %s has %d holders, want %d", i, name, got, want)
			}
		}
	}
	return p
}

func floor(t testing.TB, g *Graph, o Options) float64 {
	t.Helper()
	least, err := Floor(t.Context(), g, o)
	if err != nil {
		t.Fatal(err)
	}
	return least
}
