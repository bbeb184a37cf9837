//go:build !race

// The planners start no goroutines, and the race detector makes these tests take minutes.

package topology

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"meshnode/erasure"
	"meshnode/internal/testenv"
)

var long = flag.Bool("long", false, "also run the checks on large graphs that take seconds each")

// With -v and -long this prints the table of overheads in the docs.
func TestTargets(t *testing.T) {
	table, err := os.ReadFile(testenv.Shared(t, "topologies/targets.tsv"))
	if err != nil {
		t.Fatal(err)
	}
	targets := 0
	for line := range strings.Lines(string(table)) {
		var name string
		var r int
		var least, rows, local, trial, exact float64
		if _, err := fmt.Sscan(line, &name, &r, &least, &rows, &local, &trial, &exact); err != nil {
			continue
		}
		targets++
		g, o := shared(t, name), Options{Tolerate: r}
		p := fit(t, g, o)
		if got := p.Overhead(); got > exact || got < least-0.001 {
			t.Errorf("%s at r = %d: overhead %.3f is not between %v and %v", name, r, got, least, exact)
		}
		if len(p.Hubs) > 100 && !*long {
			continue
		}
		if got := floor(t, g, o); math.Abs(got-least) > 0.001 {
			t.Errorf("%s at r = %d: floor %v, want %v", name, r, got, least)
		}
		o.OneTermHolders = p.Hubs
		oneTerm := fit(t, g, o).Overhead()
		if oneTerm > local {
			t.Errorf("%s at r = %d: overhead %.3f with one term a source, want at most %v", name, r, oneTerm, local)
		}
		if *long {
			t.Logf("| %s | %d | %d | %.3f | **%.3f** | %.3f | %.1f | %.1f |", filepath.Base(name), len(p.Hubs), r, least, p.Overhead(), oneTerm,
				readToRebuild(g, p, 1), readToRebuild(g, p, 2))
		}
	}
	if targets < 18 {
		t.Errorf("only %d targets were read", targets)
	}
}

// readToRebuild returns the bytes read for each byte rebuilt: the mean over each
// fully protected hub lost alone, or over each two that are linked.
func readToRebuild(g *Graph, p *Plan, lost int) float64 {
	var sum, cases float64
	full := p.protected()
	for a := range p.Hubs {
		for b := range a + 1 {
			if !full[a] || !full[b] || lost == 1 && a != b || lost == 2 && !g.Linked(p.Hubs[a], p.Hubs[b]) {
				continue
			}
			if len(p.Hubs) > 50 && lost == 2 && (a+b)%8 > 0 { // a sample will do
				continue
			}
			var wanted []erasure.Symbol
			for _, hub := range []int{a, b}[:lost] {
				for i := range p.Code.Hubs[hub].DataSymbols {
					wanted = append(wanted, erasure.Symbol{Hub: hub, Index: i})
				}
			}
			choice := p.Code.Choose(wanted, []int{a, b})
			sum, cases = sum+float64(len(choice.Parity)+len(choice.Data))/float64(len(wanted)), cases+1
		}
	}
	return sum / cases
}

// A street is where tight codes read the most beside the loose ones of release
// 947aae2, whose figures these are.
func TestRebuildingReadsLittleMore(t *testing.T) {
	g := shared(t, "shapes/street-12")
	for r, released := range map[int][]float64{2: {3.67, 3.62}, 3: {2.56, 2.46}} {
		p := fit(t, g, Options{Tolerate: r})
		for i, was := range released {
			if got := readToRebuild(g, p, i+1); got > 1.5*was {
				t.Errorf("r = %d, %d lost: %.2f bytes read for each rebuilt, against %v", r, i+1, got, was)
			}
		}
	}
}

// Each cell is planned alone, and its outside neighbours only hold.
func TestTownInCells(t *testing.T) {
	if !*long {
		t.Skip("needs -long")
	}
	g := shared(t, "shapes/town-1000")
	taken, stored, cells := map[string]bool{}, 0.0, 0
	net := newNetwork(g, g.Hubs())
	all := net.newScope(net.groups(false)[0])
	order := all.outwardFrom(0)
	for _, start := range all.outwardFrom(order[len(order)-1]) {
		if taken[net.names[start]] {
			continue
		}
		cell := []string{net.names[start]}
		taken[cell[0]] = true
		for i := 0; i < len(cell); i++ {
			for _, other := range g.Neighbours(cell[i]) {
				if !taken[other] && len(cell) < 64 {
					taken[other], cell = true, append(cell, other)
				}
			}
		}
		part := NewGraph()
		for _, name := range cell {
			for _, other := range g.Neighbours(name) {
				_ = part.AddLink(name, other)
			}
		}
		outside := slices.DeleteFunc(part.Hubs(), func(name string) bool { return slices.Contains(cell, name) })
		stored += fit(t, part, Options{Tolerate: 2, HoldOnly: outside}).Overhead() * float64(len(cell))
		cells++
	}
	got := stored / float64(len(g.links))
	if t.Logf("%d cells, overhead %.3f", cells, got); got > 0.25 || len(taken) != len(g.links) {
		t.Errorf("overhead %.3f over %d hubs", got, len(taken))
	}
}

func TestSourcesAreDividedWhereSetsAreTooMany(t *testing.T) {
	g := town(4, 40, 7)
	o := Options{Tolerate: 3}
	task := newTask(t.Context(), newNetwork(g, g.Hubs()), o)
	s, rows := &search{task: task, caution: 1024}, task.bestRows()
	if s.makeParts(); len(s.parts) < 2 {
		t.Fatalf("%d parts", len(s.parts))
	}
	p := s.fresh(rows)
	if err := task.prove(&p.Code, task.draws()); err != nil || p.Overhead() >= rows.Overhead() {
		t.Fatalf("overhead %v, and %v by rows: %v", p.Overhead(), rows.Overhead(), err)
	}
	task.options.Previous = p
	if again := s.carryOver(p); again == p || movedHubs(p, again) != 0 {
		t.Error("the parts were not carried over")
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
	n := 10
	if *long {
		n = 15 // where tight codes have too many sets for the field, and need spare parity
	}
	dense := graphOf(n, func(int, int) bool { return rng.IntN(10) > 0 })
	for r := 1; r < n; r++ {
		fit(t, dense, Options{Tolerate: r})
	}
}
