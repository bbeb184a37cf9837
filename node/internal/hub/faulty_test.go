package hub_test

import (
	"slices"
	"testing"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/segment"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/meters"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/wire"
	"meshnode/node/reading"
)

func TestAnAdopterDoesNotLetGoOnOneMembersWord(t *testing.T) {
	s := planned(t, 5, 0)
	a, b, e := s.houses[0], s.houses[1], s.houses[4]
	for _, lost := range []*house{a, e} {
		lost.hub = nil
		s.link()
		s.pass(2 * repairAfter)
	}
	a.start()
	s.link()
	s.skip(repairAfter)

	// Being lower than the adopter, a is now where e's readings belong.
	a.lie = func(request wire.Request, truth func() []byte) []byte {
		offer, ok := request.(*wire.GiveBack)
		if !ok {
			return truth()
		}
		taken := &wire.Taken{GiveBack: *offer}
		taken.Sign(a.cfg.Key)
		return codec.Append(nil, taken)
	}
	s.must(b.Do(func() { b.hub.Learn(roster.Sign(a.cfg.Key, &roster.Cover{Hub: e.cfg.Key.ID()})) }))
	s.pass(time.Minute)
	s.expect("GiveBack", "b calls a: GiveBack")
	if st := b.hub.Status(); st.AdoptedReadings != 100 {
		t.Errorf("the adopter has %d readings", st.AdoptedReadings)
	}
}

func TestAStateDoesNotPassOverReadingsOnAnotherHubsWord(t *testing.T) {
	s := planned(t, 3, 0)
	a, b, c := s.houses[0], s.houses[1], s.houses[2]
	b.lie = func(request wire.Request, truth func() []byte) []byte {
		if _, ok := request.(*wire.AskColumn); !ok {
			return truth()
		}
		var column wire.Column
		s.must(wire.DecodeReply(truth(), &column))
		column.Expired = span.Set{{Hub: c.cfg.Key.ID(), Run: c.hub.Run()}: span.Of(0, 1<<40)}
		return codec.Append(nil, &column)
	}
	state := new(collect.State)
	for _, want := range []int{300, 100} {
		got := 0
		out, err := a.hub.Collector(a).Collect(t.Context(), collect.Options{Period: wire.Always, State: state}, func(_ reading.Origin, seg segment.Segment) error {
			got += seg.Count
			return nil
		})
		if err != nil || !out.Complete || got != want {
			t.Fatalf("%d readings of %d, %v, %+v", got, want, err, out)
		}
		c.put(100)
		s.pass(time.Minute)
	}
}

func TestLargeSummariesThatComeTogetherAreSaved(t *testing.T) {
	s := planned(t, 3, 0)
	b := s.houses[1]
	for _, from := range []*house{s.houses[0], s.houses[2]} {
		key := from.cfg.Key
		raw := append(codec.Append(nil, &meters.Summary{Author: key.ID()}), make([]byte, 600<<10)...)
		request := &wire.KeepMeters{Summary: append(raw, key.Sign(slices.Concat([]byte("meshnode meters\x00"), raw))...)}
		s.must(b.Do(func() {
			_, err := b.hub.Serve(key.ID(), true, wire.Encode(request))
			s.must(err)
		}))
	}
	s.pass(time.Minute)
	if st := b.hub.Status(); st.Refusing != "" {
		t.Error(st.Refusing)
	}
}
