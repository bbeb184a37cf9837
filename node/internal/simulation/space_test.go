package simulation

import (
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/roster"
)

// ring links each hub with those up to reach places away on either side.
func ring(n, reach int) (links [][2]int) {
	for a := range n {
		for step := 1; step <= reach; step++ {
			links = append(links, [2]int{a, (a + step) % n})
		}
	}
	return links
}

// outage switches a hub off until it is healed, and on again.
func (w *world) outage(s *site) {
	w.powerOff(s)
	w.await(s.name+" is healed", func() bool { return s.near[0].hub().View().Healed(s.id) })
	w.sleep(10 * time.Second)
	w.powerOn(s)
}

func TestSpaceComesBackAfterOutages(t *testing.T) {
	scenario(t, 8, 2, ring(8, 2), func(w *world) {
		w.putEverywhere(8000)
		w.settle()
		fresh := w.stored()
		for i := range 10 {
			w.outage(w.sites[i%8])
			w.sleep(time.Duration(i) * 3 * time.Second)
		}
		for limit := w.elapsed + time.Minute; w.stored()*10 > fresh*13; w.sleep(5 * time.Second) {
			w.survivesSome(2)
			if w.elapsed > limit {
				w.fatalf("the mesh stores %d bytes, and stored %d when it was fresh", w.stored(), fresh)
			}
		}
		w.sleep(5 * time.Minute)
		if v := w.sites[0].hub().View(); len(v.Plans) > 8 || len(v.Covers) > 0 {
			w.errorf("%d plans and the covers of %d hubs are left", len(v.Plans), len(v.Covers))
		}
		w.survivesAny(2)
	})
}

func (w *world) survivesSome(n int) {
	st := w.freeze()
	for range 6 {
		st.survives(someOf(w.rng, w.present(), n))
	}
}

func TestAHouseholdThatComesBackCostsLittle(t *testing.T) {
	scenario(t, 8, 2, ring(8, 2), func(w *world) {
		for range 6 {
			w.putEverywhere(8000)
		}
		w.settle()
		fresh, before := w.stored(), w.radio.bytes
		w.powerOff(w.sites[3])
		w.sleep(14 * repairAfter)
		w.putEverywhere(300)
		w.sleep(time.Second)
		healing := w.radio.bytes - before
		w.powerOn(w.sites[3])
		w.sleep(10 * time.Minute)
		if back := w.radio.bytes - before - healing; back > healing/8 || w.stored()*100 > fresh*105 {
			w.errorf("healing took %d bytes on the air and the return %d; %d are stored, and %d were", healing, back, w.stored(), fresh)
		}
	})
}

func TestOneHubsRetentionIsHonoured(t *testing.T) {
	scenario(t, 6, 2, row(6, 5), func(w *world) {
		s := w.sites[2]
		s.retain = 2 * time.Minute
		w.powerOn(s)
		w.await("its readings are deleted", func() bool { return s.hub().Status().DataBytes == 0 })
		w.settle()
		// From now on it shares no parity, so the others' readings stay where they are.
		moves := w.paths["putting readings under the current plan again"]
		for range 3 {
			w.put(s, 50)
			w.sleep(3 * time.Minute)
			if got := s.hub().Status(); got.DataBytes > 0 || w.paths["putting readings under the current plan again"] > moves {
				w.fatalf("it has %d bytes left, or others have moved theirs", got.DataBytes)
			}
		}
		w.survivesAny(2)
	})
}

func TestMovedReadingsKeepTheirAge(t *testing.T) {
	scenario(t, 7, 2, row(7, 6), func(w *world) {
		w.retainFor(40 * time.Minute)
		w.sleep(30 * time.Minute)
		w.destroy(w.sites[6])
		w.settle()
		w.sleep(22 * time.Minute)
		h, err := w.gather(w.sites[0], collect.Options{})
		for n := range 6 {
			if err != nil || h.got[n] > 0 {
				w.errorf("put %d is still there after 52 minutes: %v", n, err)
			}
		}
	})
}

func TestSpareCopiesDoNotBringExpiredReadingsBack(t *testing.T) {
	inWorld(t, newWorld(1, 5, 2, row(5, 4)), func(w *world) {
		w.retainFor(2 * time.Minute)
		s := w.sites[0]
		w.put(s, 9)
		w.sleep(settle - time.Second)
		// One holder of its spare copies is away until they have long expired.
		away := w.sites[slices.IndexFunc(w.sites, func(s *site) bool { return s.hub().Status().CopyBytes > 0 })]
		w.powerOff(away)
		w.await("they are deleted", func() bool { return s.hub().Status().DataBytes == 0 })
		w.powerOn(away)
		w.settle()
		if got := s.hub().Status(); got.Readings > 0 || got.DataBytes > 0 || away.hub().Status().CopyBytes > 0 {
			w.errorf("it has %d readings again, and %d bytes of copies are left", got.Readings, away.hub().Status().CopyBytes)
		}
	})
}

func TestAHubInNoPlanDoesNotStopExpiry(t *testing.T) {
	scenario(t, 5, 2, row(5, 4), func(w *world) {
		w.retainFor(2 * time.Minute)
		w.tolerate = 1
		w.powerOn(w.sites[0])
		w.await("all has expired", func() bool { return w.stored() == 0 })
	})
}

func TestReadingsThatExpireUncollectedAreToldOnce(t *testing.T) {
	scenario(t, 4, 2, row(4, 3), func(w *world) {
		w.retainFor(2 * time.Minute)
		w.settle()
		var state collect.State
		for night, want := range []string{"", "7 readings of n1 expired since the last collection", ""} {
			h, err := w.gather(w.sites[0], collect.Options{State: &state})
			if text := strings.Join(h.Notices, "\n"); err != nil || !h.Complete || !strings.HasPrefix(text, want) || (text == "") != (want == "") {
				w.errorf("night %d: %v, %s", night, err, describe(h.Collection))
			}
			if night == 0 {
				w.put(w.sites[1], 7)
				w.sleep(4 * time.Minute)
			}
		}
	})
}

// The hub's later readings had their only copies at two neighbours that are lost with it.
func TestAnAdoptionIsNotWholeWhereACollectionWouldNotBe(t *testing.T) {
	scenario(t, 9, 2, ring(9, 3), func(w *world) {
		s := w.sites[0]
		for _, other := range []int{3, 6, 7, 8} {
			w.setLink(0, other, false, false)
		}
		w.radio.relink(0)
		w.sleep(3 * settle)
		p := w.put(s, 11)
		w.await("it is protected", func() bool { return p.protected })
		w.destroy(w.sites[:3]...)
		w.sleep(10 * repairAfter)
		h, err := w.gather(w.sites[5], collect.Options{})
		if err != nil || h.Complete || w.sites[5].hub().View().Healed(s.id) {
			w.errorf("%v: %s", err, describe(h.Collection))
		}
	})
}

func TestAFalseAdoptionDestroysNothing(t *testing.T) {
	scenario(t, 6, 2, row(6, 5), func(w *world) {
		lost, liar := w.sites[0], w.sites[1]
		w.destroy(lost)
		w.sleep(30 * time.Second)
		cover := &roster.Cover{Hub: lost.id, Number: liar.hub().View().Hubs[lost.id].Number, Whole: true}
		_ = liar.port.Do(func() { liar.hub().Learn(roster.Sign(ident.Key{Private: liar.key, Scheme: w.scheme}, cover)) })
		for range 8 {
			w.sleep(10 * repairAfter)
			w.freeze().survives(nil)
		}
		if w.paths["vouching for an adoption"] == 0 {
			w.errorf("its parity never came to be dropped")
		}
	})
}

func TestAHubThatWasAwayForLongBringsNoPlanBack(t *testing.T) {
	scenario(t, 6, 2, row(6, 5), func(w *world) {
		s := w.sites[0]
		w.putEverywhere(8000)
		w.settle()
		fresh, first := w.stored(), s.hub().View().Plans[0].Name
		w.powerOff(s)
		w.await("the plan is retired", func() bool { return w.sites[1].hub().View().Plan(first) == nil })
		w.powerOn(s)
		for range 12 {
			w.sleep(10 * time.Second)
			w.survivesSome(2)
		}
		if slices.ContainsFunc(w.sites, func(s *site) bool { return s.hub().View().Plan(first) != nil }) || w.stored()*10 > fresh*11 {
			w.errorf("the plan is back, or %d bytes are stored where %d were", w.stored(), fresh)
		}
	})
}

func TestHealingLeavesASlowRadioToLiveReadings(t *testing.T) {
	scenario(t, 6, 2, row(6, 5), func(w *world) {
		for range 150 {
			w.put(w.sites[0], 400)
		}
		w.settle()
		w.radio.perByte = 8 * time.Second / 100_000
		w.destroy(w.sites[4], w.sites[5])
		w.await("it is healing", func() bool { return w.paths["putting readings under the current plan again"] > 0 })
		for range 10 {
			p := w.put(w.sites[0], 10)
			w.sleep(3 * time.Second)
			if !p.waited {
				w.fatalf("a new reading has waited 3 s")
			}
		}
		if w.sites[0].hub().Status().Settled {
			w.errorf("the healing was over too soon to tell")
		}
	})
}

func TestWeeklyFilesDoNotKeepAMeshPlanning(t *testing.T) {
	t.Parallel()
	w := newWorld(1, 5, 2, row(5, 4))
	w.repairAfter = day
	inWorld(t, w, func(w *world) {
		w.powerOnAll()
		var before int
		for date := range 16 * 7 {
			if date == 12*7 {
				before = w.paths["following a new plan"]
			}
			if date%7 < len(w.sites) {
				w.put(w.sites[date%7], 1000)
			}
			w.sleep(day)
		}
		if plans := (w.paths["following a new plan"] - before) / len(w.sites); plans > 1 {
			w.errorf("there were %d new plans in four weeks", plans)
		}
	})
}
