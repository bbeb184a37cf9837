package simulation

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/wire"
)

func TestARetiredHubHandsOverAndIsRefused(t *testing.T) {
	scenario(t, 7, 2, ring(7, 2), func(w *world) {
		s := w.sites[2]
		// The margin holds at every push on the way.
		w.radio.watch = func(_, _ *port, request wire.Request, served bool) {
			if _, isPush := request.(*wire.Push); isPush && served {
				w.survivesSome(2)
			}
		}
		if got, err := w.retire(s, false, s); err != nil || fmt.Sprint(got) != "{[n2] [] [] []}" {
			w.fatalf("%+v, %v", got, err)
		}
		w.radio.watch, s.leaving = nil, true
		w.sleep(time.Minute)
		w.powerOn(s)
		w.sleep(time.Minute)
		if p, status := w.put(s, 3), s.hub().Status(); p.stored || !status.Retired || status.Readings != 300 || len(status.Neighbours) > 0 {
			w.errorf("%+v", status)
		}
		w.destroy(s)
		w.settle()
		w.survivesAny(2)
	})
}

func TestAWriteOffKeepsWhatAHubThatTurnsUpStillHas(t *testing.T) {
	scenario(t, 12, 2, ring(12, 2), func(w *world) {
		lost := w.sites[:5]
		w.destroy(lost...)
		w.sleep(time.Minute)
		if got, err := w.retire(w.sites[8], false, lost...); err != nil || len(got.Problems) == 0 {
			w.fatalf("without a write-off: %+v, %v", got, err)
		}
		if got, err := w.retire(w.sites[8], true, lost...); err != nil || len(got.Retired) != 5 || len(got.WrittenOff) == 0 {
			w.fatalf("%+v, %v", got, err)
		}
		w.settle()
		h, err := w.gather(w.sites[8], collect.Options{})
		if err != nil || !h.Complete || h.got[2] > 0 || !strings.Contains(describe(h.Collection), "readings of n2 were written off") {
			w.errorf("%v: %s", err, describe(h.Collection))
		}
		w.sleep(time.Hour)
		w.addLink(2, 8)
		w.addLink(2, 9)
		w.sites[2].gone = false
		w.powerOn(w.sites[2])
		w.sleep(5 * time.Minute)
		w.destroy(w.sites[2])
		w.sleep(time.Minute)
		if h, err := w.gather(w.sites[8], collect.Options{}); err != nil || !h.Complete || h.got[2] != 300 {
			w.errorf("%d of its readings came: %v, %s", h.got[2], err, describe(h.Collection))
		}
	})
}

func TestAHubThatFallsSilentIsNotCalledRetired(t *testing.T) {
	scenario(t, 6, 2, row(6, 5), func(w *world) {
		s := w.sites[2]
		w.radio.watch = func(_, to *port, _ wire.Request, served bool) {
			if served && to.site == s && to.Hub.View().HandedOver(s.id) {
				to.cutPower()
			}
		}
		if got, err := w.retire(w.sites[0], false, s); err != nil || len(got.Retired) > 0 || !strings.Contains(fmt.Sprint(got.Problems), "stopped answering") {
			w.errorf("%+v, %v", got, err)
		}
	})
}

// The holder's links are up, and nothing crosses them.
func TestNothingIsWrittenOffWhileAHolderOnlyFailsToAnswer(t *testing.T) {
	scenario(t, 5, 1, row(5, 4), func(w *world) {
		lost := w.sites[0]
		holders := lost.hub().Status().Hubs[0].Holders
		w.destroy(lost)
		w.sleep(repairAfter / 2)
		rest := slices.SortedFunc(slices.Values(w.present()), func(a, b *site) int { return ident.Compare(a.id, b.id) })
		adopter := rest[0]
		holder := rest[1+slices.IndexFunc(rest[1:], func(s *site) bool { return slices.Contains(holders, s.id.String()) })]
		heard := holder.heard
		holder.heard = nil
		retirement := roster.Sign(ident.Key{Private: adopter.key, Scheme: w.scheme}, &roster.Retirement{Hub: lost.id, WriteOff: true})
		_ = adopter.port.Do(func() { adopter.hub().Learn(retirement) })
		w.sleep(5 * time.Minute)
		holder.heard, lost.leaving = heard, true
		w.settle()
		if loss := adopter.hub().View().WrittenOff(lost.id); loss != nil {
			w.errorf("written off: %s", loss.Lost)
		}
		w.survivesAny(1)
	})
}
