package drawing

import (
	"math"
	"math/cmplx"
	"math/rand/v2"

	"meshnode/cmd/meshnode/internal/planreport/survey"
)

const (
	// Distances are measured from every hub, or on a large graph from this many.
	maxPivots = 1000
	rounds    = 40
	// room is the least distance between hubs, in lengths of a link.
	room = 0.62
)

// A spring wants two hubs as far apart as they are in hops.
type spring struct {
	a, b uint16
	hops float32
}

// arrange places hubs in the plane, a link being about 1 long, by stochastic
// descent on stress. Of a few starts it keeps the best.
func arrange(hubs []survey.Hub) []complex128 {
	springs, longest := springsOf(hubs)
	rng := rand.New(rand.NewPCG(1, 1))
	var best []complex128
	least := math.Inf(1)
	for range min(8, 1+50_000/len(springs)) {
		at := make([]complex128, len(hubs))
		for i := range at {
			at[i] = complex(rng.Float64(), rng.Float64())
		}
		for round := range rounds {
			step := longest * longest * math.Pow(0.02/(longest*longest), float64(round)/(rounds-1))
			rng.Shuffle(len(springs), func(i, j int) { springs[i], springs[j] = springs[j], springs[i] })
			for _, s := range springs {
				pull(at, int(s.a), int(s.b), float64(s.hops), min(1, step/float64(s.hops*s.hops)))
			}
		}
		stress := 0.0
		for _, s := range springs {
			strain := length(at[s.a]-at[s.b])/float64(s.hops) - 1
			stress += strain * strain
		}
		if stress < least {
			best, least = at, stress
		}
	}
	spread(best)
	level(best)
	return best
}

func length(z complex128) float64 { return math.Sqrt(real(z)*real(z) + imag(z)*imag(z)) }

// pull moves two hubs a share of the way to the distance wanted.
func pull(at []complex128, a, b int, want, share float64) {
	gap := at[a] - at[b]
	if length(gap) < 1e-9 {
		gap = 1e-9
	}
	move := gap * complex(share*(1-want/length(gap))/2, 0)
	at[a], at[b] = at[a]-move, at[b]+move
}

func springsOf(hubs []survey.Hub) (springs []spring, longest float64) {
	every := 1
	if len(hubs) > maxPivots {
		every = len(hubs) * len(hubs) / (maxPivots * maxPivots / 2)
	}
	hops := make([]int, len(hubs)) // plus one
	for from, h := range hubs {
		if from%every != 0 {
			for _, other := range h.Neighbours {
				springs = append(springs, spring{uint16(from), uint16(other), 1})
			}
			continue
		}
		clear(hops)
		hops[from] = 1
		for queue := []int{from}; len(queue) > 0; queue = queue[1:] {
			longest = max(longest, float64(hops[queue[0]]-1))
			for _, other := range hubs[queue[0]].Neighbours {
				if hops[other] == 0 {
					hops[other], queue = hops[queue[0]]+1, append(queue, other)
				}
			}
		}
		for to, n := range hops {
			if to > from || to%every != 0 {
				springs = append(springs, spring{uint16(from), uint16(to), float32(n - 1)})
			}
		}
	}
	longest = max(longest, 1)
	for i, s := range springs {
		if s.hops < 0 { // separate parts keep clear of each other
			springs[i].hops = float32(longest*0.7 + 1)
		}
	}
	return springs, longest
}

// spread pushes apart hubs that would cover each other.
func spread(at []complex128) {
	for range min(200, 1+100_000_000/(len(at)*len(at))) {
		crowded := false
		for a := range at {
			for b := range a {
				if length(at[a]-at[b]) < room*0.98 {
					pull(at, a, b, room, 1)
					crowded = true
				}
			}
		}
		if !crowded {
			return
		}
	}
}

// level turns the drawing so that its long side lies across the page.
func level(at []complex128) {
	var centre, moment complex128
	for _, z := range at {
		centre += z / complex(float64(len(at)), 0)
	}
	for _, z := range at {
		moment += (z - centre) * (z - centre)
	}
	turn := cmplx.Rect(1, -cmplx.Phase(moment)/2)
	for i := range at {
		at[i] = (at[i] - centre) * turn
	}
}
