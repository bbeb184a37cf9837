package simulation

import (
	"context"
	"flag"
	"fmt"
	"math"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"meshnode/internal/testenv"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/roster"
	"meshnode/node/report"
	"meshnode/topology"
)

var (
	townSizes = flag.String("towns", "100,1000,10000", "the `SIZES` of BenchmarkTown's meshes")
	townCells = flag.Int("cell-size", wholeMesh, "the cell size in the towns")
)

// grid gives each hub inside it six links.
func grid(hubs int) (links [][2]int) {
	width := int(math.Sqrt(float64(hubs)))
	for a := range hubs {
		for _, step := range []int{1, width, width + 1} {
			if a+step < hubs && (step == width || (a+1)%width != 0) {
				links = append(links, [2]int{a, a + step})
			}
		}
	}
	return links
}

// quieten waits until a mesh has settled and nothing but audits crosses the air.
func (w *world) quieten() {
	for last := int64(-1); w.paths["announcing"] != int(last); w.sleep(6 * settle) {
		last = int64(w.paths["announcing"])
	}
}

// overhead is the parity bytes a data byte under the present plans, at equal rates.
func (w *world) overhead() (overhead float64, cells int) {
	plans := map[roster.Name]*roster.Plan{}
	for _, s := range w.present() {
		p := s.hub().View().Latest(s.id)
		plans[p.Name] = p
	}
	for _, p := range plans {
		for _, column := range p.Matrix.Hubs {
			for _, terms := range column.Parity {
				fewest := 255
				for _, t := range terms {
					fewest = min(fewest, p.Matrix.Hubs[t.Hub].DataSymbols)
				}
				overhead += 1 / float64(fewest)
			}
		}
	}
	return overhead / float64(len(w.present())), len(plans)
}

func heapInUse() int64 {
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

// BenchmarkTown forms meshes on a grid, has hubs join and fail, and collects with 1% of them off.
func BenchmarkTown(b *testing.B) {
	fmt.Fprintln(os.Stdout, " hubs  cells  overhead  to form, kB a hub  a join, kB  a loss, kB  roster, kB  memory, kB  collect, ms a hub  collector, MB")
	for text := range strings.SplitSeq(*townSizes, ",") {
		hubs, err := strconv.Atoi(text)
		if err != nil {
			b.Fatal(err)
		}
		before := heapInUse()
		w := newWorld(1, hubs, 2, grid(hubs))
		w.cellSize, w.repairAfter, w.rate = *townCells, day, 1000
		w.live(func() { w.measureTown(before) })
		for _, f := range w.failures {
			b.Error(f.text)
		}
	}
}

func (w *world) measureTown(heap int64) {
	hubs := len(w.sites)
	w.powerOnAll()
	w.quieten()
	forming := w.radio.bytes
	w.settle()
	w.putEverywhere(100)
	w.sleep(time.Minute)
	overhead, cells := w.overhead()
	memory, rosters := heapInUse()-heap, 0
	for _, s := range w.sites {
		for _, r := range s.disk.records {
			if strings.HasPrefix(r.key, "iR") {
				rosters += len(r.value)
			}
		}
	}
	// What the whole mesh sends for a change.
	const trials, period = 6, 90 * time.Second
	sent := func(change func()) (bytes int64) {
		w.radio.changes = 0
		change()
		w.radio.relink(0)
		w.sleep(period)
		return w.radio.changes
	}
	var joins, losses int64
	for range trials {
		at := w.rng.IntN(hubs)
		joins += sent(func() {
			w.addSite()
			for _, other := range append(w.sites[at].neighbours()[:2], w.sites[at]) {
				w.addLink(len(w.sites)-1, slices.Index(w.sites, other))
			}
			w.powerOn(w.sites[len(w.sites)-1])
		})
		lost := w.sites[w.rng.IntN(hubs)]
		losses += sent(func() { w.powerOff(lost) })
		sent(func() { w.powerOn(lost) })
	}

	off := someOf(w.rng, w.sites[1:hubs], hubs/100)
	w.destroy(off...)
	w.radio.relink(0)
	w.sleep(time.Second)
	heap, began := heapInUse(), time.Now()
	p := w.sites[0].port
	c := p.Hub.Collector(p)
	var h haul
	var err error
	p.run(func(ctx context.Context) { h, err = w.gatherWith(ctx, c, collect.Options{}) })
	took, collector := time.Since(began), heapInUse()-heap
	runtime.KeepAlive(c)
	w.checkNamesExactly(h, off, err)
	fmt.Fprintf(os.Stdout, "%5d  %5d  %8.3f  %17.0f  %10.0f  %10.0f  %10.1f  %10.0f  %17.2f  %13.1f\n", hubs, cells, overhead,
		float64(forming)/1e3/float64(hubs), float64(joins)/1e3/trials, float64(losses)/1e3/trials, float64(rosters)/1e3/float64(hubs),
		float64(memory)/1e3/float64(hubs), took.Seconds()*1e3/float64(hubs), float64(collector)/1e6)
}

// checkNamesExactly fails unless a collection has all readings but those of the
// hubs that it names, and names only hubs with r neighbours off or readings that did not come.
func (w *world) checkNamesExactly(h haul, off []*site, err error) {
	named := map[string]bool{}
	for _, o := range h.Hubs {
		named[o.Name] = o.Source == report.Missing
	}
	for n, p := range w.model.puts {
		doubtful := slices.Contains(off, p.site) && len(p.site.near)-len(p.site.neighbours()) >= w.tolerate
		if came := h.got[n] == len(p.readings); err != nil || named[p.site.name] != (!came || doubtful) {
			w.fatalf("%s: came %v, named %v, error %v", p.site.name, came, named[p.site.name], err)
		}
	}
}

// BenchmarkTown1000 lets the hubs of a real town's graph find their cells.
func BenchmarkTown1000(b *testing.B) {
	g, err := topology.ReadFile(testenv.Shared(b, "topologies/shapes/town-1000.edges"))
	if err != nil {
		b.Fatal(err)
	}
	hubs := g.Hubs()
	w := newWorld(1, len(hubs), 2, nil)
	for a, name := range hubs {
		for _, other := range g.Neighbours(name) {
			if other := slices.Index(hubs, other); other > a {
				w.addLink(a, other)
			}
		}
	}
	w.cellSize, w.repairAfter, w.rate = *townCells, day, 1000
	w.live(func() {
		w.powerOnAll()
		w.quieten()
		overhead, cells := w.overhead()
		b.ReportMetric(overhead, "overhead")
		b.ReportMetric(float64(cells), "cells")
		b.ReportMetric(float64(w.radio.bytes)/1e3/float64(len(hubs)), "kB/hub")
	})
	for _, f := range w.failures {
		b.Error(f.text)
	}
}

func TestALossInOneCellChangesNoPlanOnTheFarSide(t *testing.T) {
	t.Parallel()
	w := newWorld(1, 32, 2, ring(32, 2))
	w.cellSize = 8
	inWorld(t, w, func(w *world) {
		w.powerOnAll()
		w.settle()
		w.putEverywhere(300)
		w.quieten()
		plans := func() (plans []string) {
			for _, s := range w.sites[11:22] {
				if status := s.hub().Status(); len(s.hub().View().Latest(s.id).Writers()) > 8 || len(status.Hubs) > 20 {
					w.errorf("%s follows %d hubs", s.name, len(status.Hubs))
				}
				plans = append(plans, s.hub().Status().Plan)
			}
			return plans
		}
		before := plans()
		off := []*site{w.sites[0], w.sites[1], w.sites[10], w.sites[11], w.sites[21], w.sites[23]}
		h := w.freeze().survives(off)
		if w.checkNamesExactly(h, off, nil); !h.Complete {
			w.errorf("%s", describe(h.Collection))
		}
		w.destroy(w.sites[0])
		w.settle()
		if after := plans(); !slices.Equal(before, after) {
			w.errorf("the plans %.6q became %.6q", before, after)
		}
		w.survivesSome(2)
	})
}

func TestAGrowingCellSplitsAndSmallOnesMerge(t *testing.T) {
	t.Parallel()
	w := newWorld(1, 8, 2, row(8, 3))
	w.cellSize = 8
	inWorld(t, w, func(w *world) {
		w.powerOnAll()
		cells := func(want int) {
			w.putEverywhere(20)
			w.settle()
			w.quieten()
			if _, got := w.overhead(); got != want {
				w.fatalf("%d hubs are in %d cells, not %d", len(w.present()), got, want)
			}
			w.survivesSome(2)
		}
		cells(1)
		w.addSite()
		for other := 5; other < 8; other++ {
			w.addLink(8, other)
		}
		w.powerOnAll()
		cells(2)
		for _, s := range []*site{w.sites[0], w.sites[8], w.sites[1], w.sites[7]} {
			w.destroy(s)
			w.settle()
		}
		cells(1)
	})
}
