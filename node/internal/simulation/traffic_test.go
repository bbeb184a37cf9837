package simulation

import (
	"context"
	"testing"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/wire"
)

// street has houses on both sides, each of which hears those opposite and two doors along.
func street(houses int) (links [][2]int) {
	for a := range houses {
		for b := a + 1; b < houses; b++ {
			if doors := b/2 - a/2; doors <= 1 || doors == 2 && a%2 == b%2 {
				links = append(links, [2]int{a, b})
			}
		}
	}
	return links
}

// streetOf runs a test on twelve hubs of a level, each with so many large segments.
func streetOf(t *testing.T, level, segments int, test func(w *world, bytesAHub int64)) {
	t.Parallel()
	inWorld(t, newWorld(1, 12, 2, street(12)), func(w *world) {
		for _, s := range w.sites {
			s.level = level
		}
		w.powerOnAll()
		w.settle()
		var size int64
		for i := range segments {
			for hub, s := range w.sites {
				size += int64(len(w.put(s, 7000+100*((i+hub)%5)).segment))
			}
		}
		w.settle()
		test(w, size/12)
	})
}

func TestACollectionFetchesLittleMoreThanTheSegments(t *testing.T) {
	for name, level := range map[string]int{"level 1": 1, "present": roster.Level} {
		t.Run(name, func(t *testing.T) {
			streetOf(t, level, 8, func(w *world, bytesAHub int64) {
				for _, without := range [][]string{{"n6", "n7"}, {"n10", "n11"}, {"n2", "n9"}} {
					h, err := w.gather(w.sites[0], collect.Options{Without: without})
					if missing := w.lacks(h, w.promised(), isProtected); err != nil || missing != "" || !h.Complete {
						w.fatalf("without %v: %v, missing %s, %s", without, err, missing, describe(h.Collection))
					}
					ratio := float64(h.FetchedBytes) / float64(12*bytesAHub)
					t.Logf("without %v: %.3f times the segments", without, ratio)
					if ratio > 1.1 {
						w.errorf("without %v it fetched %.2f times the segments", without, ratio)
					}
				}
			})
		})
	}
}

// Each lost hub is rebuilt by itself, as by an adopter.
func TestRebuildingReadsFewEquations(t *testing.T) {
	streetOf(t, roster.Level, 4, func(w *world, bytesAHub int64) {
		st := w.freeze()
		for lost, limit := range []float64{1: 6, 2: 8} {
			var moved, rebuilt int64
			for i := 0; lost > 0 && i+lost <= len(w.sites); i++ {
				sites := w.sites[i : i+lost]
				for _, s := range sites {
					net := &meter{still: st}
					survey, err := collect.New(net, w.scheme, st.entriesWithout(sites)).Survey(context.Background())
					if err != nil {
						w.fatalf("%v", err)
					}
					net.bytes = 0
					rescue, err := survey.Rescue(context.Background(), s.id, map[roster.Name]uint64{}, nil, func(seg segment.Segment) error {
						rebuilt += int64(len(seg.Bytes()))
						return nil
					})
					moved += net.bytes
					if err != nil || rescue.Missing != "" {
						w.fatalf("%s without %v: %v %s", s.name, names(sites), err, rescue.Missing)
					}
				}
			}
			if ratio := float64(moved) / float64(rebuilt); lost > 0 {
				t.Logf("%d lost: %.2f bytes moved a byte rebuilt", lost, ratio)
				if ratio > limit || rebuilt < bytesAHub {
					w.errorf("with %d lost, %.2f bytes are moved for each of %d rebuilt", lost, ratio, rebuilt)
				}
			}
		}
	})
}

// A meter counts the bytes of replies.
type meter struct {
	*still
	bytes int64
}

func (m *meter) Call(ctx context.Context, route []ident.ID, request wire.Request) ([]byte, error) {
	reply, err := m.still.Call(ctx, route, request)
	m.bytes += int64(len(reply))
	return reply, err
}

func TestACollectorKeepsOnlyThePlansThatItNeeds(t *testing.T) {
	t.Parallel()
	w := newWorld(1, 72, 2, street(72))
	w.cellSize = 8
	inWorld(t, w, func(w *world) {
		w.powerOnAll()
		w.settle()
		w.putEverywhere(40)
		w.settle()
		w.powerOff(w.sites[50])
		w.sleep(repairAfter / 2)
		// The plans of a hub that answers are dropped before it turns out to be left out.
		p, h, err := w.sites[0].port, haul{}, error(nil)
		c := p.Hub.Collector(p)
		p.run(func(ctx context.Context) {
			h, err = w.gatherWith(ctx, c, collect.Options{Without: []string{"n4", "n5"}})
		})
		if missing := w.lacks(h, w.promised(), isProtected); err != nil || missing != "" || !h.Complete {
			w.fatalf("%v, missing %s, %s", err, missing, describe(h.Collection))
		}
		for hub, want := range map[int]bool{4: true, 24: false, 50: true} {
			s := w.sites[hub]
			if plans := w.sites[hub+1].hub().View().PlansOf(s.id); (c.Record(plans[0].Name) != nil) != want {
				w.errorf("the collector should keep the first plan of %s: %v", s.name, want)
			}
		}
		// So is a plan whose members are all left out, and then only they have it.
		plan, without := w.sites[20].hub().View().Latest(w.sites[20].id), []string{}
		for _, id := range plan.Members {
			without = append(without, id.String())
		}
		c = p.Hub.Collector(p)
		p.run(func(ctx context.Context) { h, err = w.gatherWith(ctx, c, collect.Options{Without: without}) })
		if err != nil || c.Record(plan.Name) == nil {
			w.errorf("%v: %s", err, describe(h.Collection))
		}
	})
}
