package simulation

import (
	"slices"
	"time"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/stripe"
)

// stored is the bytes of segments, parity and copies on all disks.
func (w *world) stored() (bytes int64) {
	for _, s := range w.present() {
		bytes += s.disk.records.payload()
		if w.trace != nil {
			w.tracef("%s stores %s", s.name, s.disk.records.sizes())
		}
	}
	return bytes
}

// fresh is what a second world stores, which has the hubs and links that are left, is given
// the same puts, and has no faults. A lost hub's puts go to the nearest hub that is left.
func (w *world) fresh(puts []*put) int64 { return w.freshWithKeys(puts, 0) }

// freshWithKeys gives the hubs other identities, unless draw is 0.
func (w *world) freshWithKeys(puts []*put, draw uint64) (bytes int64) {
	if len(puts) == 0 {
		return 0
	}
	second, twins := newWorld(w.seed+draw<<32, 0, w.tolerate, nil), map[*site]*site{}
	second.cellSize, second.rate, second.repairAfter = w.cellSize, w.rate, w.repairAfter
	second.scheme = roster.Sharing(second.scheme)
	for _, s := range w.present() {
		twin := second.addSite()
		twin.live, twins[s] = s.live, twin
		if draw == 0 {
			twin.key, twin.id = s.key, s.id
		}
		twin.retain = 1000 * s.retain // hubs that differ in it share no plan, but nothing is to expire
	}
	for _, k := range w.graph {
		if a, b := twins[w.sites[k[0]]], twins[w.sites[k[1]]]; a != nil && b != nil {
			second.addLink(a.number, b.number)
		}
	}
	second.live(func() {
		second.powerOnAll()
		second.settle()
		for _, p := range puts {
			port := twins[heirOf(p.site)].port
			_ = port.Do(func() {
				if _, err := port.Hub.Put([]segment.Body{p.body}); err != nil {
					second.errorf("%v", err)
				}
			})
		}
		second.sleep(35 * time.Second) // for a live input's last mark
		second.settle()
		second.trace = w.trace
		bytes = second.stored()
	})
	for _, f := range second.failures {
		w.errorf("a fresh mesh fails %s", f.text)
	}
	return bytes
}

// heirOf returns the hub, or else the one with the lowest id among the nearest that are left.
func heirOf(s *site) *site {
	for ring := []*site{s}; ; {
		if left := slices.DeleteFunc(slices.Clone(ring), func(s *site) bool { return s.gone }); len(left) > 0 {
			return slices.MinFunc(left, func(a, b *site) int { return ident.Compare(a.id, b.id) })
		}
		for _, lost := range ring {
			ring = append(ring, lost.near...)
		}
	}
}

// isOverdue reports whether the mesh can tell that a put is past its time. A hub of level 1
// does not say how long it keeps its readings, so they may stay once it is lost.
func (e *episode) isOverdue(p *put) bool {
	if !e.mayExpire(*p) || !p.site.gone {
		return e.mayExpire(*p)
	}
	last, _ := e.sceneWithout(0).lastHeard(p.site)
	return last.Retain > 0
}

// checkSpace tests invariant 9, and that no reading is at risk on the way there.
func (e *episode) checkSpace() {
	if !e.isCalm() {
		return
	}
	e.upgradeAll()
	var stored, fresh int64
	var given []*put
	for round := range 12 {
		e.sleep(time.Duration(round*round+1) * 10 * time.Second)
		if e.unsettled() != "" {
			continue
		}
		e.checkInstant(round)
		unwanted := func(p *put) bool { return e.isOverdue(p) || !e.canRebuild(p, 0) }
		wanted := slices.DeleteFunc(slices.Clone(e.model.puts), unwanted)
		if !slices.Equal(wanted, given) {
			given, fresh = wanted, e.fresh(wanted)
		}
		if stored = e.stored(); len(e.failures) > 0 || stored*10 <= fresh*13 {
			return
		}
	}
	if awaited := e.unsettled(); awaited != "" {
		e.fatalf("a calm mesh does not stay settled: %s", awaited)
	}
	// Which hubs share a cell or a parity symbol goes by their ids, and with few puts that is much a matter of luck.
	// So is the padding of a stream that is shorter than one stripe.
	padding := int64(len(e.present()) * stripe.MinUnit)
	for draw := range uint64(16) {
		if (stored-padding)*10 <= e.freshWithKeys(given, draw+1)*13 {
			e.excuse(luckyPlan, nil)
			return
		}
	}
	e.errorf("a calm mesh stores %d bytes, and a fresh one would %d", stored, fresh)
}
