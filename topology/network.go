package topology

import "slices"

// A network is a graph as the planners use it, with its hubs numbered.
type network struct {
	names      []string
	neighbours [][]int
	matrix     []uint64 // a bit for each pair
	words      int      // in a hub's line of the matrix
}

// newNetwork takes sorted names, which must include all their neighbours.
func newNetwork(g *Graph, names []string) *network {
	n := &network{names: names, neighbours: make([][]int, len(names)), words: (len(names) + 63) / 64}
	n.matrix = make([]uint64, len(names)*n.words)
	for hub, name := range names {
		for _, other := range g.Neighbours(name) {
			i, _ := slices.BinarySearch(names, other)
			n.neighbours[hub] = append(n.neighbours[hub], i)
			n.matrix[hub*n.words+i/64] |= 1 << (i % 64)
		}
	}
	return n
}

func (n *network) size() int { return len(n.names) }

func (n *network) linked(a, b int) bool { return n.matrix[a*n.words+b>>6]>>(b&63)&1 == 1 }

// groups returns the connected groups of hubs, each sorted: over links, or with
// missing set, over the links that there are not.
func (n *network) groups(missing bool) [][]int {
	var groups [][]int
	met := make([]bool, n.size())
	for start := range met {
		if met[start] {
			continue
		}
		met[start] = true
		group := []int{start}
		for i := 0; i < len(group); i++ {
			for other := range met {
				if !met[other] && n.linked(group[i], other) != missing {
					met[other], group = true, append(group, other)
				}
			}
		}
		slices.Sort(group)
		groups = append(groups, group)
	}
	return groups
}

func (n *network) namesOf(hubs []int) []string {
	names := make([]string, len(hubs))
	for i, hub := range hubs {
		names[i] = n.names[hub]
	}
	return names
}

// marked reports, by hub, whether it is among the names.
func (n *network) marked(names []string) []bool {
	marks := make([]bool, n.size())
	for _, name := range names {
		if hub, found := slices.BinarySearch(n.names, name); found {
			marks[hub] = true
		}
	}
	return marks
}
