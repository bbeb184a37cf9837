package hub

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/topology"
)

const (
	// A graph that never goes quiet is planned for after this many settles.
	patience = 10
	// startGrace lets a mesh that is restarted as a whole keep its plan.
	startGrace = 5 * time.Second
	// Rates count only if they differ by this factor; less is not worth giving
	// up the array code for.
	rateSpread = 4
	// Every plan stays in every roster until it expires. So after this many in
	// a day, none is made that would only save space.
	dailyPlans = 12
)

// proposer makes plans while this hub has the lowest id among those that it
// could share one with. If it dies, the next lowest finds itself in that place.
type proposer struct {
	hub     *Hub
	started time.Time

	graph    *graph
	changed  time.Time // when the graph last did
	wanted   time.Time // since when a new plan has been; zero if none is
	proposed time.Time
	current  *roster.Plan
	recent   []time.Time // when each plan of the last day came
	hasty    int         // plans in a row that were unwanted as soon as made
	planning atomic.Bool
}

// A graph is all that a plan is made from.
type graph struct {
	view    *roster.View
	members []ident.ID
	rated   bool
	basis   roster.Name
}

func newGraph(v *roster.View, self ident.ID) *graph {
	g := &graph{view: v, members: ident.Sorted(roster.Reach(self, v.PlanLinks))}
	if len(g.members) < 2 {
		return g
	}
	var rates []uint64
	for _, id := range g.members {
		if rate := v.Hubs[id].Rate; rate > 0 {
			rates = append(rates, rate)
		}
	}
	g.rated = len(rates) > 0 && slices.Max(rates) >= rateSpread*slices.Min(rates)
	sum := sha256.New()
	for _, id := range g.members {
		links := v.PlanLinks(id)
		fmt.Fprintf(sum, "%s %d %d %d %d:", id[:], v.Hubs[id].Tolerate, v.Hubs[id].Unit, g.rate(id), len(links))
		for _, other := range links {
			sum.Write(other[:])
		}
	}
	g.basis = roster.Name(sum.Sum(nil))
	return g
}

func (g *graph) rate(id ident.ID) uint64 {
	if g.rated {
		return g.view.Hubs[id].Rate
	}
	return 0
}

// protectedBy reports whether the plan uses only present links, and protects
// each member as well as a new one would.
func (g *graph) protectedBy(p *roster.Plan) bool {
	for hub, id := range p.Members {
		links := g.view.PlanLinks(id)
		if p.Matrix.Tolerates(hub) < min(g.view.Hubs[id].Tolerate, len(links)) {
			return false
		}
		for _, t := range slices.Concat(p.Matrix.Hubs[hub].Parity...) {
			if !roster.Contains(links, p.Members[t.Hub]) {
				return false
			}
		}
	}
	return true
}

// follows reports whether every member follows the plan, and is content.
func (g *graph) follows(p *roster.Plan) bool {
	if p == nil || !slices.Equal(p.Members, g.members) {
		return false
	}
	for _, later := range g.view.Plans[slices.Index(g.view.Plans, p)+1:] {
		if slices.ContainsFunc(later.Members, func(id ident.ID) bool { return roster.Contains(g.members, id) }) {
			return false
		}
	}
	return !slices.ContainsFunc(g.members, func(id ident.ID) bool { return g.view.Hubs[id].Renew == p.Name })
}

// update reports whether the current plan serves, and proposes one if it is time.
func (p *proposer) update(v *roster.View, current *roster.Plan) bool {
	h := p.hub
	if h.announcer.spoken.IsZero() {
		return false
	}
	if p.graph == nil || p.graph.view != v {
		g := newGraph(v, h.self)
		if p.graph == nil || g.basis != p.graph.basis {
			p.changed = time.Now()
		}
		p.graph = g
	}
	g, settle := p.graph, h.cfg.Settle
	p.recent = slices.DeleteFunc(p.recent, func(t time.Time) bool { return time.Since(t) > 24*time.Hour })
	if current != p.current {
		p.current, p.recent = current, append(p.recent, time.Now())
	}
	// The proposer may have counted more plans than this hub, which shows in its silence.
	thrifty := len(p.recent) > dailyPlans || g.members[0] != h.self && time.Since(p.changed) > 2*patience*settle
	served := g.follows(current) && (current.Basis == g.basis || thrifty && g.protectedBy(current))
	if served || len(g.members) < 2 || g.members[0] != h.self {
		p.wanted = time.Time{}
		return served
	}
	if p.planning.Load() {
		return false
	}
	if p.wanted.IsZero() {
		p.wanted = time.Now()
	}
	if p.changed.After(p.proposed) || p.wanted.Sub(p.proposed) > settle<<min(p.hasty+1, 10) {
		p.hasty = 0
	}
	waited := time.Since(p.wanted)
	if waited < settle<<min(p.hasty, 10) || time.Since(p.changed) < settle && waited < patience*settle ||
		current != nil && time.Since(p.started) < startGrace && h.memory.starts() > 1 {
		return false
	}
	p.wanted, p.proposed = time.Time{}, time.Now()
	p.hasty++
	p.planning.Store(true)
	h.tasks.Go(func() {
		defer p.planning.Store(false)
		plan, err := g.plan(h.ctx, h.cfg.Tolerate, current)
		if h.ctx.Err() != nil {
			return
		}
		if h.notices.setError("plan", "no plan could be made", err); err == nil {
			plan.Nonce = h.cfg.Random()
			_ = h.publish(plan) // which tells of its own failure
		}
	})
	return false
}

func hexName(id ident.ID) string { return hex.EncodeToString(id[:]) }

func (g *graph) plan(ctx context.Context, tolerate int, previous *roster.Plan) (*roster.Plan, error) {
	p := &roster.Plan{Generation: 1, Tolerate: tolerate, Basis: g.basis, Members: g.members}
	if n := len(g.view.Plans); n > 0 {
		p.Generation = g.view.Plans[n-1].Generation + 1
	}
	for _, id := range g.members {
		p.Generation = max(p.Generation, g.view.Hubs[id].Floor)
	}
	options := topology.Options{Tolerate: min(tolerate, len(g.members)-1)}
	if g.rated {
		options.Rates = map[string]float64{}
	}
	links := topology.NewGraph()
	for _, id := range g.members {
		p.Units = append(p.Units, g.view.Hubs[id].Unit)
		options.OneTermHolders = append(options.OneTermHolders, hexName(id))
		if links.AddHub(hexName(id)); g.rated {
			options.Rates[hexName(id)] = float64(g.rate(id))
		}
	}
	for _, id := range g.members {
		for _, other := range g.view.PlanLinks(id) {
			if ident.Compare(id, other) < 0 {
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
	fitted, err := topology.Fit(ctx, links, options)
	if err != nil {
		return nil, err
	}
	p.Matrix = fitted.Code // in order of name, which is that of id
	return p, nil
}
