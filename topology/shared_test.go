package topology

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"testing"
)

func TestThePapersGraphs(t *testing.T) {
	for name, tolerances := range map[string][]int{
		"complete-8": {1, 2, 3, 4, 5, 6, 7}, "ring-4": {2}, "pairs-8": {2}, "pairs-12-irregular": {2}, "triples-9": {3},
		"regular-8-4a": {4}, "regular-8-4b": {4}, "regular-8-4c": {4}, "regular-8-4d": {4}, "regular-8-4e": {4},
	} {
		g, want := shared(t, "paper/"+name), ArrayCode
		if strings.HasPrefix(name, "regular") && name != "regular-8-4a" {
			want = SmallMDS
		}
		for _, r := range tolerances {
			p := fit(t, g, Options{Tolerate: r})
			if p.Construction != want || !p.MDS() || p.Overhead() != float64(r)/float64(len(p.Hubs)-r) {
				t.Errorf("%s at r = %d: %s with overhead %v", name, r, p.Construction, p.Overhead())
			}
			survivesEveryLoss(t, g, p)
		}
	}
	g := shared(t, "paper/regular-8-4f")
	survivesEveryLoss(t, g, fit(t, g, Options{Tolerate: 4}))
	if _, err := Fit(t.Context(), g, Options{Tolerate: 4, RequireMDS: true}); !errors.Is(err, ErrNoMDS) || !strings.Contains(err.Error(), "exists: losing") {
		t.Errorf("regular-8-4f: %v", err)
	}
}

func BenchmarkFit(b *testing.B) {
	halfLinked := rand.New(rand.NewPCG(1, 1))
	graphs := map[string]func(*testing.B) *Graph{
		"town-100":  func(*testing.B) *Graph { return town(1, 100, 12) },
		"dense-100": func(*testing.B) *Graph { return graphOf(100, func(int, int) bool { return halfLinked.IntN(2) == 0 }) },
		"town-1000": func(b *testing.B) *Graph { return shared(b, "shapes/town-1000") },
	}
	for _, name := range []string{"town-100", "dense-100", "town-1000"} {
		for _, r := range []int{2, 3} {
			b.Run(fmt.Sprintf("%s/r=%d", name, r), func(b *testing.B) {
				g := graphs[name](b)
				b.ReportAllocs()
				for b.Loop() {
					p, err := Fit(b.Context(), g, Options{Tolerate: r})
					if err != nil {
						b.Fatal(err)
					}
					b.ReportMetric(p.Overhead(), "overhead")
				}
			})
		}
	}
}

// BenchmarkRates compares plans made with and without knowing rates of 1:10:100.
func BenchmarkRates(b *testing.B) {
	for _, name := range []string{"paper/complete-8", "shapes/street-12", "shapes/grid-6x6", "measured/intel-lab", "measured/smartmesh-evalab"} {
		b.Run(filepath.Base(name), func(b *testing.B) {
			g := shared(b, name)
			rates := mixedRates(g)
			for b.Loop() {
				b.ReportMetric(fit(b, g, Options{Tolerate: 2}).OverheadAt(rates), "blind")
				b.ReportMetric(fit(b, g, Options{Tolerate: 2, Rates: rates}).OverheadAt(rates), "rated")
				b.ReportMetric(fit(b, g, Options{Tolerate: 2, Rates: rates, OneTermHolders: g.Hubs()}).OverheadAt(rates), "one-term")
				b.ReportMetric(floor(b, g, Options{Tolerate: 2, Rates: rates}), "floor")
			}
		})
	}
}
