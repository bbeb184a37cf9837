package survey

import (
	"cmp"
	"context"
	"slices"

	"meshnode/topology"
)

const (
	maxAdvice = 3
	// A link's saving is measured by planning with it, on graphs up to this size.
	maxMeasured = 150
	// maxTrials links are compared by the floors that they leave, in a small graph.
	maxTrials = 100
	// worthwhile is the most that a link may leave of the storage, if that is all it does.
	worthwhile = 0.99
)

// Advice is a link worth adding, after those advised before it.
type Advice struct {
	A, B int
	// Strengthens lists those of the two that have too few links.
	Strengthens []int
	// Bypasses is a hub whose loss would cut one of the two off from the other
	// and most of the mesh, or -1.
	Bypasses int
	// Stored is what a plan with the link stores per byte of data, plain copies
	// included; 0 if the graph is too large to try.
	Stored float64

	rejoins int     // hubs on the smaller side of Bypasses
	promise float64 // a guess at the saving
	floor   float64 // with the link; 0 if it was not tried
}

// Advise finds the few new links that would help most: for hubs that have too
// few, around hubs that could cut the mesh, and failing those to save storage. A
// graph does not say who could hear whom, so it takes only hubs that share a neighbour.
func (s *Survey) Advise(ctx context.Context) error {
	if s.Plan.MDS() {
		return nil
	}
	neighbours := make([][]int, len(s.Hubs))
	for hub, h := range s.Hubs {
		neighbours[hub] = slices.Clone(h.Neighbours)
	}
	for len(s.Advice) < maxAdvice {
		shortlist := s.shortlist(neighbours, s.trials())
		if len(shortlist) == 0 {
			break
		}
		best, err := s.choose(ctx, shortlist)
		if err != nil {
			return err
		}
		s.Advice = append(s.Advice, best)
		neighbours[best.A], neighbours[best.B] = append(neighbours[best.A], best.B), append(neighbours[best.B], best.A)
	}
	s.dropIdleAdvice()
	return nil
}

// trials is how many floors are worth their time. Each takes longer with more
// links, and far longer with more losses.
func (s *Survey) trials() int {
	if len(s.Hubs) > maxMeasured {
		return 1
	}
	trials := 20_000 / max(1, s.Links)
	for range s.Options.Tolerate - 2 {
		trials /= 1 + 2*s.Links/len(s.Hubs)
	}
	return min(max(trials, 1), maxTrials)
}

// choose returns, of the most urgent links, the one that leaves the lowest floor.
// Plans come close to the floor, which is far quicker to find.
func (s *Survey) choose(ctx context.Context, shortlist []Advice) (best Advice, err error) {
	first := shortlist[0]
	shortlist = slices.DeleteFunc(shortlist, func(a Advice) bool { return s.byUrgency(first, a) < 0 })
	options := topology.Options{Tolerate: s.Options.Tolerate, Rates: s.Options.Rates}
	for i := 0; i < len(shortlist) && len(shortlist) > 1; i++ {
		if shortlist[i].floor, err = topology.Floor(ctx, s.graphWith(shortlist[i]), options); err != nil {
			return best, err
		}
	}
	best = slices.MinFunc(shortlist, func(a, b Advice) int { return cmp.Compare(a.floor, b.floor) })
	if len(s.Hubs) > maxMeasured {
		return best, nil
	}
	plan, err := topology.Fit(ctx, s.graphWith(best), options)
	if err == nil {
		best.Stored = stored(plan, s.Options.Rates)
	}
	return best, err
}

// dropIdleAdvice takes off the last links if they do nothing. An earlier one
// may stay, since some savings take two links.
func (s *Survey) dropIdleAdvice() {
	for last := len(s.Advice) - 1; last >= 0; last-- {
		before, a := stored(s.Plan, s.Options.Rates), s.Advice[last]
		for _, earlier := range s.Advice[:last] {
			before = min(before, earlier.Stored)
		}
		if len(a.Strengthens) > 0 || a.Bypasses >= 0 || a.Stored <= before*worthwhile {
			return
		}
		s.Advice = s.Advice[:last]
	}
}

// byUrgency takes weak hubs and cuts by turns, so that many of one kind do not
// hide the worst of the other.
func (s *Survey) byUrgency(a, b Advice) int {
	weak, cut := len(b.Strengthens)-len(a.Strengthens), b.rejoins-a.rejoins
	if len(s.Advice)%2 == 1 {
		return cmp.Or(cut, weak)
	}
	return cmp.Or(weak, cut)
}

// shortlist returns the most promising links between hubs that are two hops
// apart today. The neighbours given include the links advised so far.
func (s *Survey) shortlist(neighbours [][]int, most int) (list []Advice) {
	cuts, seenFrom := findCuts(neighbours), make([]int, len(neighbours))
	for a := range neighbours {
		for _, b := range neighbours[a] {
			seenFrom[b] = a + 1
		}
		for _, between := range s.Hubs[a].Neighbours {
			for _, b := range s.Hubs[between].Neighbours {
				if b <= a || seenFrom[b] == a+1 {
					continue
				}
				seenFrom[b] = a + 1
				link := Advice{A: a, B: b, Bypasses: -1}
				for _, hub := range []int{a, b} {
					links := len(neighbours[hub])
					if links < s.Options.Tolerate {
						link.Strengthens = append(link.Strengthens, hub)
					}
					link.promise += 1 / float64(links*(links+1)) // a holder's parity costs about 1/links
				}
				sideA, sizeA := cuts.side(between, a)
				if sideB, sizeB := cuts.side(between, b); sideA != sideB && max(sizeA, sizeB) == cuts.largestSide(between) {
					link.Bypasses, link.rejoins = between, min(sizeA, sizeB)
				}
				at := len(list)
				for at > 0 && cmp.Or(s.byUrgency(link, list[at-1]), cmp.Compare(list[at-1].promise, link.promise)) < 0 {
					at--
				}
				if at < most {
					list = slices.Insert(list, at, link)
					list = list[:min(len(list), most)]
				}
			}
		}
	}
	return list
}

// graphWith returns the graph with a link and those advised so far.
func (s *Survey) graphWith(link Advice) *topology.Graph {
	g := topology.NewGraph()
	add := func(a, b int) { _ = g.AddLink(s.Hubs[a].Name, s.Hubs[b].Name) } // two hubs that have links already
	for hub, h := range s.Hubs {
		g.AddHub(h.Name)
		for _, other := range h.Neighbours {
			add(hub, other)
		}
	}
	for _, a := range append(slices.Clone(s.Advice), link) {
		add(a.A, a.B)
	}
	return g
}
