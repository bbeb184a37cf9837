package policy_test

import (
	"slices"
	"testing"

	"meshnode/node/internal/policy"
	"meshnode/node/internal/span"
)

// These rules go by the hub's own sets alone, so each is checked reading by reading.

// bits returns the readings among 0 to 15 whose number has some bit, so that four sets overlap in every way.
func bits(bit int) span.Set {
	set := span.Set{}
	for n := range uint64(16) {
		if n>>bit&1 == 1 {
			set.Add(span.Span{Series: span.Series{Hub: ids[0]}, Range: span.Range{From: n, To: n + 1}})
		}
	}
	return set
}

func TestRulesForSetsOfReadings(t *testing.T) {
	calm, retired, adopted := new(world), &world{hubs: [4]hub{{retired: true}}}, &world{hubs: [4]hub{{cover: outdated}}}
	a, b, c := bits(0), bits(1), bits(2)
	none := func(_, _, _ bool) bool { return false }
	for name, test := range map[string]struct {
		facts policy.Facts
		thing policy.Thing
		goes  func(a, b, c bool) bool
	}{
		"spares": {calm.facts(), policy.Spares{Held: a, Marked: b, Outlived: c},
			func(held, marked, outlived bool) bool { return held && (marked || outlived) }},
		"spares that make up for a holder": {calm.facts(), policy.Spares{Held: a, Marked: b, MakesUp: true}, none},
		"segments": {calm.facts(), policy.Segments{Outlived: a, Placed: []span.Set{b, c}},
			func(outlived, inOne, inOther bool) bool { return outlived && !inOne && !inOther }},
		"segments beside a damaged stream": {calm.facts(), policy.Segments{Outlived: a, Unreadable: true}, none},
		"a retired hub's segments":         {retired.facts(), policy.Segments{Outlived: a}, none},
		"an offer": {calm.facts(), policy.Offer{Offered: a, Sound: b, Expired: c},
			func(offered, sound, expired bool) bool { return offered && (sound || expired) }},
		"an offer while a cover stands": {adopted.facts(), policy.Offer{Offered: a, Sound: b, Expired: c},
			func(offered, _, expired bool) bool { return offered && expired }},
	} {
		ruling := policy.Decide(test.facts, timeouts).MayDelete(test.thing)
		var goes []bool
		for n := range uint64(8) {
			sp := span.Span{Series: span.Series{Hub: ids[0]}, Range: span.Range{From: n, To: n + 1}}
			goes = append(goes, test.goes(a.Has(sp), b.Has(sp), c.Has(sp)))
			if ruling.Set.Has(sp) != goes[n] {
				t.Errorf("%s: reading %d: %+v", name, n, ruling)
			}
		}
		if ruling.Allowed != slices.Contains(goes, true) || ruling.Why == "" {
			t.Errorf("%s: %+v", name, ruling)
		}
	}
}

func TestRulesForAHubsOwnStreams(t *testing.T) {
	v := policy.Decide(new(world).facts(), timeouts)
	for n := range 8 {
		x, y, z := n&1 > 0, n&2 > 0, n&4 > 0
		if got := v.MayDelete(policy.Overhang{Final: x, Rehoused: y, MakesUp: z}); got.Allowed != (x && y && !z) {
			t.Errorf("overhang %03b: %+v", n, got)
		}
		for phase := policy.Open; phase <= policy.Expired; phase++ {
			want := x && (phase == policy.Aged || phase == policy.Draining && y)
			if got := v.MayDelete(policy.Reliance{Phase: phase, Replaced: x, Accounted: y}); got.Allowed != want {
				t.Errorf("reliance %03b on a stream that is %v: %+v", n, phase, got)
			}
		}
	}
}

func TestReadingsExpireByTheirOwnHubsRetention(t *testing.T) {
	f := (&world{hubs: [4]hub{{}, {retain: 9 * day}, {retain: 11 * day}, {old: true, release: expired}}}).facts()
	f.Retain, f.Followed = day, []policy.Followed{{Generation: 2, Since: f.Now - 10*day}}
	v := policy.Decide(f, timeouts)
	for i, want := range []bool{true, true, false, false} {
		if got := v.MayDelete(policy.Readings{Origin: ids[i], Generation: 1}); got.Allowed != want {
			t.Errorf("those of hub %d: %+v", i, got)
		}
		if got := v.MayDelete(policy.Readings{Origin: ids[i], Generation: 2}); got.Allowed {
			t.Errorf("those of hub %d under the current plan: %+v", i, got)
		}
	}
}
