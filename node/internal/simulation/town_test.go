package simulation

import (
	"flag"
	"fmt"
	"math"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"meshnode/internal/testenv"
	"meshnode/node/internal/roster"
	"meshnode/topology"
)

var (
	townSizes = flag.String("towns", "100,1000,10000", "the `SIZES` of BenchmarkTown's meshes")
	townCells = flag.Int("cell-size", wholeMesh, "the cell size in the towns")
)

// townTrials is how many joins and losses are measured for each size of mesh.
const townTrials = 96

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

// A town's figures are in bytes, and for each hub unless they are of the whole mesh.
type townFigures struct {
	cells, overhead, forming, roster, memory float64
	join, loss, upheaval                     mean       // of the whole mesh
	fetched, collector                       float64    // the latter is its memory
	working                                  float64    // the collector's seconds
	waiting                                  [2]float64 // simulated seconds, with one --peer in a corner and with one to 100 hubs
}

type mean struct{ sum, squares, count float64 }

func (m *mean) add(x float64) { m.sum, m.squares, m.count = m.sum+x, m.squares+x*x, m.count+1 }

// kB gives the mean with its standard error.
func (m *mean) kB() string {
	n := max(m.count, 1)
	return fmt.Sprintf("%.0f ± %.0f", m.sum/n/1e3, math.Sqrt(max(m.squares/n-m.sum*m.sum/n/n, 0)/n)/1e3)
}

// BenchmarkTown forms meshes on a grid, has hubs join and fail, and collects with 1% of them off.
// A small mesh's figures depend much on where its few borders fall, so they are the mean of several.
func BenchmarkTown(b *testing.B) {
	defer spendMemory()()
	fmt.Fprintln(os.Stdout, " hubs  cells  overhead  to form, kB a hub  a join, kB  a loss, kB  roster, kB  memory, kB  upheavals     kB each  collector: kB a hub     MB  own ms a hub  air ms a hub: one peer   many")
	for text := range strings.SplitSeq(*townSizes, ",") {
		hubs, err := strconv.Atoi(text)
		if err != nil {
			b.Fatal(err)
		}
		var sum townFigures
		meshes := max(1, 2400/hubs)
		for seed := range uint64(meshes) {
			before := heapInUse()
			w := newWorld(1+seed, hubs, 2, grid(hubs))
			w.cellSize, w.repairAfter, w.rate = *townCells, day, 1000
			w.live(func() {
				w.formTown(&sum, before)
				w.changeTown(&sum, max(1, townTrials/meshes))
				w.collectTown(&sum, hubs)
			})
			for _, f := range w.failures {
				b.Error(f.text)
			}
		}
		n := float64(meshes)
		kB := n * 1e3
		fmt.Fprintf(os.Stdout, "%5d  %5.0f  %8.3f  %17.0f  %10s  %10s  %10.1f  %10.0f  %9.0f  %10s  %19.1f  %5.1f  %12.3f  %22.1f  %5.1f\n", hubs, sum.cells/n, sum.overhead/n,
			sum.forming/kB, sum.join.kB(), sum.loss.kB(), sum.roster/kB, sum.memory/kB, sum.upheaval.count, sum.upheaval.kB(),
			sum.fetched/kB, sum.collector/kB/1e3, sum.working*1e3/n, sum.waiting[0]*1e3/n, sum.waiting[1]*1e3/n)
	}
}

// spendMemory sets the garbage collector for a heap of gigabytes, until its result is called.
func spendMemory() func() {
	percent, limit := debug.SetGCPercent(100), debug.SetMemoryLimit(12<<30)
	return func() {
		debug.SetGCPercent(percent)
		debug.SetMemoryLimit(limit)
	}
}

func (w *world) formTown(sum *townFigures, heap int64) {
	hubs := float64(len(w.sites))
	w.powerOnAll()
	w.quieten()
	sum.forming += float64(w.radio.bytes) / hubs
	w.settle()
	w.putEverywhere(100)
	w.sleep(time.Minute)
	overhead, cells := w.overhead()
	sum.overhead, sum.cells = sum.overhead+overhead, sum.cells+float64(cells)
	sum.memory += float64(heapInUse()-heap) / hubs
	for _, s := range w.sites {
		for _, r := range s.disk.records {
			if strings.HasPrefix(r.key, "iR") {
				sum.roster += float64(len(r.value)) / hubs
			}
		}
	}
}

// sentFor returns what the whole mesh sends for a change.
func (w *world) sentFor(change func()) float64 {
	w.radio.changes = 0
	change()
	w.radio.relink(0)
	w.sleep(90 * time.Second)
	return float64(w.radio.changes)
}

// changeTown counts apart the changes that split a cell, or after which one clears
// away old plans. Those cost several times as much, and come once in dozens.
func (w *world) changeTown(sum *townFigures, trials int) {
	upheavals := func() int {
		return w.paths["splitting a cell"] + w.paths["asking the cell to move out of wasteful plans"]
	}
	measure := func(of *mean, change func()) {
		before := upheavals()
		bytes := w.sentFor(change)
		if upheavals() > before {
			w.quieten() // or it would run on into the next change
			of, bytes = &sum.upheaval, float64(w.radio.changes)
		}
		of.add(bytes)
	}
	hubs := len(w.sites)
	for range trials {
		at := w.rng.IntN(hubs)
		measure(&sum.join, func() {
			w.addSite()
			for _, other := range append(w.sites[at].neighbours()[:2], w.sites[at]) {
				w.addLink(len(w.sites)-1, slices.Index(w.sites, other))
			}
			w.powerOn(w.sites[len(w.sites)-1])
		})
		lost := w.sites[w.rng.IntN(hubs)]
		measure(&sum.loss, func() { w.powerOff(lost) })
		measure(new(mean), func() { w.powerOn(lost) })
	}
}

// BenchmarkTown1000 lets the hubs of a real town's graph find their cells.
func BenchmarkTown1000(b *testing.B) {
	defer spendMemory()()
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
