package simulation

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
	"meshnode/node/report"
)

func TestAScrubDoesNotBelieveAFaultySource(t *testing.T) {
	scenario(t, 6, 2, row(6, 5), func(w *world) {
		w.sites[0].port.lies = true
		noticed := 0
		for _, s := range w.sites[1:] {
			got, err := w.scrub(s)
			noticed += got.Damaged
			if err != nil {
				w.fatalf("%v", err)
			}
		}
		if noticed == 0 {
			w.errorf("no holder noticed")
		}
		w.survivesAny(2)
	})
}

func TestAFullMeshStillExpires(t *testing.T) {
	scenario(t, 4, 2, row(4, 3), func(w *world) {
		for _, s := range w.sites {
			s.retain = 2 * time.Minute
			w.powerOn(s)
			s.setFull(true)
		}
		for _, s := range w.sites {
			w.await(s.name+" is empty", func() bool { return s.hub().Status().Readings == 0 })
		}
		for _, s := range w.sites {
			s.setFull(false)
		}
		w.putEverywhere(10)
		w.settle()
		w.survivesAny(2)
	})
}

func TestARestoredHubDoesNotExpireNewReadings(t *testing.T) {
	scenario(t, 7, 2, row(7, 6), func(w *world) {
		for _, s := range w.sites {
			s.retain = 10 * time.Minute
			w.powerOn(s)
		}
		w.settle()
		restored, old := w.sites[0], w.sites[0].disk.image()
		w.powerOff(w.sites[1])
		w.powerOff(w.sites[2])
		for range 8 {
			w.put(restored, 5)
			w.sleep(3 * time.Minute)
		}
		// It comes back among the two that have missed all that, and only later meets the rest.
		split := func(up bool) {
			for a := range 3 {
				for b := 3; b < 7; b++ {
					w.setLink(a, b, up, up)
				}
			}
			w.radio.relink(0)
		}
		w.powerOff(restored)
		split(false)
		restored.disk = &disk{records: old}
		w.powerOnAll()
		w.sleep(30 * time.Second)
		p := w.put(restored, 7)
		w.sleep(5 * time.Second)
		split(true)
		w.sleep(3 * time.Minute)
		st := w.freeze()
		if h := st.collectWithout([]*site{restored}); h.got[len(w.model.puts)-1] != len(p.readings) {
			w.errorf("the new readings are gone: %s", describe(h.Collection))
		}
	})
}

func TestDamageToAnUnprotectedReadingDoesNotStopHealing(t *testing.T) {
	scenario(t, 6, 2, row(6, 5), func(w *world) {
		s := w.sites[0]
		for other := 1; other < 6; other++ {
			w.setLink(0, other, false, false)
		}
		w.radio.relink(0)
		w.sleep(time.Second)
		p := w.put(s, 9)
		s.disk.flip(1, 800, func(r record) bool { return store.Kind(r.key[0]) == store.Segments })
		p.stored = false
		for other := 1; other < 6; other++ {
			w.setLink(0, other, true, true)
		}
		w.destroy(w.sites[5])
		w.sleep(3 * repairAfter)
		if got := s.hub().Status(); got.Tolerates != 2 || got.UnprotectedReadings != 9 || len(got.Silent) > 0 || len(got.Problems) == 0 {
			w.errorf("%+v", got)
		}
		if got, err := w.scrub(s); err != nil || !strings.Contains(strings.Join(got.Problems, "\n"), "9 readings were damaged") {
			w.errorf("the scrub gave %+v, %v", got, err)
		}
		w.settle()
		w.survivesAny(2)
	})
}

// futureRecords makes every plan look like one of a later version.
type futureRecords struct{ *still }

func (n futureRecords) Call(ctx context.Context, route []ident.ID, m wire.Request) ([]byte, error) {
	reply, err := n.hubs[route[len(route)-1]].Serve(ident.ID{}, false, wire.Encode(m))
	if err == nil {
		if _, ok := m.(*wire.Exchange); ok {
			for id := range n.hubs {
				reply = []byte(strings.ReplaceAll(string(reply), "\x01p"+string(id[:]), "\x09p"+string(id[:])))
			}
		}
	}
	return reply, err
}

func TestAPlanThatCannotBeReadMakesACollectionIncomplete(t *testing.T) {
	scenario(t, 4, 2, row(4, 3), func(w *world) {
		st, entry := w.freeze(), w.sites[0].id
		h, err := w.gatherWith(context.Background(), collect.New(futureRecords{st}, w.scheme, []collect.Entry{{ID: entry, Route: []ident.ID{entry}}}), collect.Options{})
		if text := describe(h.Collection); err != nil || h.Complete || !strings.Contains(text, "version 9 is unknown") || !strings.Contains(text, "plan that could not be read") {
			w.errorf("%v: %s", err, text)
		}
	})
}

func TestASlowlyFlappingLinkEndsUpLeftOut(t *testing.T) {
	if testing.Short() {
		t.Skip("simulates eight hours")
	}
	scenario(t, 4, 2, row(4, 3), func(w *world) {
		plans := map[string]bool{}
		for i := range 44 {
			w.setLink(1, 2, i%2 == 1, i%2 == 1)
			w.radio.relink(0)
			w.sleep(11 * time.Minute)
			plans[w.sites[0].hub().Status().Plan] = true
		}
		if len(plans) > 14 {
			w.errorf("%d plans were followed", len(plans))
		}
	})
}

// With a live input the mark comes late, so holders have readings that were put
// again, and covered, only as unfolded bytes.
func TestARestoredHubKeepsWhatItHadPutAgain(t *testing.T) {
	for hub := range 4 {
		t.Run(fmt.Sprint("n", hub), func(t *testing.T) {
			scenario(t, 6, 2, row(6, 5), func(w *world) {
				s := w.sites[hub]
				s.live = true
				w.powerOn(s)
				w.destroy(w.sites[4], w.sites[5])
				w.sleep(repairAfter - 10*time.Second)
				old := s.disk.image()
				w.await("it has healed", func() bool { return s.hub().Status().Tolerates == 2 })
				w.powerOff(s)
				s.disk = &disk{records: old}
				w.powerOn(s)
				w.settle()
				w.survivesAny(2)
			})
		})
	}
}

func TestACollectionCrossesManySlowLinks(t *testing.T) {
	scenario(t, 8, 2, row(8, 2), func(w *world) {
		for range 12 {
			w.put(w.sites[6], 8000)
		}
		w.settle()
		w.radio.perByte = 8 * time.Second / 250_000
		for _, without := range [][]string{nil, {"n6", "n7"}} {
			h, err := w.gather(w.sites[0], collect.Options{Without: without})
			if missing := w.lacks(h, w.promised(), isProtected); err != nil || missing != "" || !h.Complete || without == nil && h.Hubs[6].Source != report.Direct {
				w.errorf("without %v: %v, missing %s, %s", without, err, missing, describe(h.Collection))
			}
		}
	})
}
