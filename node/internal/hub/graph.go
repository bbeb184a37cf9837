package hub

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/topology"
)

// Rates count only if they differ by this factor; less is not worth giving up
// the array code for.
const rateSpread = 4

// A graph is all that a plan is made from.
type graph struct {
	view *roster.View
	// writers are the hubs of one cell that keep their readings equally long.
	// Parity expires whole, so others would have to move theirs again and again.
	writers []ident.ID
	rings   [][]ident.ID // the writers by distance
	members []ident.ID   // with their neighbours, who only hold parity
	// overflows says that the cell is too large, and the writers only its nearest part.
	overflows bool
	rated     bool
	basis     roster.Name
}

// alike reports whether two hubs may write under one plan.
func alike(v *roster.View, a, b ident.ID) bool {
	x, y := v.Hubs[a], v.Hubs[b]
	return !v.AllCan(roster.Divide) || x.Cell == y.Cell && x.Retain == y.Retain
}

// newGraph takes up to limit writers: the nearest to one hub among those in the cell.
func newGraph(v *roster.View, from ident.ID, cell []ident.ID, limit int) *graph {
	near := slices.SortedFunc(slices.Values(cell), ident.Compare)
	g := &graph{view: v, rings: roster.Rings(from, limit, v.PlanLinks, func(_, to ident.ID) bool {
		return alike(v, from, to) && roster.Contains(near, to)
	})}
	g.writers = slices.Concat(g.rings...)
	slices.SortFunc(g.writers, ident.Compare)
	g.members = slices.Clone(g.writers)
	var rates []uint64
	for _, id := range g.writers {
		if rate := v.Hubs[id].Rate; rate > 0 {
			rates = append(rates, rate)
		}
		for _, other := range v.PlanLinks(id) {
			if !roster.Contains(g.writers, other) {
				g.members = append(g.members, other)
			}
		}
	}
	slices.SortFunc(g.members, ident.Compare)
	g.members = slices.Compact(g.members)
	g.rated = len(rates) > 0 && slices.Max(rates) >= rateSpread*slices.Min(rates)
	text := make([]byte, 0, 256*len(g.writers))
	for _, id := range g.writers {
		links := v.PlanLinks(id)
		text = fmt.Appendf(append(text, id[:]...), " %d %d %d %d:", v.Hubs[id].Tolerate, v.Hubs[id].Unit, g.rate(id), len(links))
		for _, other := range links {
			text = append(text, other[:]...)
		}
	}
	sum := sha256.Sum256(text)
	g.basis = roster.Name(sum[:])
	return g
}

// in returns the graph in a later view of the same shape. A job may be reading this one.
func (g *graph) in(v *roster.View) *graph {
	if g.view == v {
		return g
	}
	next := *g
	next.view = v
	return &next
}

func (g *graph) rate(id ident.ID) uint64 {
	if g.rated {
		return g.view.Hubs[id].Rate
	}
	return 0
}

// protectedBy reports whether the plan uses only present links, and protects
// each writer as well as a new one would.
func (g *graph) protectedBy(p *roster.Plan) bool {
	for _, id := range p.Writers() {
		hub, _ := p.Index(id)
		links := g.view.PlanLinks(id)
		if p.Tolerates(hub) < min(g.view.Hubs[id].Tolerate, len(links)) ||
			slices.ContainsFunc(p.Holders(hub), func(h roster.Holder) bool { return !roster.Contains(links, h.ID) }) {
			return false
		}
	}
	return true
}

// follows reports whether every writer follows the plan, and is content.
func (g *graph) follows(p *roster.Plan) bool {
	if p == nil || !slices.Equal(p.Writers(), g.writers) {
		return false
	}
	for _, later := range g.view.Plans[slices.Index(g.view.Plans, p)+1:] {
		if slices.ContainsFunc(later.Writers(), func(id ident.ID) bool { return roster.Contains(g.writers, id) }) {
			return false
		}
	}
	return !slices.ContainsFunc(g.writers, func(id ident.ID) bool { return g.view.Hubs[id].Renew == p.Name })
}

func hexName(id ident.ID) string { return hex.EncodeToString(id[:]) }

// A Planner is topology.Fit, or anything that gives the same plans.
type Planner func(context.Context, *topology.Graph, topology.Options) (*topology.Plan, error)

// plan reads only the view, so it can run beside the hub.
func (g *graph) plan(ctx context.Context, fit Planner, tolerate int, previous *roster.Plan) (*roster.Plan, error) {
	p := &roster.Plan{Generation: 1, Tolerate: tolerate, Basis: g.basis, Members: g.members}
	if n := len(g.view.Plans); n > 0 {
		p.Generation = g.view.Plans[n-1].Generation + 1
	}
	options := topology.Options{Tolerate: min(tolerate, len(g.members)-1)}
	if g.rated {
		options.Rates = map[string]float64{}
	}
	links := topology.NewGraph()
	for _, id := range g.members {
		a, name := g.view.Hubs[id], hexName(id)
		p.Units = append(p.Units, a.Unit)
		links.AddHub(name)
		if !a.Can(roster.MixTerms) {
			options.OneTermHolders = append(options.OneTermHolders, name)
		}
		if !roster.Contains(g.writers, id) {
			options.HoldOnly = append(options.HoldOnly, name)
			continue
		}
		p.Generation = max(p.Generation, a.Floor)
		if len(a.Moved) > 0 {
			p.Generation = max(p.Generation, a.Moved[len(a.Moved)-1].To)
		}
		if g.rated {
			options.Rates[name] = float64(g.rate(id))
		}
	}
	for _, id := range g.writers {
		for _, other := range g.view.PlanLinks(id) {
			if ident.Compare(id, other) < 0 || !roster.Contains(g.writers, other) {
				if err := links.AddLink(hexName(id), hexName(other)); err != nil {
					return nil, err
				}
			}
		}
	}
	if previous != nil && previous.Matrix.Tolerate == options.Tolerate {
		options.Previous = &topology.Plan{Code: previous.Matrix}
		for _, id := range previous.Members {
			options.Previous.Hubs = append(options.Previous.Hubs, hexName(id))
		}
	}
	fitted, err := fit(ctx, links, options)
	if err != nil {
		return nil, err
	}
	p.Matrix = fitted.Code // in order of name, which is that of id
	return p, nil
}
