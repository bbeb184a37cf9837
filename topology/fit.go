package topology

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"meshnode/erasure"
)

// maxHubs bounds the planners' table of links, which has a bit for each pair.
const maxHubs = 1 << 14

// Options say what a plan is for.
type Options struct {
	// Tolerate is r, from 1 to one less than the number of hubs.
	Tolerate int
	// Rates are the hubs' data rates by name, in any one unit. A hub that is
	// missing, or has 0, counts as the median of the others.
	Rates map[string]float64
	// Previous is a plan for a similar graph; only its Hubs and Code are read.
	// Symbols keep its holders, as far as that stores within 5% of a fresh plan.
	Previous *Plan
	// RequireMDS makes Fit fail with ErrNoMDS unless it reaches overhead r/k
	// with every hub fully protected. That is at equal rates, so Rates is ignored.
	RequireMDS bool
	// OneTermHolders names the hubs that must never hold a parity symbol with two
	// terms of one source. Any other hub may, which makes for a cheaper code.
	OneTermHolders []string
	// HoldOnly names the hubs that hold parity but have no data in this plan. They
	// count among the r losses. Each gets one data symbol, which nobody holds.
	HoldOnly []string
}

// Fit returns the cheapest code that it finds for a graph, proved by
// erasure.Code.CheckHub for every hub. A hub with d < r links is protected
// against d losses. The same graph and options give the same plan on every machine.
// It uses one goroutine, and soon returns the context's error once that is cancelled.
func Fit(ctx context.Context, g *Graph, o Options) (*Plan, error) {
	names := g.Hubs()
	if err := o.validate(g); err != nil {
		return nil, err
	}
	all := newNetwork(g, names)
	if o.RequireMDS {
		o.Rates = nil
		return newTask(ctx, all, o).requireMDS()
	}
	plan := &Plan{Hubs: names, Code: erasure.Code{Tolerate: o.Tolerate, Hubs: make([]erasure.Column, len(names))}}
	o.Rates = completeRates(names, o.Rates)
	largest := 0
	for _, group := range all.groups(false) {
		part := all
		if len(group) < len(names) {
			part = newNetwork(g, all.namesOf(group))
		}
		fitted := newTask(ctx, part, o).fit()
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if fitted == nil {
			return nil, errors.New("no code for this graph could be proved")
		}
		transplant(&plan.Code, &fitted.Code, group)
		if len(group) > largest {
			largest, plan.Construction = len(group), fitted.Construction
		}
	}
	return plan, nil
}

func (o Options) validate(g *Graph) error {
	switch hubs := len(g.links); {
	case hubs == 0:
		return errors.New("the graph has no hubs")
	case hubs == 1:
		return errors.New("the graph has one hub, and a code needs at least two")
	case hubs > maxHubs:
		return fmt.Errorf("the graph has %d hubs, and the planner takes at most %d", hubs, maxHubs)
	case o.Tolerate < 1 || o.Tolerate >= hubs:
		return fmt.Errorf("%d hubs can tolerate from 1 to %d losses, not %d", hubs, hubs-1, o.Tolerate)
	case o.RequireMDS && len(o.HoldOnly) > 0:
		return errors.New("an MDS code has data on every hub, so none can only hold")
	}
	for _, name := range slices.Concat(o.OneTermHolders, o.HoldOnly) {
		if g.links[name] == nil {
			return fmt.Errorf("hub %q is named as a holder, and is not in the graph", name)
		}
	}
	for name, rate := range o.Rates {
		if !(rate >= 0) || math.IsInf(rate, 0) {
			return fmt.Errorf("hub %q has an impossible rate, %v", name, rate)
		}
	}
	if p := o.Previous; p != nil {
		if len(p.Hubs) != len(p.Code.Hubs) {
			return fmt.Errorf("the previous plan names %d hubs and has columns for %d", len(p.Hubs), len(p.Code.Hubs))
		}
		if err := p.Code.Validate(); err != nil {
			return fmt.Errorf("the previous plan: %w", err)
		}
	}
	return nil
}

func completeRates(names []string, given map[string]float64) map[string]float64 {
	rates := make(map[string]float64, len(names))
	for hub, rate := range ratesOf(names, given) {
		rates[names[hub]] = rate
	}
	return rates
}

// A task is one connected part of a graph, to be planned for.
type task struct {
	*network
	ctx       context.Context
	options   Options
	r         int
	protected []int   // the hubs with data and at least r links
	rates     []int64 // nil if those hubs' are all equal

	oneTerm, holdOnly []bool // by hub
}

func newTask(ctx context.Context, n *network, o Options) *task {
	t := &task{network: n, ctx: ctx, options: o, r: o.Tolerate, oneTerm: n.marked(o.OneTermHolders), holdOnly: n.marked(o.HoldOnly)}
	for hub, rate := range ratesOf(n.names, o.Rates) {
		t.rates = append(t.rates, int64(rate*rateSteps))
		if len(n.neighbours[hub]) >= t.r && !t.holdOnly[hub] {
			t.protected = append(t.protected, hub)
		}
	}
	if !slices.ContainsFunc(t.protected, func(hub int) bool { return t.rates[hub] != t.rates[t.protected[0]] }) {
		t.rates = nil
	}
	return t
}

// fit returns nil only if it was cancelled, or by a fault in a planner.
func (t *task) fit() *Plan {
	if len(t.protected) == 0 { // copies need no proof, and a code this small is not valid alone
		return t.plan(t.newCode(t.evenDeal(1)), Copies)
	}
	best := t.fitMDS(1)
	if best != nil && t.rates == nil {
		return best
	}
	// Of equal candidates the earlier wins, and only the winner needs a proof.
	if rows := t.bestRows(); best == nil || t.cheaper(rows, best, 0) {
		best = rows
	}
	search := t.newSearch()
	for sparse := search.fresh(best); sparse != nil && t.cheaper(sparse, best, 0); sparse = search.fresh(best) {
		err := t.prove(&sparse.Code, t.draws())
		if err == nil {
			return search.carryOver(sparse)
		}
		search.ease(err)
	}
	if t.prove(&best.Code, 0) != nil {
		return nil
	}
	return search.carryOver(best)
}

func (t *task) draws() int { return 100 + 4*t.size() }

// cheaper reports whether one plan stores less than another, by more than so
// many hundredths and more than the rounding of sizes.
func (t *task) cheaper(p, than *Plan, by int64) bool {
	return saves(t.stored(&p.Code), t.stored(&than.Code), by)
}

func saves(stored, than, hundredths int64) bool { return stored < than-than*hundredths/100-than>>14 }

// stored sums the sizes of the parity symbols that are not weak hubs' copies.
func (t *task) stored(code *erasure.Code) int64 { return t.storedFor(code, nil) }

// storedFor counts each parity symbol by the share of its terms that some hubs have.
func (t *task) storedFor(code *erasure.Code, hubs []bool) (sum int64) {
	for _, column := range code.Hubs {
		for _, terms := range column.Parity {
			var size, share int64
			for _, term := range terms {
				size = max(size, t.symbolSize(term.Hub, code.Hubs[term.Hub].DataSymbols))
				if len(t.neighbours[term.Hub]) >= t.r && (hubs == nil || hubs[term.Hub]) {
					share++
				}
			}
			sum += size * share / int64(len(terms))
		}
	}
	return sum
}

func (t *task) plan(code *erasure.Code, c Construction) *Plan {
	return &Plan{Hubs: t.names, Code: *code, Construction: c}
}

// newCode starts a code with the hubs that have too few links. Each gives a
// plain copy to every neighbour, so that it cannot spoil another's parity.
func (t *task) newCode(d deal) *erasure.Code {
	code := &erasure.Code{Tolerate: t.r, Hubs: make([]erasure.Column, t.size())}
	for hub, neighbours := range t.neighbours {
		code.Hubs[hub].DataSymbols = d[hub]
		if len(neighbours) >= t.r || t.holdOnly[hub] {
			continue
		}
		for _, holder := range neighbours {
			code.Hubs[holder].Parity = append(code.Hubs[holder].Parity, []erasure.Term{{Hub: hub, Coefficient: 1}})
		}
	}
	return code
}

func (t *task) leastLinked() (least int) {
	for hub, neighbours := range t.neighbours {
		if len(neighbours) < len(t.neighbours[least]) {
			least = hub
		}
	}
	return least
}
