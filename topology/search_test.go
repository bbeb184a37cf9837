package topology

import (
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"
)

// smallTask returns a random graph with some hubs that only hold, and a search on it.
func smallTask(t *testing.T, rng *rand.Rand) *search {
	for {
		g := randomGraph(rng, 5+rng.IntN(6))
		o := Options{Tolerate: 1 + rng.IntN(3), HoldOnly: some(rng, g, 5)}
		if task := newTask(t.Context(), newNetwork(g, g.Hubs()), o); len(task.protected) > 0 {
			return task.newSearch()
		}
	}
}

// matchable is the naive twin of the matcher, for one set of lost hubs.
func matchable(l *layout, lost uint) bool {
	taker := map[int32]int32{}
	var augment func(symbol int32, seen map[int32]bool) bool
	augment = func(symbol int32, seen map[int32]bool) bool {
		for _, p := range l.places(symbol) {
			if lost>>l.parities[p].holder&1 == 1 || seen[p] {
				continue
			}
			seen[p] = true
			if other, taken := taker[p]; !taken || augment(other, seen) {
				taker[p] = symbol
				return true
			}
		}
		return false
	}
	for symbol, hub := range l.source {
		if lost>>hub&1 == 1 && !augment(int32(symbol), map[int32]bool{}) {
			return false
		}
	}
	return true
}

// The matcher looks only at connected sets, and only at those that a move touches.
func TestMatcherAgreesWithTryingEveryLoss(t *testing.T) {
	rng, verdicts := rand.New(rand.NewPCG(7, 7)), map[bool]int{}
	for range 60 {
		s := smallTask(t, rng)
		p := s.parts[0]
		l := s.draft(p, s.newLayout(p.scope, s.evenDeal(1+rng.IntN(3))), p.work).layout
		l.placeAll()
		r := repairer{matcher: newMatcher(l, p.sets), ctx: t.Context()}
		for range 8 {
			sound := true
			for lost := range uint(1) << s.size() {
				sound = sound && (bits.OnesCount(lost) != s.r || matchable(l, lost))
			}
			if verdicts[sound]++; sound != (len(r.failing) == 0) {
				t.Fatalf("r = %d, %v: sound is %v, and %d sets fail", s.r, s.neighbours, sound, len(r.failing))
			}
			if !sound {
				r.repair(math.MaxInt64, 2)
			} else if victim := l.in[rng.IntN(len(l.in))]; !r.drop(victim, math.MaxInt64, 5) && len(r.failing) > 0 {
				t.Fatal("a drop that failed was not undone")
			}
		}
	}
	if verdicts[true] < 40 || verdicts[false] < 40 {
		t.Errorf("too one-sided to mean much: %v", verdicts)
	}
}

func TestCutterAgreesWithTryingEveryLoss(t *testing.T) {
	rng, verdicts := rand.New(rand.NewPCG(8, 8)), map[bool]int{}
	for range 300 {
		s := smallTask(t, rng)
		demand, amount := make([]int64, s.size()), make([]int64, s.size())
		for hub := range amount {
			if amount[hub] = rng.Int64N(7); slices.Contains(s.protected, hub) {
				demand[hub] = 1 + rng.Int64N(3)
			}
		}
		met := true
		for lost := range uint(1) << s.size() {
			for counted := lost; counted > 0 && bits.OnesCount(lost) == s.r; counted = (counted - 1) & lost {
				var spare int64
				for hub, neighbours := range s.neighbours {
					if counted>>hub&1 == 1 {
						spare -= demand[hub]
					} else if lost>>hub&1 == 0 && slices.ContainsFunc(neighbours, func(n int) bool { return counted>>n&1 == 1 && demand[n] > 0 }) {
						spare += amount[hub]
					}
				}
				met = met && spare >= 0
			}
		}
		cuts := s.parts[0].newCutter(s.r, s.r, demand, 0).short(amount, 0)
		if verdicts[met]++; met != (len(cuts) == 0) {
			t.Fatalf("r = %d, %v, demand %v, amounts %v: got %v", s.r, s.neighbours, demand, amount, cuts)
		}
	}
	if verdicts[true] < 40 || verdicts[false] < 40 {
		t.Errorf("too one-sided to mean much: %v", verdicts)
	}
}

func TestFloorOfACompleteGraphIsTheIdeal(t *testing.T) {
	for _, c := range [][2]int{{4, 1}, {8, 2}, {8, 7}, {40, 20}} {
		n, r := c[0], c[1]
		if got, want := floor(t, complete(n), Options{Tolerate: r}), float64(r)/float64(n-r); math.Abs(got-want) > 1e-5 {
			t.Errorf("n = %d, r = %d: floor %v, want %v", n, r, got, want)
		}
	}
}

func TestFloorInPartsIsALittleLower(t *testing.T) {
	g := town(5, 120, 8)
	task := newTask(t.Context(), newNetwork(g, g.Hubs()), Options{Tolerate: 2})
	all, demand := task.newScope(task.protected), slices.Repeat([]int64{fine}, task.size())
	if whole, parts := task.leastParity(all, all, 120, demand), task.leastParity(all, all, 60, demand); parts > whole*1.000001 || parts < 0.8*whole {
		t.Errorf("%v in parts, and %v whole", parts, whole)
	}
}
