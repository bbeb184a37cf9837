package simulation

import (
	"strings"
	"testing"
	"time"

	"meshnode/node/internal/collect"
)

// writeOffThree destroys two hubs, switches a third off, and writes all three off.
func writeOffThree(w *world) (off *site) {
	w.putEverywhere(8000) // so much that the space is worth giving back
	w.settle()
	lost := w.sites[:3]
	w.destroy(lost...)
	w.sleep(time.Minute)
	if got, err := w.retire(w.sites[4], true, lost...); err != nil || len(got.WrittenOff) != 3 {
		w.fatalf("%+v, %v", got, err)
	}
	return lost[2]
}

func TestAWrittenOffHubThatWasOnlyOffBringsTheOthersBack(t *testing.T) {
	scenario(t, 6, 2, row(6, 5), func(w *world) {
		off := writeOffThree(w)
		w.sleep(25 * repairAfter)
		if h, err := w.gather(w.sites[4], collect.Options{}); err != nil || h.got[6]+h.got[7] == 16000 {
			w.fatalf("nothing is lost without the third: %v", err)
		}
		off.gone = false
		w.powerOn(off)
		w.sleep(3 * time.Minute)
		w.destroy(off)
		w.sleep(40 * repairAfter)
		h, err := w.gather(w.sites[4], collect.Options{Without: []string{"n3"}})
		if text := describe(h.Collection); err != nil || !h.Complete || len(h.got) != len(w.model.puts) || strings.Contains(text, "written off") {
			w.errorf("%v: the puts gave %v; %s", err, h.got, text)
		}
	})
}

func TestWhatStaysLostIsStillCalledSo(t *testing.T) {
	scenario(t, 6, 2, row(6, 5), func(w *world) {
		first := w.sites[4].hub().View().Latest(w.sites[4].id).Name
		off := writeOffThree(w)
		w.sleep(40 * repairAfter)
		if w.sites[4].hub().View().Plan(first) != nil {
			w.fatalf("the parity of the hubs that were written off is kept for good")
		}
		off.gone = false
		w.powerOn(off)
		w.sleep(10 * time.Minute)
		h, err := w.gather(w.sites[4], collect.Options{})
		for n, s := range w.sites[:2] {
			if text := describe(h.Collection); err != nil || h.got[6+n] == 0 && !strings.Contains(text, s.name+" were written off") {
				w.errorf("%v: %d readings of %s came; %s", err, h.got[6+n], s.name, text)
			}
		}
	})
}

// A hub of level 1 announces that it lets readings expire, but not when.
func TestAnOldHubsReadingsDoNotExpireByItsAdoptersRetention(t *testing.T) {
	t.Parallel()
	inWorld(t, newWorld(1, 5, 2, row(5, 4)), func(w *world) {
		for _, s := range w.sites {
			s.retain = 2 * time.Minute
		}
		old := w.sites[0]
		old.level, old.retain = 1, 2*time.Hour
		w.powerOnAll()
		w.settle()
		w.putEverywhere(5)
		w.sleep(3 * time.Hour)
		if w.sites[1].hub().View().Hubs[old.id].Floor == 0 {
			w.fatalf("the old hub has let nothing expire")
		}
		w.put(old, 300)
		last := len(w.model.puts) - 1
		w.settle()
		w.destroy(old)
		for range 30 {
			w.putEverywhere(1)
			w.sleep(time.Minute)
		}
		if h, err := w.gather(w.sites[1], collect.Options{}); err != nil || h.got[last] != 300 {
			w.errorf("%d readings of 300 are left: %v, %s", h.got[last], err, describe(h.Collection))
		}
	})
}
