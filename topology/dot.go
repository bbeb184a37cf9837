package topology

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"gonum.org/v1/gonum/graph/formats/dot"
	"gonum.org/v1/gonum/graph/formats/dot/ast"
)

// Bounds on what a short DOT file can ask for, with subgraphs as the ends of edges.
const (
	maxDOTEdges = 1 << 20
	maxDOTDepth = 100
)

// A dotReader gathers a DOT graph. In a digraph an edge says that one hub is
// heard by another, and a link needs an edge each way.
type dotReader struct {
	graph    *Graph
	directed bool
	oneWay   map[[2]string]bool
	edges    int
}

func readDOT(text, file string) (*Graph, error) {
	parsed, err := dot.ParseString(text + "\n")
	if err != nil {
		cause := strings.Join(strings.Fields(err.Error()), " ")
		if place, rest, found := strings.Cut(cause, ": error: "); found { // line:column
			file, cause = file+":"+place, rest
		}
		return nil, fmt.Errorf("%s: not valid DOT: %s", file, cause)
	}
	if len(parsed.Graphs) != 1 {
		return nil, fmt.Errorf("%s: it has %d graphs, not one", file, len(parsed.Graphs))
	}
	d := dotReader{graph: NewGraph(), directed: parsed.Graphs[0].Directed, oneWay: map[[2]string]bool{}}
	if _, err := d.statements(parsed.Graphs[0].Stmts, 0); err != nil {
		return nil, fmt.Errorf("%s: %w", file, err)
	}
	for edge := range d.oneWay {
		if d.graph.Linked(edge[0], edge[1]) {
			return d.graph, nil
		}
	}
	if len(d.oneWay) > 0 {
		return nil, fmt.Errorf("%s: no edge of this digraph goes both ways, as a link must: use graph and --", file)
	}
	return d.graph, nil
}

// statements returns the hubs that they mention.
func (d *dotReader) statements(list []ast.Stmt, depth int) (hubs []string, err error) {
	if depth > maxDOTDepth {
		return nil, fmt.Errorf("subgraphs are nested more than %d deep", maxDOTDepth)
	}
	for _, statement := range list {
		var start ast.Vertex
		var edge *ast.Edge
		switch s := statement.(type) {
		case *ast.NodeStmt:
			start = s.Node
		case *ast.Subgraph:
			start = s
		case *ast.EdgeStmt:
			start, edge = s.From, s.To
		default:
			continue
		}
		if announces(statement) {
			edge = nil
		}
		from, err := d.vertex(start, depth)
		for ; err == nil && edge != nil; edge = edge.To {
			var to []string
			if to, err = d.vertex(edge.Vertex, depth); err == nil {
				err = d.join(from, to)
			}
			hubs, from = append(hubs, from...), to
		}
		if err != nil {
			return nil, err
		}
		hubs = append(hubs, from...)
	}
	return hubs, nil
}

// announces reports whether an edge leads to what a hub routes for, as OLSR and B.A.T.M.A.N. label it.
func announces(statement ast.Stmt) bool {
	edge, ok := statement.(*ast.EdgeStmt)
	return ok && slices.ContainsFunc(edge.Attrs, func(a *ast.Attr) bool {
		label := strings.Trim(a.Val, `"`)
		return a.Key == "label" && (label == "HNA" || label == "TT")
	})
}

func (d *dotReader) vertex(v ast.Vertex, depth int) ([]string, error) {
	if sub, ok := v.(*ast.Subgraph); ok {
		return d.statements(sub.Stmts, depth+1)
	}
	name := v.(*ast.Node).ID
	if len(name) >= 2 && name[0] == '"' {
		name = strings.ReplaceAll(name[1:len(name)-1], `\"`, `"`)
	}
	if name == "" {
		return nil, errors.New("a hub has no name")
	}
	if isSubnet(name) {
		return nil, nil
	}
	d.graph.AddHub(name)
	return []string{name}, nil
}

func (d *dotReader) join(from, to []string) error {
	for _, a := range from {
		for _, b := range to {
			if d.edges++; d.edges > maxDOTEdges {
				return fmt.Errorf("it has more than %d edges", maxDOTEdges)
			}
			if d.directed && a != b && !d.oneWay[[2]string{b, a}] {
				d.oneWay[[2]string{a, b}] = true
			} else if err := d.graph.AddLink(a, b); err != nil {
				return err
			}
		}
	}
	return nil
}
