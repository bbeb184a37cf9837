// Package survey tells an installer what a plan costs, where the graph under it
// is weak, and which new links would help most.
package survey

import (
	"context"
	"slices"

	"meshnode/topology"
)

// A Survey is a plan, and what is worth knowing about it.
type Survey struct {
	Graph   *topology.Graph
	Options topology.Options
	Plan    *topology.Plan

	Hubs  []Hub // in the plan's order
	Links int
	// Parts are the groups of hubs that reach each other, largest first.
	Parts [][]int
	// Floor is the overhead that no code can go below, at the plan's rates.
	Floor float64
	// Advice is empty until Advise is called.
	Advice []Advice
}

// A Hub is one hub's place in the mesh.
type Hub struct {
	Name       string
	Neighbours []int
	// Load is the parity that it holds, in multiples of the mean hub's data.
	Load float64
	// Weak is set if it has fewer than r links.
	Weak bool
	// CutsOff is how many hubs its loss would part from the largest group left.
	CutsOff int
}

// New surveys a plan that was fitted to the graph with these options.
func New(ctx context.Context, g *topology.Graph, o topology.Options, p *topology.Plan) (*Survey, error) {
	floor, err := topology.Floor(ctx, g, o)
	if err != nil {
		return nil, err
	}
	s := &Survey{Graph: g, Options: o, Plan: p, Floor: floor, Hubs: make([]Hub, len(p.Hubs))}
	neighbours := make([][]int, len(p.Hubs))
	for hub, name := range p.Hubs {
		for _, other := range g.Neighbours(name) {
			i, _ := slices.BinarySearch(p.Hubs, other)
			neighbours[hub] = append(neighbours[hub], i)
		}
		s.Links += len(neighbours[hub])
	}
	s.Links /= 2
	cuts := findCuts(neighbours)
	for hub, load := range p.Loads(o.Rates) {
		s.Hubs[hub] = Hub{p.Hubs[hub], neighbours[hub], load, len(neighbours[hub]) < o.Tolerate, cuts.cutsOff(hub)}
	}
	s.Parts = cuts.parts
	slices.SortStableFunc(s.Parts, func(a, b []int) int { return len(b) - len(a) })
	return s, nil
}

// Busiest returns the hub that holds the most.
func (s *Survey) Busiest() Hub {
	busiest := s.Hubs[0]
	for _, h := range s.Hubs {
		if h.Load > busiest.Load+1e-9 {
			busiest = h
		}
	}
	return busiest
}

// stored is all that a plan stores for each byte of data, plain copies included.
func stored(p *topology.Plan, rates map[string]float64) (mean float64) {
	for _, load := range p.Loads(rates) {
		mean += load / float64(len(p.Hubs))
	}
	return mean
}
