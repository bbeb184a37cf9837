package simulation

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"filippo.io/age"

	"meshnode/internal/codec"
	"meshnode/internal/household"
	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
	"meshnode/node/reading"
)

const day = 24 * time.Hour

func pack(meter string, from time.Time, step time.Duration, n int, sealTo ...age.Recipient) []segment.Body {
	bodies, err := segment.Pack(slices.Collect(household.Readings(uint64(from.Unix()), meter, from, step, n)), sealTo)
	if err != nil {
		panic(err)
	}
	return bodies
}

// putBodies goes past the model, whose readings are all of one meter and time.
func (w *world) putBodies(s *site, bodies []segment.Body) {
	var err error
	if refusal := s.port.Do(func() { _, err = s.hub().Put(bodies) }); err != nil || refusal != nil {
		w.fatalf("putting at %s: %v, %v", s.name, err, refusal)
	}
}

func packDays(meter string, sealTo ...age.Recipient) (bodies []segment.Body) {
	for n := range 60 {
		bodies = append(bodies, pack(meter, epoch.Add(time.Duration(n)*day), time.Minute, 1440, sealTo...)...)
	}
	return bodies
}

// plainDays are by hub.
var plainDays = sync.OnceValue(func() (days [8][]segment.Body) {
	for hub := range days {
		days[hub] = packDays(fmt.Sprint("meter-n", hub))
	}
	return days
})

// sixtyDays gives each of eight hubs a meter, and a segment for each day.
func sixtyDays(t *testing.T, prepare func(*world), test func(*world), days func() [8][]segment.Body) {
	t.Parallel()
	inWorld(t, newWorld(1, 8, 2, row(8, 3)), func(w *world) {
		prepare(w)
		w.powerOnAll()
		w.settle()
		bodies := days()
		for n := range 60 {
			for hub, s := range w.sites {
				w.putBodies(s, bodies[hub][n:n+1])
			}
			w.sleep(100 * time.Millisecond)
		}
		w.settle()
		test(w)
	})
}

func dayOf(n int) wire.Period {
	from := epoch.Add(time.Duration(n) * day)
	return wire.Period{From: from.Unix(), To: from.Add(day).Unix() - 1}
}

// askWithout2 collects without n3 and n4, and returns each hub's segments and the bytes fetched.
func (w *world) askWithout2(net wire.Network, period wire.Period, meters ...string) (segments map[string]int, fetched int64) {
	segments = map[string]int{}
	var entries []collect.Entry
	for _, s := range slices.Concat(w.sites[:3], w.sites[5:]) {
		entries = append(entries, collect.Entry{ID: s.id, Route: []ident.ID{s.id}})
	}
	c := collect.New(net, w.scheme, entries)
	got, err := c.Collect(context.Background(), collect.Options{Period: period, Meters: meters}, func(o reading.Origin, _ segment.Segment) error {
		segments[o.Name]++
		return nil
	})
	if err != nil || !got.Complete {
		w.fatalf("%v, %s", err, describe(got))
	}
	return segments, got.FetchedBytes
}

func (w *world) each(n int) map[string]int {
	all := map[string]int{}
	for _, s := range w.sites {
		all[s.name] = n
	}
	return all
}

func (w *world) chapterRecords() (n int) {
	for _, s := range w.sites {
		s.port.DB.Scan(store.Key(store.Chapters), nil, func(_, _ []byte) bool { n++; return true })
	}
	return n
}

func TestANarrowQuestionIsCheap(t *testing.T) {
	sixtyDays(t, func(*world) {}, func(w *world) {
		st := w.freeze()
		_, everything := w.askWithout2(st, wire.Always)
		for n := range 60 {
			byTime, moved := w.askWithout2(st, dayOf(n))
			byMeter, movedForMeter := w.askWithout2(st, dayOf(n), "meter-n3")
			if !maps.Equal(byTime, w.each(1)) || !maps.Equal(byMeter, map[string]int{"n3": 1}) || 10*max(moved, movedForMeter) > everything {
				w.errorf("day %d gave %v for %d bytes, and of one meter %v for %d; everything takes %d", n, byTime, moved, byMeter, movedForMeter, everything)
			}
			if n%20 == 0 {
				t.Logf("day %d: %d bytes, of one meter %d; everything %d", n, moved, movedForMeter, everything)
			}
		}
		if got, moved := w.askWithout2(st, wire.Always, "meter-n0"); !maps.Equal(got, map[string]int{"n0": 60}) || 6*moved > everything {
			w.errorf("a live meter gave %v for %d bytes of %d", got, moved, everything)
		}

		// A late reading of an old day lies where no chapter describes it, and then where one does.
		w.putBodies(w.sites[3], pack("other", epoch.Add(7*day), time.Minute, 5))
		for range 2 {
			w.settle()
			byTime, _ := w.askWithout2(w.freeze(), dayOf(7))
			if byMeter, _ := w.askWithout2(w.freeze(), dayOf(7), "other"); byTime["n3"] != 2 || byMeter["n3"] == 0 {
				w.errorf("with a late reading: %v and %v", byTime, byMeter)
			}
			w.putBodies(w.sites[3], pack("meter-n3", epoch.Add(61*day), 20*time.Second, 4000))
		}
	}, plainDays)
}

// falseChapters says that every stream's readings are of another time.
type falseChapters struct{ *still }

func (n falseChapters) Call(ctx context.Context, route []ident.ID, request wire.Request) ([]byte, error) {
	b, err := n.still.Call(ctx, route, request)
	var reply wire.Chapters
	if _, asked := request.(*wire.AskChapters); !asked || wire.DecodeReply(b, &reply) != nil {
		return b, err
	}
	for i := range reply.Contents.Chapters {
		reply.Contents.Chapters[i].Period = wire.Period{}
	}
	return codec.Append(nil, &reply), nil
}

func TestANarrowQuestionNeedsNoChapters(t *testing.T) {
	mixed := func(w *world) { w.sites[2].level, w.sites[3].level = 1, 1 }
	sixtyDays(t, mixed, func(w *world) {
		for _, net := range []wire.Network{w.freeze(), falseChapters{w.freeze()}} {
			if got, _ := w.askWithout2(net, dayOf(9)); !maps.Equal(got, w.each(1)) {
				w.errorf("%T gave %v", net, got)
			}
			if got, _ := w.askWithout2(net, wire.Always, "meter-n3", "meter-n4"); got["n3"] != 60 || got["n4"] != 60 {
				w.errorf("%T gave %v of two meters", net, got)
			}
		}
	}, plainDays)
}

func TestChaptersTellNothingOfSealedMeters(t *testing.T) {
	key, err := age.GenerateX25519Identity()
	if err != nil {
		t.Fatal(err)
	}
	sixtyDays(t, func(*world) {}, func(w *world) {
		_, everything := w.askWithout2(w.freeze(), wire.Always)
		if got, moved := w.askWithout2(w.freeze(), dayOf(9), "no such meter"); !maps.Equal(got, w.each(1)) || 10*moved > everything {
			w.errorf("%v for %d bytes of %d", got, moved, everything)
		}
	}, func() [8][]segment.Body {
		return [8][]segment.Body(slices.Repeat([][]segment.Body{packDays("secret", key.Recipient())}, 8))
	})
}

func TestChaptersGoWithTheirPlan(t *testing.T) {
	retain := func(w *world) {
		for _, s := range w.sites {
			s.retain = 10 * time.Minute
		}
	}
	sixtyDays(t, retain, func(w *world) {
		if n := w.chapterRecords(); n != 8*3 {
			w.errorf("there are %d records, and not one at each source and two of its holders", n)
		}
		w.await("the chapters are gone", func() bool { return w.chapterRecords() == 0 })
	}, plainDays)
}

func TestChaptersCostALiveInputLittle(t *testing.T) {
	t.Parallel()
	inWorld(t, newWorld(1, 4, 2, row(4, 3)), func(w *world) {
		s, sent := w.sites[0], map[string]int{}
		s.live = true
		w.powerOnAll()
		w.settle()
		w.radio.watch = func(_, _ *port, request wire.Request, served bool) {
			if served {
				sent[fmt.Sprintf("%T", request)] += len(wire.Encode(request)) + framing
			}
		}
		for n := range 3 * 360 {
			w.putBodies(s, pack("p1", epoch.Add(time.Duration(n)*10*time.Second), time.Second, 10))
			w.sleep(10 * time.Second)
		}
		if chapters, pushes := sent["*wire.KeepChapters"], sent["*wire.Push"]; chapters == 0 || 100*chapters > pushes {
			w.errorf("chapters took %d bytes, and pushes %d", chapters, pushes)
		}
		t.Log(sent)
	})
}
