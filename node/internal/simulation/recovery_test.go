package simulation

import (
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

func isKind(kind store.Kind) func(record) bool {
	return func(r record) bool { return store.Kind(r.key[0]) == kind }
}

func TestNothingIsWrittenOffWhileACopyMayBeOutOfReach(t *testing.T) {
	t.Parallel()
	inWorld(t, newWorld(1, 4, 2, row(4, 3)), func(w *world) {
		w.powerOnAll()
		s := w.sites[0]
		w.put(s, 9)
		w.sleep(settle - time.Second) // it has spare copies, and no plan yet
		for _, other := range w.sites {
			w.powerOff(other)
		}
		s.disk.flip(0, 800, isKind(store.Segments))
		w.powerOn(s)
		got, err := w.scrub(s)
		if err != nil || got.Damaged != 1 || strings.Contains(strings.Join(got.Problems, "\n"), "are lost") || s.hub().Status().Readings != 9 {
			w.errorf("the scrub gave %+v, %v", got, err)
		}
		w.powerOnAll()
		w.settle()
		w.survivesAny(2)
	})
}

func TestAStreamWithADamagedSegmentIsNotCovered(t *testing.T) {
	scenario(t, 6, 2, row(6, 5), func(w *world) {
		s := w.sites[0]
		s.disk.flip(0, 800, isKind(store.Segments))
		w.destroy(w.sites[4], w.sites[5]) // so that it cannot be mended
		if _, err := w.scrub(s); err != nil {
			w.fatalf("%v", err)
		}
		w.sleep(3 * repairAfter)
		if v := w.rosterOf(w.sites[1]); len(v.Covered(w.sites[1].id, roster.Anyone)) == 0 {
			w.errorf("a sound hub has not covered its stream")
		} else if ends := v.Covered(s.id, roster.Anyone); len(ends) > 0 {
			w.errorf("the damaged hub has covered %v", ends)
		}
	})
}

func TestAStreamThatHasOnlyLostItsPlacesIsCovered(t *testing.T) {
	scenario(t, 6, 2, row(6, 5), func(w *world) {
		s := w.sites[0]
		s.disk.flip(0, 8, isKind(store.Places))
		w.destroy(w.sites[4], w.sites[5]) // so that it cannot be laid out again
		if _, err := w.scrub(s); err != nil {
			w.fatalf("%v", err)
		}
		w.sleep(5 * repairAfter)
		h, err := w.gather(w.sites[1], collect.Options{Without: []string{"n0", "n2"}})
		if ends := w.rosterOf(s).Covered(s.id, roster.Anyone); len(ends) == 0 || err != nil || h.got[0] != 300 {
			w.errorf("it has covered %v, and %d of its readings came: %v", ends, h.got[0], err)
		}
	})
}

func TestAStateStopsAtTheMark(t *testing.T) {
	scenario(t, 4, 2, row(4, 3), func(w *world) {
		s := w.sites[0]
		s.live = true // its marks come late
		w.powerOn(s)
		w.settle()
		var images []image
		for _, other := range w.sites {
			images = append(images, other.disk.image())
		}
		var state collect.State
		for _, n := range []int{200, 100} {
			w.put(s, n)
			w.sleep(time.Second)
			h, err := w.gather(w.sites[1], collect.Options{State: &state, Without: []string{s.name}})
			if got := h.got[len(w.model.puts)-1]; err != nil || got != n {
				w.fatalf("%d of %d readings came: %v", got, n, err)
			}
			// Now other bytes will lie at the same offsets.
			for i, other := range w.sites {
				w.powerOff(other)
				other.disk = &disk{records: slices.Clone(images[i])}
			}
			w.powerOnAll()
			w.settle()
		}
	})
}

func TestADamagedSpareCopyDoesNotStopAnAdoption(t *testing.T) {
	t.Parallel()
	inWorld(t, newWorld(1, 5, 2, row(5, 4)), func(w *world) {
		w.powerOnAll()
		s := w.sites[0]
		// It dies with its readings in parity, just before the copies are released.
		w.radio.alter = func(from *port, request wire.Request) {
			if m, ok := request.(*wire.Clearance); ok && from.site == s && len(m.Spares) > 0 {
				from.cutPower()
			}
		}
		w.put(s, 50)
		w.await("it is dead", func() bool { return s.hub() == nil })
		w.destroy(s)
		w.sleep(time.Second)
		damaged := 0
		for _, other := range w.present() {
			if other.disk.flip(0, 800, isKind(store.Spares)) != "" {
				damaged++
			}
		}
		if damaged != 2 {
			w.fatalf("%d spare copies were left", damaged)
		}
		w.settle()
		w.survivesAny(2)
	})
}

func TestHubsAgreeThatAPlanWillDo(t *testing.T) {
	scenario(t, 8, 2, row(8, 2), func(w *world) {
		proposer := slices.MinFunc(w.sites, func(a, b *site) int { return ident.Compare(a.id, b.id) })
		plans := map[string]bool{}
		further := slices.DeleteFunc(row(8, 7), func(k [2]int) bool { return slices.Contains(w.graph, k) })
		for i, link := range further {
			if i == len(further)-1 {
				// The others forget how many plans there have been.
				for _, s := range w.sites {
					if s != proposer {
						w.powerOn(s)
						w.settle()
					}
				}
			}
			w.addLink(link[0], link[1])
			w.radio.relink(0)
			w.settle()
			plans[proposer.hub().Status().Plan] = true
		}
		if len(plans) >= len(further) {
			w.errorf("each of %d new links led to a plan", len(further))
		}
	})
}

func TestAStateDoesNotFetchCoveredStreamsAgain(t *testing.T) {
	scenario(t, 8, 2, row(8, 7), func(w *world) {
		w.putEverywhere(8000)
		w.settle()
		for _, lost := range [][]*site{w.sites[6:], w.sites[4:6]} {
			w.destroy(lost...)
			w.settle()
		}
		var state collect.State
		var nights [2]haul
		for i := range nights {
			var err error
			if nights[i], err = w.gather(w.sites[0], collect.Options{State: &state}); err != nil || !nights[i].Complete {
				w.fatalf("%v: %s", err, describe(nights[i].Collection))
			}
		}
		if missing := w.lacks(nights[0], w.promised(), isProtected); missing != "" || nights[1].FetchedBytes > 50_000 {
			w.errorf("the first night lacks %q, and the second fetched %d bytes", missing, nights[1].FetchedBytes)
		}
	})
}
