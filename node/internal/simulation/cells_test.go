package simulation

import (
	"slices"
	"testing"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/wire"
)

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
		w.checkNamesExactly(h, off, nil)
		if !h.Complete {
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

func TestAnOutageSendsNoHubToAnotherCell(t *testing.T) {
	t.Parallel()
	w := newWorld(1, 24, 1, ring(24, 1))
	w.cellSize, w.repairAfter = 8, time.Hour
	inWorld(t, w, func(w *world) {
		w.powerOnAll()
		w.settle()
		w.quieten()
		// The first hub of a cell hangs on the second.
		cell := func(n int) uint64 { s := w.sites[n%24]; return s.hub().View().CellOf(s.id) }
		first := 1
		for cell(first-1) == cell(first) || cell(first) != cell(first+1) || cell(first) != cell(first+2) {
			if first++; first > 24 {
				w.fatalf("no cell has three hubs")
			}
		}
		label := cell(first)
		w.destroy(w.sites[(first+1)%24])
		w.sleep(w.repairAfter / 2)
		if cell(first) != label {
			w.errorf("it has left its cell during an outage")
		}
		w.sleep(w.repairAfter)
		if cell(first) != cell(first-1) {
			w.errorf("it is still alone after the loss is healed")
		}
	})
}

func TestNewsStopsAtTheHorizonUntilThatWidens(t *testing.T) {
	t.Parallel()
	w := newWorld(1, 40, 2, ring(40, 3))
	w.cellSize = 10
	inWorld(t, w, func(w *world) {
		w.powerOnAll()
		w.settle()
		w.putEverywhere(20)
		w.quieten()
		told := map[*site]bool{}
		w.radio.watch = func(_, to *port, request wire.Request, _ bool) {
			if news, ok := request.(*wire.News); ok {
				told[to.site] = told[to.site] || slices.ContainsFunc(news.Entries, func(e roster.Entry) bool { return e.Key == roster.AnnouncementKey(w.sites[0].id) })
			}
		}
		w.powerOn(w.sites[0])
		w.settle()
		w.checkCellsAreHeard()
		for s, was := range told {
			if was && s.hub().View().Hubs[w.sites[0].id] == nil {
				w.errorf("%s was told of a hub beyond its horizon", s.name)
			}
		}

		// Cells that dwindle merge, and hubs that were ignored come to matter. Each list is followed by a stale one.
		lists := map[[2]*port][]byte{}
		w.radio.watch = func(from, to *port, request wire.Request, served bool) {
			if list, ok := request.(*wire.List); ok && served && !list.Everything {
				if stale := lists[[2]*port{from, to}]; stale != nil {
					_, _ = to.serve(from.site.id, true, stale)
				}
				lists[[2]*port{from, to}] = wire.Encode(list)
			}
		}
		for n := 1; n < len(w.sites); n += 3 {
			w.destroy(w.sites[n])
			w.settle()
			w.quieten()
			w.checkCellsAreHeard()
		}
		if w.paths["joining a neighbour's cell"] == 0 {
			w.errorf("no cells merged")
		}
	})
}

func TestAGuestWithNothingToHoldIsSparedThePlan(t *testing.T) {
	t.Parallel()
	w := newWorld(1, 64, 2, grid(64))
	w.cellSize = 24
	inWorld(t, w, func(w *world) {
		w.powerOnAll()
		w.settle()
		w.quieten()
		idle := 0
		for _, writer := range w.sites {
			p := writer.hub().View().Latest(writer.id)
			for _, other := range writer.hub().Status().Hubs {
				cellmate := slices.ContainsFunc(p.Writers(), func(id ident.ID) bool { return id.String() == other.ID })
				if other.OtherCell == cellmate || (len(other.Holders) > 0) != cellmate {
					w.errorf("%s shows %+v", writer.name, other)
				}
			}
			for _, s := range writer.near {
				has, isSmall := s.hub().View().Plan(p.Name) != nil, len(s.hub().View().Latest(s.id).Writers()) <= w.cellSize*3/8
				if has != (p.Employs(s.id) || isSmall) {
					w.errorf("%s has the plan of %s: %v", s.name, writer.name, has)
				}
				if !has {
					idle++
				}
			}
		}
		if idle == 0 {
			w.errorf("every guest holds parity")
		}
	})
}

// Nothing is put, so guests drop each plan as soon as there is a later one.
func TestAStreetFallsSilentWhileALostHubsPlanLingers(t *testing.T) {
	t.Parallel()
	w := newWorld(1, 30, 2, ring(30, 2))
	w.cellSize = 10
	inWorld(t, w, func(w *world) {
		w.powerOnAll()
		w.settle()
		for n := 0; n < len(w.sites); n += 7 {
			w.destroy(w.sites[n])
		}
		w.settle()
		w.sleep(5 * time.Minute)
		w.radio.watch = func(from, _ *port, request wire.Request, served bool) {
			if _, audits := request.(*wire.AskUsage); served && !audits && len(w.failures) == 0 {
				w.errorf("%s sends %T", from.site.name, request)
			}
		}
		w.sleep(3 * time.Minute)
	})
}
