package survey

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"meshnode/topology"
)

func surveyed(t *testing.T, edges string, o topology.Options) *Survey {
	t.Helper()
	g, err := topology.Read(strings.NewReader(strings.ReplaceAll(edges, ";", "\n")), "test")
	if err != nil {
		t.Fatal(err)
	}
	plan, err := topology.Fit(t.Context(), g, o)
	if err != nil {
		t.Fatal(err)
	}
	s, err := New(t.Context(), g, o, plan)
	if err != nil {
		t.Fatal(err)
	}
	if err := s.Advise(t.Context()); err != nil {
		t.Fatal(err)
	}
	return s
}

func TestCutsAgreeWithRemovingEachHub(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 300 {
		neighbours := make([][]int, 2+rng.IntN(12))
		for a := range neighbours {
			for b := range a {
				if rng.IntN(len(neighbours)) < 2 {
					neighbours[a], neighbours[b] = append(neighbours[a], b), append(neighbours[b], a)
				}
			}
		}
		reach := func(from, without int) int {
			met := []int{without, from}
			for i := 1; i < len(met); i++ {
				for _, other := range neighbours[met[i]] {
					if !slices.Contains(met, other) {
						met = append(met, other)
					}
				}
			}
			return len(met) - 1
		}
		cuts := findCuts(neighbours)
		for hub, others := range neighbours {
			largest := 0
			for _, other := range others {
				largest = max(largest, reach(other, hub))
				if _, size := cuts.side(hub, other); size != reach(other, hub) {
					t.Fatalf("%v without %d: %d is among %d", neighbours, hub, other, size)
				}
			}
			if got, want := cuts.cutsOff(hub), reach(hub, -1)-1-largest; got != want {
				t.Fatalf("%v: hub %d cuts off %d, want %d", neighbours, hub, got, want)
			}
		}
	}
}

const bowTie = "a b;b c;c a;c d;d e;e c;e f;d g;g e"

func TestReport(t *testing.T) {
	for edges, wanted := range map[string][]string{
		bowTie: {
			"7 hubs, 9 links, 1 hub not protected against a loss of 2", "needs at least 5 links at every hub, and f has 1",
			"too few links: f (survives 1).", "cut the mesh: c (cuts off 2), e (cuts off 1).",
			"f survives one more loss; a way around e", "a way around c",
		},
		"a b;b c;c d;d a":      {"4 hubs, 4 links, any 2 may be lost", "the array code", "the floor on these links    1.000", "all hold 1.00", "too few links: none", "would help: none"},
		"a b;b c;c a;d e;f":    {"of the largest part", "in 3 parts: 3 hubs with a, 2 hubs with d, f alone", "f (unprotected)", "joins two parts"},
		`"a\x1b[2J" b;c "d e"`: {"plain copies, because no hub has the 2 links", `"a\x1b[2J" (survives 1)`, `"d e" (survives 1)`},
	} {
		var report strings.Builder
		if err := surveyed(t, edges, topology.Options{Tolerate: 2}).WriteText(&report); err != nil {
			t.Fatal(err)
		}
		for _, want := range wanted {
			if !strings.Contains(report.String(), want) {
				t.Errorf("no %q in:\n%s", want, &report)
			}
		}
	}
}

func TestAdviceDoesWhatItSays(t *testing.T) {
	o := topology.Options{Tolerate: 2}
	follow := func(edges string) (before, after *Survey) {
		before = surveyed(t, edges, o)
		for _, link := range before.Advice {
			edges += ";" + before.Hubs[link.A].Name + " " + before.Hubs[link.B].Name
		}
		after = surveyed(t, edges, o)
		if n := len(before.Advice); n == 0 || after.Links != before.Links+n || before.Advice[n-1].Stored != stored(after.Plan, nil) {
			t.Fatalf("advice %+v led to %d links and storage %v", before.Advice, after.Links, stored(after.Plan, nil))
		}
		return before, after
	}
	if _, after := follow(bowTie); slices.ContainsFunc(after.Hubs, func(h Hub) bool { return h.Weak || h.CutsOff > 0 }) {
		t.Errorf("still weak: %+v", after.Hubs)
	}
	// Two links short of what the array code needs.
	if before, after := follow("a c;a d;a e;a f;b c;b d;b e;c e;c f;d f"); before.Plan.MDS() || !after.Plan.MDS() {
		t.Errorf("overhead went from %v to %v", before.Overhead(), after.Overhead())
	}
}
