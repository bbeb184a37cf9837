//go:build !race

// The planners start no goroutines, and the race detector makes these tests take minutes.

package topology

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"meshnode/internal/testenv"
)

// With -v this prints the table of overheads in the docs.
func TestTargets(t *testing.T) {
	table, err := os.ReadFile(testenv.Shared(t, "topologies/targets.tsv"))
	if err != nil {
		t.Fatal(err)
	}
	targets := 0
	for line := range strings.Lines(string(table)) {
		var name string
		var r int
		var floor, rows, target float64
		if _, err := fmt.Sscan(line, &name, &r, &floor, &rows, &target); err != nil {
			continue
		}
		targets++
		p := fit(t, shared(t, name), Options{Tolerate: r})
		if got := p.Overhead(); got > target || got < floor-0.001 {
			t.Errorf("%s at r = %d: overhead %.3f is not between %v and %v", name, r, got, floor, target)
		}
		t.Logf("| %s | %d | %d | %.3f | **%.3f** | %d | %s |", filepath.Base(name), len(p.Hubs), r, floor, p.Overhead(), r, p.Construction)
	}
	if targets < 18 {
		t.Errorf("only %d targets were read", targets)
	}
}

func TestMoreHubsThanTheFieldHasPoints(t *testing.T) {
	g := complete(260)
	if got := fit(t, g, Options{Tolerate: 20}).Overhead(); got > 0.1 {
		t.Errorf("overhead %v, where the ideal is 0.083", got)
	}
	fit(t, g, Options{Tolerate: 257})
}

func TestSmallChangesMoveFewHubsAndDoNotDrift(t *testing.T) {
	const changes = 8
	rng, g := rand.New(rand.NewPCG(5, 6)), town(3, 36, 7)
	p, moved := fit(t, g, Options{Tolerate: 2}), 0
	if again := fit(t, g, Options{Tolerate: 2, Previous: p}); movedHubs(p, again) != 0 {
		t.Errorf("%d hubs moved in an unchanged graph", movedHubs(p, again))
	}
	for i := range changes {
		name := p.Hubs[rng.IntN(len(p.Hubs))]
		for j, other := range g.Neighbours(name) {
			switch {
			case i%4 == 0: // a hub joins beside it
				_ = g.AddLink(other, fmt.Sprint("new", i))
			case i%4 == 1: // it leaves
				delete(g.links[other], name)
				delete(g.links, name)
			case j == 0: // it loses a link
				delete(g.links[other], name)
				delete(g.links[name], other)
			}
		}
		next := fit(t, g, Options{Tolerate: 2, Previous: &Plan{Hubs: p.Hubs, Code: p.Code}})
		if fresh := fit(t, g, Options{Tolerate: 2}); next.Overhead() > 1.051*fresh.Overhead() {
			t.Errorf("change %d: overhead %v, and %v afresh", i, next.Overhead(), fresh.Overhead())
		}
		p, moved = next, moved+movedHubs(p, next)
	}
	if moved > changes*36/4 {
		t.Errorf("%d hubs of 36 moved at each change", moved/changes)
	}
}

// movedHubs counts the hubs of both plans that have a symbol with other holders.
func movedHubs(before, after *Plan) (moved int) {
	holders := func(p *Plan) map[string][]string {
		all := map[string][]string{}
		for holder, column := range p.Code.Hubs {
			for _, terms := range column.Parity {
				for _, t := range terms {
					all[p.Hubs[t.Hub]] = append(all[p.Hubs[t.Hub]], fmt.Sprint(t.Symbol, " on ", p.Hubs[holder]))
				}
			}
		}
		return all
	}
	was := holders(before)
	for name, is := range holders(after) {
		if was[name] != nil && !slices.Equal(slices.Sorted(slices.Values(is)), slices.Sorted(slices.Values(was[name]))) {
			moved++
		}
	}
	return moved
}

func TestEveryTolerance(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 4))
	dense := graphOf(15, func(int, int) bool { return rng.IntN(10) > 0 })
	for r := 1; r < 15; r++ {
		fit(t, dense, Options{Tolerate: r})
	}
}
