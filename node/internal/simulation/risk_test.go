package simulation

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/wire"
)

const (
	putAgain = "putting readings under the current plan again"
	adopted  = "adopted a lost hub's readings"
)

// waitingStreet is twelve hubs that wait for an hour, each with some history.
func waitingStreet(t *testing.T, test func(*world)) {
	t.Parallel()
	w := newWorld(1, 12, 2, street(12))
	w.waitFor = time.Hour
	inWorld(t, w, func(w *world) {
		w.powerOnAll()
		w.settle()
		w.putEverywhere(2000)
		w.settle()
		test(w)
	})
}

func TestAHolidayMovesNoHistory(t *testing.T) {
	waitingStreet(t, func(w *world) {
		away, near := w.sites[5], w.sites[6]
		w.powerOff(away)
		left := w.now()
		w.sleep(50 * time.Minute)
		status := near.hub().Status()
		if wait := status.Hubs[5].WaitsUntil.Sub(left); status.Tolerates != 1 || wait < time.Hour || wait > time.Hour+time.Minute {
			w.errorf("it tolerates %d, and waits for %v", status.Tolerates, wait)
		}
		// New readings have their full margin meanwhile.
		p := w.put(near, 10)
		w.sleep(10 * time.Second)
		for _, other := range w.sites {
			if h := w.freeze().collectWithout([]*site{away, near, other}); h.got[p.number] == 0 {
				w.errorf("a new reading is lost with %s", other.name)
			}
		}
		w.powerOn(away)
		w.settle()
		if w.paths[putAgain]+w.paths[adopted] > 0 {
			w.errorf("history was moved: %v", w.paths)
		}
		w.survivesAny(2)
	})
}

func TestAHubIsHealedOnceTheWaitIsOverOrOnRepair(t *testing.T) {
	waitingStreet(t, func(w *world) {
		w.destroy(w.sites[2])
		w.sleep(time.Hour + 5*time.Minute)
		if awaited := w.unsettled(); awaited != "" {
			w.fatalf("after the wait: %s", awaited)
		}
		w.destroy(w.sites[8])
		w.sleep(5 * time.Minute)
		if done, err := w.repair(w.sites[0]); err != nil || len(done.Healed) != 2 || len(done.Problems) > 0 {
			w.fatalf("%+v, %v", done, err)
		}
		w.survivesAny(2)
	})
}

func TestReadingsWithNoMarginAreNotLeftWaiting(t *testing.T) {
	waitingStreet(t, func(w *world) {
		away := []*site{w.sites[2], w.sites[9]}
		w.powerOff(away[0])
		w.powerOff(away[1])
		w.sleep(repairAfter / 2)
		if w.leastMargin() != 0 || w.paths[putAgain]+w.paths[adopted] > 0 {
			w.fatalf("at first the margin is %d, and %v", w.leastMargin(), w.paths)
		}
		w.sleep(3 * repairAfter)
		st := w.freeze()
		for _, third := range w.sites {
			st.survives([]*site{away[0], away[1], third})
		}
		if moved := w.paths[putAgain]; w.leastMargin() != 1 || moved == 0 || moved == 10 {
			w.errorf("the margin is %d, and %d hubs moved their history", w.leastMargin(), moved)
		}
		w.powerOnAll()
		w.settle()
		w.await("the adopters have let go", func() bool {
			return !slices.ContainsFunc(w.sites, func(s *site) bool { return s.hub().Status().AdoptedReadings > 0 })
		})
		w.survivesAny(2)
	})
}

func TestAReturnEndsTheWork(t *testing.T) {
	scenario(t, 6, 2, row(6, 5), func(w *world) {
		busy, away := w.sites[0], w.sites[5]
		for range 30 {
			w.put(busy, 8000)
		}
		w.settle()
		w.radio.perByte = 8 * time.Second / 100_000
		pushed := 0
		w.radio.watch = func(from, _ *port, request wire.Request, served bool) {
			if push, ok := request.(*wire.Push); ok && served && from.site == busy {
				pushed += len(push.Data)
			}
		}
		w.powerOff(away)
		w.await("it has begun to move", func() bool { return pushed > 0 })
		w.powerOn(away)
		w.sleep(time.Minute)
		w.radio.watch = nil
		if all := 2 * int(busy.hub().Status().DataBytes); pushed > all/4 || w.paths["readings need not be put again after all"] == 0 {
			w.errorf("it pushed %d bytes of %d", pushed, all)
		}
		w.settle()
		w.survivesAny(2)
	})
}

func TestAHubWithAShortHistoryAdopts(t *testing.T) {
	waitingStreet(t, func(w *world) {
		w.putEverywhere(8000)
		w.settle()
		heir := w.replace(w.sites[4])
		w.sleep(time.Hour)
		w.settle()
		if got := heir.hub().Status().AdoptedReadings; got != 10000 {
			w.errorf("the new hub has adopted %d readings", got)
		}
	})
}

func TestAnAdoptedReadingKeepsItsAge(t *testing.T) {
	scenario(t, 5, 2, row(5, 4), func(w *world) {
		const retain = 8 * time.Hour
		w.retainFor(retain)
		lost := w.sites[0]
		old := w.put(lost, 7)
		w.sleep(6 * time.Hour)
		young := w.put(lost, 9)
		w.sleep(time.Minute)
		w.destroy(lost)
		expectAt := func(at time.Duration, wantOld, wantYoung int) {
			w.sleep(at - w.elapsed)
			h, err := w.gather(w.sites[1], collect.Options{})
			if err != nil || h.got[old.number] != wantOld || h.got[young.number] != wantYoung {
				w.errorf("%d old readings and %d young ones, not %d and %d: %v", h.got[old.number], h.got[young.number], wantOld, wantYoung, err)
			}
			for _, s := range w.present() {
				w.powerOn(s)
			}
		}
		expectAt(old.at+retain-time.Minute, 7, 9)
		expectAt(old.at+retain+retain/2, 0, 9)
		expectAt(young.at+retain-time.Minute, 0, 9)
		expectAt(young.at+retain+retain/2, 0, 0)
	})
}

// squeeze gives all disks one size, of which the fullest uses so many hundredths.
func (w *world) squeeze(percent int) {
	most := 0
	for _, s := range w.present() {
		most = max(most, s.disk.bytes())
	}
	for _, s := range w.present() {
		s.disk.size = max(most*100/percent, most+smallestRoom)
		s.diskChanged()
	}
}

// smallestRoom is for the records that healing makes. On a real card those are nothing.
const smallestRoom = 100_000

// watchRoom lets time pass, and fails if any hub would refuse a reading meanwhile.
func (w *world) watchRoom(period time.Duration) {
	began := w.elapsed
	w.sleep(period)
	for _, s := range w.present() {
		if s.cramped > began {
			w.errorf("%s refused readings at %v, with %d bytes of %d", s.name, s.cramped, s.disk.bytes(), s.disk.size)
		}
	}
}

func (w *world) problems() (all string) {
	for _, s := range w.present() {
		all += fmt.Sprintln(s.hub().Status().Problems)
	}
	return all
}

func TestHealingWithoutRoomWaitsAndSaysSo(t *testing.T) {
	scenario(t, 6, 2, ring(6, 2), func(w *world) {
		for range 6 {
			w.putEverywhere(8000)
		}
		w.settle()
		w.squeeze(70)
		lost := w.sites[0]
		w.destroy(lost)
		w.watchRoom(20 * time.Minute)
		if text := w.problems(); !strings.Contains(text, "n0 cannot be healed for want of room: n") || w.paths[adopted] > 0 {
			w.errorf("%d adoptions; the problems are %s", w.paths[adopted], text)
		}
		got, err := w.retire(w.sites[3], false, lost)
		if err != nil || len(got.Unrebuildable) > 0 || !strings.Contains(fmt.Sprint(got.Problems), "needs about") {
			w.errorf("%+v, %v", got, err)
		}
		w.putEverywhere(300)
		w.sleep(10 * time.Second)
		for _, p := range w.model.puts[len(w.model.puts)-5:] {
			if !p.protected {
				w.errorf("a new reading at %s is not protected", p.site.name)
			}
		}
		lost.leaving = true
		w.squeeze(20)
		w.watchRoom(5 * time.Minute)
		if awaited := w.unsettled(); awaited != "" {
			w.errorf("with room: %s", awaited)
		}
		w.survivesAny(2)
	})
}

// There is no room for old and new parity side by side.
func TestHealingFreesAPlanBeforeTheNext(t *testing.T) {
	scenario(t, 8, 2, row(8, 7), func(w *world) {
		w.repairAfter, w.rate = time.Hour, 1000
		for _, s := range w.sites {
			w.powerOn(s)
		}
		for range 8 {
			for _, s := range w.sites[1:] {
				for range 20 {
					w.put(s, 400)
				}
			}
			w.put(w.sites[0], 300)
			w.sleep(31 * day)
		}
		w.squeeze(70)
		var spare, parity int64
		for _, s := range w.sites[1:] {
			spare, parity = spare+s.disk.Spare(), parity+s.hub().Status().ParityBytes
		}
		if spare >= parity {
			w.fatalf("there is room for %d bytes, and the parity takes %d", spare, parity)
		}
		w.destroy(w.sites[0])
		w.watchRoom(3 * time.Hour)
		if awaited := w.unsettled(); awaited != "" {
			w.fatalf("%s: %s", awaited, w.problems())
		}
		w.survivesAny(2)
	})
}

func TestHubsFilledByOnePutFreeItWhenItExpires(t *testing.T) {
	scenario(t, 4, 2, row(4, 3), func(w *world) {
		w.retainFor(2 * time.Minute)
		w.settle()
		for round := range 3 {
			for _, s := range w.sites {
				s.disk.size = 50_000
				if p := w.put(s, 8000); !p.stored {
					w.fatalf("%s refuses readings in round %d", s.name, round)
				}
			}
			w.sleep(time.Minute)
			if s := w.sites[0].hub().Status(); s.Refusing == "" || s.Readings < 8000 {
				w.fatalf("before its time: %+v", s)
			}
			w.sleep(5 * time.Minute)
		}
	})
}

// The second adopter goes on from the first one's cover, and is then offered readings for which it has no room.
func TestAnOfferWithoutRoomHoldsUpNoNewReading(t *testing.T) {
	t.Parallel()
	w := newWorld(1, 7, 2, row(7, 6))
	w.waitFor = time.Hour
	inWorld(t, w, func(w *world) {
		byID := slices.SortedFunc(slices.Values(w.sites), func(a, b *site) int { return ident.Compare(a.id, b.id) })
		home, first, away, lost := byID[0], byID[1], byID[5], byID[6]
		for _, s := range []*site{byID[3], byID[4], lost} { // so that it is not the first to adopt
			w.removeLink(slices.Index(w.sites, home), slices.Index(w.sites, s))
		}
		w.powerOnAll()
		w.settle()
		for _, s := range byID[1:] {
			w.put(s, 8000)
			w.put(s, 8000)
		}
		w.settle()
		w.destroy(lost)
		w.powerOff(away)
		w.sleep(4 * repairAfter)
		w.powerOn(away)
		w.sleep(4 * repairAfter)
		w.sleep(first.hub().Status().Hubs[slices.Index(w.sites, lost)].WaitsUntil.Sub(w.now()) - 5*time.Second)
		w.powerOff(first)
		w.await("it is healed", func() bool { return home.hub().View().Healed(lost.id) })
		if v := home.hub().View(); v.Adopted(lost.id).By != home.id || home.hub().Status().AdoptedReadings > 16000 {
			w.fatalf("%s has healed it, and %s has adopted %d", v.Label(v.Adopted(lost.id).By), home.name, home.hub().Status().AdoptedReadings)
		}
		home.disk.size = home.disk.bytes() * 100 / 85
		home.diskChanged()
		w.powerOn(first)
		w.removeLink(slices.Index(w.sites, home), slices.Index(w.sites, away)) // so that it needs both its links
		w.radio.relink(0)
		w.sleep(5 * time.Minute)
		p := w.put(home, 10)
		w.sleep(10 * time.Minute)
		if s := home.hub().Status(); !p.protected || strings.Contains(fmt.Sprint(s.Problems), "does not take") {
			w.errorf("protected: %v; it waits for %q, and has the problems %q", p.protected, s.WaitingFor, s.Problems)
		}
	})
}

func TestRetireSaysThatNeighboursHaveNoRoomToMove(t *testing.T) {
	scenario(t, 6, 2, ring(6, 2), func(w *world) {
		for range 20 {
			for _, s := range w.sites[1:] {
				w.put(s, 8000)
			}
		}
		w.settle()
		w.squeeze(78)
		w.destroy(w.sites[0])
		w.sleep(time.Hour)
		got, err := w.retire(w.sites[3], false, w.sites[0])
		if err != nil || len(got.Retired) != 1 || w.leastMargin() != 1 || !strings.Contains(fmt.Sprint(got.Problems), "needs about") {
			w.errorf("with a margin of %d: %+v, %v", w.leastMargin(), got, err)
		}
	})
}

// fillAndLose has every disk full of readings that are kept for ten minutes, and then destroys a hub.
func (w *world) fillAndLose(lost *site) {
	for range 8 {
		w.putEverywhere(4000)
		w.sleep(5 * time.Second)
	}
	w.settle()
	for _, s := range w.present() {
		s.disk.size = s.disk.bytes() * 99 / 100
		s.diskChanged()
	}
	w.destroy(lost)
}

func TestAFullMeshThatHasLostAHubFreesWhatExpires(t *testing.T) {
	scenario(t, 5, 2, row(5, 4), func(w *world) {
		w.retainFor(10 * time.Minute)
		w.settle()
		w.fillAndLose(w.sites[0])
		w.sleep(5 * time.Minute)
		h := w.freeze().collectWithout(w.sites[:1])
		if missing := w.lacks(h, w.promised(), isProtected); missing != "" || w.paths[adopted] > 0 {
			w.fatalf("before their time, %q are missing, after %d adoptions", missing, w.paths[adopted])
		}
		if text := w.problems(); !strings.Contains(text, "n0 cannot be healed for want of room") {
			w.errorf("the problems are %s", text)
		}
		w.sleep(30 * time.Minute)
		for _, s := range w.present() {
			if p := w.put(s, 300); !p.stored {
				w.errorf("%s still refuses readings", s.name)
			}
		}
	})
}

func TestALostAdoptersStreamsDoNotExpireWithItsOwnReadings(t *testing.T) {
	scenario(t, 6, 2, row(6, 5), func(w *world) {
		keptForEver := w.sites[0]
		w.destroy(keptForEver)
		w.retainFor(10 * time.Minute)
		w.settle()
		adopter := w.sites[slices.IndexFunc(w.sites, func(s *site) bool {
			return s.hub() != nil && s.hub().Status().AdoptedReadings > 0
		})]
		w.sleep(2 * time.Hour) // until its old parity is gone
		w.fillAndLose(adopter)
		w.sleep(time.Hour)
		h := w.freeze().collectWithout([]*site{keptForEver, adopter})
		if w.model.puts[0].site != keptForEver || h.got[0] == 0 {
			w.errorf("the readings of %s are lost: %s", keptForEver.name, describe(h.Collection))
		}
	})
}

// A second absence has the dead hub adopted before it is due, and whoever begins that keeps its readings.
func TestTheHubThatTakesADeadOnesPlaceAdoptsIt(t *testing.T) {
	waitingStreet(t, func(w *world) {
		successor, away := w.replace(w.sites[5]), w.sites[6]
		w.powerOff(away)
		w.sleep(4 * repairAfter)
		w.powerOn(away)
		w.sleep(2 * time.Hour)
		for _, s := range w.present() {
			if n := s.hub().Status().AdoptedReadings; (n > 0) != (s == successor) {
				w.errorf("%s has adopted %d readings", s.name, n)
			}
		}
	})
}
