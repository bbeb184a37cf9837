package topology

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"meshnode/erasure"
)

// rebuilds erases hubs and reports whether one of them gets its bytes back.
func rebuilds(c *erasure.Code, hub int, lost []int) bool {
	data := func(hub, symbol int) byte { return sha256.Sum256([]byte{byte(hub), byte(symbol)})[0] }
	var equations [][]erasure.Term
	var rest []byte
	var unknown []erasure.Symbol
	for holder, column := range c.Hubs {
		if slices.Contains(lost, holder) {
			for i := range column.DataSymbols {
				unknown = append(unknown, erasure.Symbol{Hub: holder, Index: i})
			}
			continue
		}
		for _, terms := range column.Parity {
			var sum byte // the parity, less its known terms
			for _, t := range terms {
				if slices.Contains(lost, t.Hub) {
					sum ^= erasure.Mul(t.Coefficient, data(t.Hub, t.Symbol))
				}
			}
			equations, rest = append(equations, terms), append(rest, sum)
		}
	}
	solved := erasure.Solve(equations, unknown)
	for i := range c.Hubs[hub].DataSymbols {
		steps, got := solved[erasure.Symbol{Hub: hub, Index: i}], byte(0)
		for _, step := range steps {
			got ^= erasure.Mul(step.Factor, rest[step.Equation])
		}
		if steps == nil || got != data(hub, i) {
			return false
		}
	}
	return true
}

// survivesEveryLoss goes through all patterns of up to r losses, without the rank check.
func survivesEveryLoss(t *testing.T, g *Graph, p *Plan, holdOnly ...string) {
	t.Helper()
	var lose func(lost []int, from int)
	lose = func(lost []int, from int) {
		for _, hub := range lost {
			if !slices.Contains(holdOnly, p.Hubs[hub]) && len(lost) == min(p.Code.Tolerate, len(g.links[p.Hubs[hub]])) && !rebuilds(&p.Code, hub, lost) {
				t.Fatalf("hub %d does not survive the loss of %v in %+v", hub, lost, p)
			}
		}
		for hub := from; hub < len(p.Hubs) && len(lost) < p.Code.Tolerate; hub++ {
			lose(append(lost, hub), hub+1)
		}
	}
	lose(nil, 0)
}

func TestRandomGraphsSurviveRealLosses(t *testing.T) {
	rng, seen := rand.New(rand.NewPCG(1, 2)), map[Construction]int{}
	var previous *Plan
	for i := range 300 {
		n := 2 + rng.IntN(9)
		g, o := randomGraph(rng, n), Options{Tolerate: 1 + rng.IntN(min(n-1, 2+i%4)), Previous: previous}
		if i%3 == 0 {
			o.Rates = map[string]float64{"n0": 1, "n1": float64(rng.IntN(200)), "n2": 1e-9, "n3": 40}
		}
		if i%5 < 3 {
			o.OneTermHolders = some(rng, g, 1+i%5)
		}
		if i%7 == 0 {
			o.HoldOnly = some(rng, g, 3)
		}
		previous = fit(t, g, o)
		survivesEveryLoss(t, g, previous, o.HoldOnly...)
		if got, least := previous.OverheadAt(o.Rates), floor(t, g, o); got > float64(o.Tolerate)+1e-9 || got < least-1e-6 {
			t.Errorf("overhead %v is not between the floor, %v, and that of plain copies", got, least)
		}
		seen[previous.Construction]++
	}
	if len(seen) != 5 {
		t.Errorf("not every construction was tried: %v", seen)
	}
}

func TestPartsArePlannedAlone(t *testing.T) {
	g := graphOf(11, func(a, b int) bool { return a/4 == b/4 && b < 10 })
	p := fit(t, g, Options{Tolerate: 2})
	if p.Overhead() != 1 || p.MDS() || p.Construction != ArrayCode {
		t.Errorf("%s with overhead %v, MDS %v", p.Construction, p.Overhead(), p.MDS())
	}
}

func TestFarLossesLeaveTheMargin(t *testing.T) {
	g := graphOf(40, func(a, b int) bool { return b-a <= 3 })
	p := fit(t, g, Options{Tolerate: 2})
	var far []int
	for hub := 20; hub < 40; hub++ {
		far = append(far, slices.Index(p.Hubs, fmt.Sprint("n", hub)))
	}
	if alive, lost := p.Code.Margin(0, far), p.Code.Margin(0, append(far, 0)); alive != 2 || lost != 1 {
		t.Errorf("margins %d and %d, want 2 and 1", alive, lost)
	}
}

// The sum changes with any change to the search. It is here to differ on a
// machine, or from run to run, where the search is not the same.
func TestSameCodeOnEveryMachine(t *testing.T) {
	g, sum := town(1, 30, 7), sha256.New()
	first := fit(t, g, Options{Tolerate: 3})
	_ = g.AddLink("n0", "newcomer")
	_ = g.AddLink("n1", "newcomer")
	fmt.Fprint(sum, first.Code, fit(t, g, Options{Tolerate: 3, Previous: first}).Code,
		fit(t, g, Options{Tolerate: 2, Rates: map[string]float64{"n0": 0.3, "n1": 7, "n2": 110}}).Code,
		fit(t, g, Options{Tolerate: 2, OneTermHolders: g.Hubs()[:20], HoldOnly: g.Hubs()[15:22]}).Code, floor(t, g, Options{Tolerate: 3}))
	if got, want := fmt.Sprintf("%x", sum.Sum(nil)[:8]), "0e98aff039b9f334"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func mixedRates(g *Graph) map[string]float64 {
	rates := map[string]float64{}
	for i := range len(g.links) {
		rates[fmt.Sprint("n", i)] = []float64{1, 10, 100}[i%3]
	}
	return rates
}

func TestRatesSaveStorage(t *testing.T) {
	g := town(2, 24, 9)
	rates := mixedRates(g)
	blind, rated := fit(t, g, Options{Tolerate: 2}), fit(t, g, Options{Tolerate: 2, Rates: rates})
	if was, is := blind.OverheadAt(rates), rated.OverheadAt(rates); is >= was {
		t.Errorf("overhead %v with rates, %v without", is, was)
	}

	// Two hubs at 100 may both be lost, so 200 of parity is the least for these 233.
	g = complete(8)
	rates = mixedRates(g)
	rated = fit(t, g, Options{Tolerate: 2, Rates: rates})
	if got := rated.OverheadAt(rates); math.Abs(got-200.0/233) > 1e-9 {
		t.Errorf("overhead %v, want 200/233", got)
	}
	symbols := func(name string) int { return rated.Code.Hubs[slices.Index(rated.Hubs, name)].DataSymbols }
	if symbols("n2") <= symbols("n0") {
		t.Errorf("a fast hub has %d symbols and a slow one %d", symbols("n2"), symbols("n0"))
	}
	equal := map[string]float64{"n0": 5, "n1": 0, "n2": 5}
	if p := fit(t, complete(8), Options{Tolerate: 2, Rates: equal}); p.Construction != ArrayCode {
		t.Errorf("equal rates gave %s", p.Construction)
	}
}

// countdown is a context that is cancelled once it has been asked so often.
type countdown struct {
	context.Context
	left int
}

func (c *countdown) Err() error {
	if c.left--; c.left < 0 {
		return context.Canceled
	}
	return nil
}

func TestCancelledAtAnyPoint(t *testing.T) {
	g := graphOf(9, func(a, b int) bool { return b-a <= 3 })
	o := Options{Tolerate: 2, Previous: fit(t, graphOf(9, func(a, b int) bool { return b-a <= 4 && b > 1 }), Options{Tolerate: 2})}
	for after := 0; ; after++ {
		ctx := &countdown{t.Context(), after}
		p, err := Fit(ctx, g, o)
		if ctx.left >= 0 && err == nil {
			return
		}
		if p != nil || !errors.Is(err, context.Canceled) {
			t.Fatalf("after %d: got %v, %v", after, p, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	for want, c := range map[string]struct {
		hubs int
		Options
	}{
		"no hubs":                   {0, Options{Tolerate: 1}},
		"one hub":                   {1, Options{Tolerate: 1}},
		"1 to 3 losses, not 0":      {4, Options{}},
		"1 to 3 losses, not 4":      {4, Options{Tolerate: 4}},
		"impossible rate, -1":       {4, Options{Tolerate: 1, Rates: map[string]float64{"n0": -1}}},
		"impossible rate, NaN":      {4, Options{Tolerate: 1, Rates: map[string]float64{"n0": math.NaN()}}},
		`"n9" is named as a holder`: {4, Options{Tolerate: 1, OneTermHolders: []string{"n9"}}},
		"none can only hold":        {4, Options{Tolerate: 1, RequireMDS: true, HoldOnly: []string{"n0"}}},
		"previous plan names 1":     {4, Options{Tolerate: 1, Previous: &Plan{Hubs: []string{"n0"}}}},
		"previous plan: a code ne":  {4, Options{Tolerate: 1, Previous: &Plan{}}},
	} {
		if _, err := Fit(t.Context(), complete(c.hubs), c.Options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
