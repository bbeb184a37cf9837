// Package topology holds graphs of which hubs hear each other, and fits an
// erasure code to one. It does no I/O beyond reading a graph.
//
// Build a [Graph], or [Read] one. [Fit] returns a proved [Plan] for it, whose
// Code is used through package [meshnode/erasure]. [Floor] says how little any
// code could store, to set beside [Plan.Overhead].
package topology

import (
	"errors"
	"fmt"
	"maps"
	"slices"
)

// A Graph is named hubs and the links between them, which work both ways.
type Graph struct {
	links map[string]map[string]bool
}

// NewGraph returns a graph with no hubs.
func NewGraph() *Graph { return &Graph{links: map[string]map[string]bool{}} }

// AddHub adds a hub with no links, unless the graph has it already.
func (g *Graph) AddHub(name string) {
	if g.links[name] == nil {
		g.links[name] = map[string]bool{}
	}
}

// AddLink links two different hubs, adding them if need be. A repeat changes nothing.
func (g *Graph) AddLink(a, b string) error {
	if a == "" || b == "" {
		return errors.New("a link has a hub with no name")
	}
	if a == b {
		return fmt.Errorf("hub %q is linked to itself", a)
	}
	g.AddHub(a)
	g.AddHub(b)
	g.links[a][b], g.links[b][a] = true, true
	return nil
}

// Hubs returns the hubs' names, sorted.
func (g *Graph) Hubs() []string { return slices.Sorted(maps.Keys(g.links)) }

// Neighbours returns the hubs that one is linked to, sorted.
func (g *Graph) Neighbours(name string) []string { return slices.Sorted(maps.Keys(g.links[name])) }

// Linked reports whether two hubs are linked.
func (g *Graph) Linked(a, b string) bool { return g.links[a][b] }
