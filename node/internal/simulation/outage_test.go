package simulation

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/internal/ident"
	"meshnode/internal/kv"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/driver"
	"meshnode/node/internal/store"
	"meshnode/node/report"
)

func skipIfShort(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("it covers much virtual time")
	}
}

func (w *world) retainFor(retain time.Duration) {
	for _, s := range w.present() {
		s.retain = retain
		w.powerOn(s)
	}
}

// Each outage has the mesh adopt the hub's readings and put the others' again.
func TestLongOutagesDoNotDefeatRetention(t *testing.T) {
	skipIfShort(t)
	scenario(t, 6, 2, row(6, 5), func(w *world) {
		old := len(w.model.puts)
		w.retainFor(10 * time.Minute)
		for i := range 8 {
			s := w.sites[i%2]
			w.powerOff(s)
			w.sleep(2 * repairAfter)
			w.powerOn(s)
			w.putEverywhere(5)
			w.sleep(4 * time.Minute)
			w.survivesAny(2)
		}
		h, err := w.gather(w.sites[3], collect.Options{})
		for n := range old {
			if err != nil || h.got[n] > 0 {
				w.errorf("%d readings of put %d are still there: %v", h.got[n], n, err)
			}
		}
	})
}

func TestWhatIsLeftWhenRetentionIsRaisedIsProtected(t *testing.T) {
	skipIfShort(t)
	scenario(t, 7, 2, row(7, 6), func(w *world) {
		w.retainFor(20 * time.Minute)
		w.sleep(12 * time.Minute)
		w.destroy(w.sites[6]) // so that the first readings are put again
		w.settle()
		w.sleep(14 * time.Minute) // and their first stream expires
		w.retainFor(24 * time.Hour)
		w.settle()
		before, _ := w.gather(w.sites[0], collect.Options{})
		w.destroy(w.sites[5], w.sites[4])
		w.settle()
		after, err := w.gather(w.sites[0], collect.Options{Without: []string{"n1", "n2"}})
		if err != nil || len(before.got) < 7 || !maps.Equal(after.got, before.got) {
			w.errorf("%v came of %v: %v", after.got, before.got, err)
		}
	})
}

// Its one link is never steady, and never to its adopter.
func TestAHubThatKeepsLookingInIsNotAdoptedEachTime(t *testing.T) {
	skipIfShort(t)
	scenario(t, 5, 2, row(5, 4), func(w *world) {
		others := []int{1, 2, 3, 4}
		slices.SortFunc(others, func(a, b int) int { return ident.Compare(w.sites[a].id, w.sites[b].id) })
		for _, other := range others {
			w.setLink(0, other, false, false)
		}
		const visits, period = 40, 40 * time.Second
		for range visits {
			for _, up := range []bool{true, false} {
				w.setLink(0, others[3], up, up)
				w.radio.relink(0)
				w.sleep(period / 2)
			}
		}
		covers := w.rosterOf(w.sites[others[0]]).Covers[w.sites[0].id]
		if n := len(covers); n == 0 || n > int(visits*period/repairAfter)+2 {
			w.errorf("it has %d covers", n)
		}
	})
}

func TestARepairHealsALossThatIsNoticedAfterItBegan(t *testing.T) {
	scenario(t, 6, 2, row(6, 5), func(w *world) {
		w.repairAfter = 24 * time.Hour
		w.powerOnAll()
		w.settle()
		w.destroy(w.sites[4])
		w.sleep(time.Minute)
		var got report.Repair
		p := w.sites[0].port
		job := p.start(func() { got, _ = p.Hub.Repair(p.ctx, p) })
		w.sleep(1500 * time.Millisecond)
		w.destroy(w.sites[5])
		w.radio.relink(0)
		w.await("the repair ends", func() bool { return job.done })
		if !slices.Equal(got.Healed, []string{"n4", "n5"}) || len(got.Problems) > 0 {
			w.errorf("the repair gave %+v", got)
		}
	})
}

func TestADrillTellsIfTheLossWouldCutTheMesh(t *testing.T) {
	scenario(t, 6, 2, row(6, 2), func(w *world) {
		for without, cuts := range map[string]bool{"n2,n3": true, "n2,n4": false} {
			h, err := w.gather(w.sites[0], collect.Options{Without: strings.Split(without, ",")})
			if told := strings.Contains(strings.Join(h.Notices, "\n"), "in each: at n0 and n4"); err != nil || !h.Complete || told != cuts {
				w.errorf("without %s: %v, %s", without, err, describe(h.Collection))
			}
		}
	})
}

// One holder is late with an expiry, and the source forgets that it had agreed to it.
func TestAnExpiryStandsWhenADiskGoesBackInTime(t *testing.T) {
	skipIfShort(t)
	for _, blank := range []bool{true, false} {
		t.Run(fmt.Sprint("blank=", blank), func(t *testing.T) {
			scenario(t, 6, 2, row(6, 5), func(w *world) {
				s, old := w.sites[0], w.sites[0].disk.image()
				w.retainFor(10 * time.Minute)
				w.sleep(11 * time.Minute)
				slow := w.sites[1].disk
				if !slices.Contains(s.hub().Status().Hubs[0].Holders, w.sites[1].id.String()) {
					slow = w.sites[3].disk
				}
				slow.refusals = 1 << 30
				w.await("the first parity has expired", func() bool { return w.sites[2].hub().Status().ParityBytes == 0 })
				w.powerOff(s)
				s.disk = (&disk{records: old})
				if blank {
					s.disk = new(disk)
				}
				w.powerOn(s)
				w.sleep(20 * time.Second)
				slow.refusals = 0
				w.destroy(s)
				w.settle()
				// The old image cannot tell how old its readings are, so it has put them again.
				h, err := w.gather(w.sites[2], collect.Options{})
				if err != nil || !h.Complete || !blank && h.got[0] != 300 {
					w.errorf("%d of its readings came: %v, %s", h.got[0], err, describe(h.Collection))
				}
			})
		})
	}
}

// While it counted as healed, some of its parity expired.
func TestABlankHubTakesItsReadingsBackFromItsAdopter(t *testing.T) {
	skipIfShort(t)
	scenario(t, 6, 2, row(6, 5), func(w *world) {
		s, slow := w.sites[0], w.sites[1]
		if !slices.Contains(s.hub().Status().Hubs[0].Holders, slow.id.String()) {
			slow = w.sites[3]
		}
		w.retainFor(10 * time.Minute)
		w.sleep(8 * time.Minute)
		w.destroy(s)
		w.settle()
		first := w.rosterOf(slow).Plans[0].Name
		slow.disk.refusals = 1 << 30
		w.await("the first parity has expired", func() bool {
			return !slices.ContainsFunc(w.sites[2].disk.image(), func(r record) bool { return strings.HasPrefix(r.key, "f"+string(first[:])) })
		})
		s.disk, s.gone, s.retain = new(disk), false, 0
		w.powerOn(s)
		w.sleep(20 * time.Second)
		slow.disk.refusals = 0
		w.settle()
		if got := s.hub().Status().Readings; got != 300 {
			w.errorf("it has %d of its 300 readings", got)
		}
	})
}

func TestAStateForgetsExpiredPlans(t *testing.T) {
	skipIfShort(t)
	scenario(t, 4, 2, row(4, 3), func(w *world) {
		w.retainFor(2 * time.Minute)
		var state collect.State
		var sizes []int
		for range 30 {
			w.putEverywhere(5)
			w.sleep(45 * time.Second)
			if _, err := w.gather(w.sites[0], collect.Options{State: &state}); err != nil {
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
	skipIfShort(t)
	scenario(t, 5, 2, row(5, 4), func(w *world) {
		s := w.sites[0]
		w.destroy(s)
		w.settle()
		for range 12 {
			s.gone = false
			w.radio.newsLoss = 1
			w.powerOn(s)
			p := w.put(s, 7)
			for waited := false; !waited; w.sleep(time.Millisecond) {
				waited = p.waited
			}
			w.destroy(s)
			w.radio.newsLoss = 0
			p.protected = true
			w.sleep(3 * repairAfter)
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
			w.sleep(time.Second)
		}
		links(false)
		w.put(s, 50)
		w.powerOff(s)
		s.disk.flip(0, 3, func(r record) bool { return r.key == "l" })
		s.disk = &disk{records: s.disk.image(), tripped: func() {}, trip: func(ops []kv.Op, _ bool) bool {
			return slices.ContainsFunc(ops, func(op kv.Op) bool { return store.Kind(op.Key[0]) == store.Segments })
		}}
		_, _ = driver.Open(w.config(s, 0), s.disk, w.now())
		w.powerOn(s)
		if h, err := w.gather(s, collect.Options{}); err != nil || h.Complete {
			w.errorf("a hub that has lost its roster and is alone gave %v, %s", err, describe(h.Collection))
		}
		links(true)
		w.settle()
		h, err := w.gather(s, collect.Options{})
		if got := h.got[len(w.model.puts)-1]; err != nil || got != 50 || !h.Complete {
			w.errorf("%d of 50 stored readings came: %v, %s", got, err, describe(h.Collection))
		}
	})
}

func TestAStoreIsRefusedUnderAnotherIdentity(t *testing.T) {
	scenario(t, 3, 1, row(3, 2), func(w *world) {
		_, err := driver.Open(w.config(w.sites[0], 0), &disk{records: w.sites[1].disk.image()}, w.now())
		if err == nil || !strings.Contains(err.Error(), w.sites[1].id.String()) {
			w.errorf("Start gave %v", err)
		}
	})
}

func TestToleranceIsChangedOneHubAtATime(t *testing.T) {
	skipIfShort(t)
	scenario(t, 6, 2, row(6, 4), func(w *world) {
		w.tolerate = 3
		for _, s := range w.sites {
			w.powerOn(s)
			w.sleep(30 * time.Second)
			w.putEverywhere(5)
			w.sleep(5 * time.Second)
		}
		w.settle()
		w.survivesAny(3)
	})
}
