package simulation

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/internal/collect"
	"meshnode/internal/hub"
	"meshnode/internal/kv"
	"meshnode/internal/store"
)

func (w *world) retainFor(retain time.Duration) {
	for _, s := range w.sites {
		s.retain = retain
		w.powerOn(s)
	}
}

// Each outage has the mesh adopt the hub's readings and put the others' again.
func TestLongOutagesDoNotDefeatRetention(t *testing.T) {
	scenario(t, 6, 2, row(6, 5), func(w *world) {
		old := len(w.model.puts)
		w.retainFor(10 * time.Minute)
		for i := range 8 {
			s := w.sites[i%2]
			w.powerOff(s)
			time.Sleep(2 * repairAfter)
			w.powerOn(s)
			w.putEverywhere(5)
			time.Sleep(4 * time.Minute)
			w.survivesAny(2)
		}
		h, err := w.gather(w.sites[3].hub().Collector(), collect.Options{})
		for n := range old {
			if err != nil || h.got[n] > 0 {
				w.errorf("%d readings of put %d are still there: %v", h.got[n], n, err)
			}
		}
	})
}

func TestAStateForgetsExpiredPlans(t *testing.T) {
	scenario(t, 4, 2, row(4, 3), func(w *world) {
		w.retainFor(2 * time.Minute)
		var state collect.State
		var sizes []int
		for range 30 {
			w.putEverywhere(5)
			time.Sleep(45 * time.Second)
			if _, err := w.gather(w.sites[0].hub().Collector(), collect.Options{State: &state}); err != nil {
				w.fatalf("%v", err)
			}
			text, _ := json.Marshal(state)
			sizes = append(sizes, len(text))
		}
		if sizes[29] > sizes[9]*3/2 {
			w.errorf("the state grows: %v", sizes)
		}
	})
}

// It dies again before gossip has told anyone that it is back. That is a race, so it does so often.
func TestAHealedHubReturnsForAMoment(t *testing.T) {
	scenario(t, 5, 2, row(5, 4), func(w *world) {
		s := w.sites[0]
		w.destroy(s)
		w.settle()
		for range 12 {
			s.gone = false
			w.radio.with(func() { w.radio.gossipLoss = 1 })
			w.powerOn(s)
			p := w.put(s, 7)
			for waited := false; !waited; time.Sleep(time.Millisecond) {
				w.model.with(func() { waited = p.waited })
			}
			w.destroy(s)
			w.radio.with(func() { w.radio.gossipLoss = 0 })
			w.model.with(func() { p.protected = true })
			time.Sleep(3 * repairAfter)
			w.settle()
			w.survivesAny(2)
		}
	})
}

func TestASalvageThatIsCutShortIsTakenUpAgain(t *testing.T) {
	scenario(t, 4, 2, row(4, 3), func(w *world) {
		s := w.sites[0]
		links := func(up bool) {
			for other := 1; other < 4; other++ {
				w.setLink(0, other, up, up)
			}
			w.radio.relink(0)
			time.Sleep(time.Second)
		}
		links(false)
		w.put(s, 50)
		w.powerOff(s)
		s.disk.flip(0, 3, func(r record) bool { return r.key == "l" })
		s.disk = &disk{records: s.disk.image(), tripped: func() {}, trip: func(ops []kv.Op, _ bool) bool {
			return slices.ContainsFunc(ops, func(op kv.Op) bool { return store.Kind(op.Key[0]) == store.Segments })
		}}
		if h, err := hub.Start(w.config(s, s.disk, noLinks{}, 0)); err == nil {
			_ = h.Close()
		}
		w.powerOn(s)
		if h, err := w.gather(s.hub().Collector(), collect.Options{}); err != nil || h.Complete {
			w.errorf("a hub that has lost its roster and is alone gave %v, %s", err, describe(h.Collection))
		}
		links(true)
		w.settle()
		h, err := w.gather(s.hub().Collector(), collect.Options{})
		if got := h.got[len(w.model.puts)-1]; err != nil || got != 50 || !h.Complete {
			w.errorf("%d of 50 stored readings came: %v, %s", got, err, describe(h.Collection))
		}
	})
}

func TestAStoreIsRefusedUnderAnotherIdentity(t *testing.T) {
	scenario(t, 3, 1, row(3, 2), func(w *world) {
		h, err := hub.Start(w.config(w.sites[0], &disk{records: w.sites[1].disk.image()}, noLinks{}, 0))
		if err == nil {
			_ = h.Close()
		}
		if err == nil || !strings.Contains(err.Error(), w.sites[1].id.String()) {
			w.errorf("Start gave %v", err)
		}
	})
}

func TestToleranceIsChangedOneHubAtATime(t *testing.T) {
	scenario(t, 6, 2, row(6, 4), func(w *world) {
		w.tolerate = 3
		for _, s := range w.sites {
			w.powerOn(s)
			time.Sleep(30 * time.Second)
			w.putEverywhere(5)
			time.Sleep(5 * time.Second)
		}
		w.settle()
		w.survivesAny(3)
	})
}
