package topology

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"meshnode/erasure"
)

// fitsSomeNumbering is the naive twin of fitArray's packing.
func fitsSomeNumbering(net *network, g int) bool {
	class, filled := make([]int, net.size()), make([]int, net.size()/g)
	var assign func(hub int) bool
	assign = func(hub int) bool {
	next:
		for c := 0; hub < net.size() && c < len(filled); c++ {
			for other := range hub {
				if class[other] != c && !net.linked(hub, other) {
					continue next
				}
			}
			if class[hub] = c; filled[c] < g {
				if filled[c]++; assign(hub + 1) {
					return true
				}
				filled[c]--
			}
		}
		return hub == net.size()
	}
	return assign(0)
}

func TestArrayCodeIsFoundWheneverItFits(t *testing.T) {
	rng, verdicts := rand.New(rand.NewPCG(1, 1)), map[bool]int{}
	for range 400 {
		g, classes := 1+rng.IntN(7), 2+rng.IntN(2)
		n, order := g*classes, rng.Perm(g*classes)
		missing := map[[2]int]bool{} // chains of hubs, of any length up to g or just over
		for i, length := 1, 1; i < n; i++ {
			if length++; rng.IntN(3) == 0 || length > g+rng.IntN(8)/7 {
				length = 1
				continue
			}
			missing[[2]int{min(order[i-1], order[i]), max(order[i-1], order[i])}] = true
		}
		graph := graphOf(n, func(a, b int) bool { return !missing[[2]int{a, b}] })
		net := newNetwork(graph, graph.Hubs())
		want := fitsSomeNumbering(net, g)
		if got := newTask(t.Context(), net, Options{Tolerate: g}).fitArray() != nil; got != want {
			t.Fatalf("n = %d, r = %d, without %v: fits is %v, want %v", n, g, missing, got, want)
		}
		if verdicts[want]++; want {
			if p := fit(t, graph, Options{Tolerate: g}); p.Construction != ArrayCode || !p.MDS() {
				t.Fatalf("got %s at %v", p.Construction, p.Overhead())
			}
		}
	}
	if verdicts[true] < 40 || verdicts[false] < 40 {
		t.Errorf("too one-sided to mean much: %v", verdicts)
	}
}

func TestPackingBacktracks(t *testing.T) {
	// Into three classes of 10, largest first fails: 5+4, 4+3+3 and 3+3+3 leave a 2.
	var group []int
	for i, size := range []int{5, 4, 4, 3, 3, 3, 3, 3, 2} {
		for range size {
			group = append(group, i)
		}
	}
	g := graphOf(30, func(a, b int) bool { return group[a] != group[b] })
	if p := fit(t, g, Options{Tolerate: 10}); p.Construction != ArrayCode {
		t.Errorf("got %s", p.Construction)
	}
}

func TestSmallSearchGoesPastTheArrayCode(t *testing.T) {
	g := graphOf(8, func(a, b int) bool { return b-a == 1 || b-a == 2 || b-a >= 6 })
	p := fit(t, g, Options{Tolerate: 4})
	if survivesEveryLoss(t, g, p); p.Construction != SmallMDS || !p.MDS() {
		t.Errorf("got %s at %v", p.Construction, p.Overhead())
	}
}

func TestWhyThereIsNoMDSCode(t *testing.T) {
	for want, c := range map[string]struct {
		graph *Graph
		r     int
	}{
		`no MDS code exists: hub "n0" has 1 link, and every hub needs max(k, r) = 3`: {
			graphOf(5, func(a, b int) bool { return b-a == 1 }), 2},
		"no MDS code exists: losing n0, n1, n4, n5 leaves n0, n1 with 1 surviving neighbour (n6), and their data needs 2": {
			graphOf(8, func(a, b int) bool { return a > 1 || b == 1 || b >= 4 && b <= 6 }), 4},
		"no MDS code was found": {graphOf(19, func(a, b int) bool { return b > 1 }), 2},
	} {
		_, err := Fit(t.Context(), c.graph, Options{Tolerate: c.r, RequireMDS: true})
		if !errors.Is(err, ErrNoMDS) || err.Error() != want {
			t.Errorf("got %v\nwant %s", err, want)
		}
	}
}

// A proof that there is no MDS code must never be given where there is one.
func TestObstaclesAreReal(t *testing.T) {
	rng, proofs := rand.New(rand.NewPCG(2, 2)), 0
	for range 3000 {
		n := 6 + rng.IntN(4)
		g := graphOf(n, func(int, int) bool { return rng.IntN(100) < 72 })
		task := newTask(t.Context(), newNetwork(g, g.Hubs()), Options{Tolerate: n/2 + rng.IntN(2)})
		r, k, starved := task.r, n-task.r, task.starved()
		if starved == nil || len(task.neighbours[task.leastLinked()]) < max(k, r) {
			continue
		}
		proofs++
		around := map[int]bool{}
		for _, hub := range starved {
			for _, other := range task.neighbours[hub] {
				around[other] = true
			}
		}
		for _, hub := range starved {
			delete(around, hub)
		}
		left := len(around) - (r - len(starved))
		if len(starved) > r || left*r >= len(starved)*k || !strings.Contains(task.explain(starved).Error(), fmt.Sprint(" with ", left, " ")) {
			t.Fatalf("r = %d, %v: %v", r, task.neighbours, task.explain(starved))
		}
	}
	if proofs < 5 {
		t.Errorf("only %d proofs were looked at", proofs)
	}
}

func TestProofRedrawsOrGivesUp(t *testing.T) {
	g := complete(6)
	task := newTask(t.Context(), newNetwork(g, g.Hubs()), Options{Tolerate: 2})
	code, _ := erasure.Array(6, 2)
	for _, column := range code.Hubs {
		for i := range column.Parity[0] {
			column.Parity[0][i].Coefficient = 1
		}
	}
	if task.prove(code, 0) == nil {
		t.Error("equal coefficients were proved")
	}
	if task.prove(code, 100) != nil {
		t.Fatal("no coefficients were found")
	}
	survivesEveryLoss(t, g, task.plan(code, Sparse))

	// Hub 0's two symbols share their parity, so no coefficients tell them apart after a loss.
	for holder := range code.Hubs {
		code.Hubs[holder].Parity = nil
	}
	for _, holder := range []int{1, 2} {
		code.Hubs[holder].Parity = [][]erasure.Term{{{Symbol: 0, Coefficient: 1}, {Symbol: 1, Coefficient: 2}}}
	}
	if task.prove(code, 100) == nil {
		t.Error("a broken layout was proved")
	}
}
