package policy_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

func TestAHubIsWaitedFor(t *testing.T) {
	waiting := policy.NewTimeouts(10*time.Second, day, 30*day)
	for _, test := range []struct {
		hub
		want  policy.Presence
		waits time.Duration
	}{
		{hub{awayFor: time.Hour}, policy.Away, 30*day - time.Hour},
		{hub{awayFor: day}, policy.Late, 29 * day},
		{hub{awayFor: 29 * day, cover: inPart}, policy.Late, day},
		{hub{awayFor: time.Hour, cover: whole}, policy.Due, 0},
		{hub{awayFor: 30 * day}, policy.Due, 0},
		{hub{awayFor: 32 * day}, policy.Abandoned, 0},
		{hub{awayFor: time.Hour, retired: true}, policy.Abandoned, 0},
	} {
		f := (&world{hubs: [4]hub{3: test.hub}}).facts()
		f.Margins = new(roster.Margins)
		v := policy.Decide(f, waiting)
		if got := v.Presence(ids[3]); got != test.want || v.WaitsFor(ids[3]) != test.waits {
			t.Errorf("%+v is %v, and waited for for %v", test.hub, got, v.WaitsFor(ids[3]))
		}
		// These plans have one holder for each stream, so nothing is left of its margin.
		if orphan := slices.Contains(v.Orphans, ids[3]); orphan != (test.want > policy.Away) {
			t.Errorf("%+v is an orphan: %v", test.hub, orphan)
		}
	}
}

func TestTheWeakestStreamsMoveFirst(t *testing.T) {
	v := policy.Decide(new(world).facts(), timeouts)
	stream := func(generation uint64, phase policy.Phase, margin int, bytes uint64) policy.Exposed {
		p := &roster.Plan{Generation: generation}
		return policy.Exposed{Plan: p, Phase: phase, Margin: margin, Bytes: bytes}
	}
	strong, weak, weakToo := stream(1, policy.Closed, 1, 10), stream(2, policy.Closed, 0, 10), stream(3, policy.Closed, 0, 10)
	draining, moved := stream(4, policy.Draining, 1, 10), stream(5, policy.Covered, 1, 0)
	for _, test := range []struct {
		streams []policy.Exposed
		tight   bool
		want    string
	}{
		{[]policy.Exposed{strong, weak, weakToo, draining, moved}, false, "[2 3]"},
		{[]policy.Exposed{strong, weak, weakToo}, true, "[2]"},
		{[]policy.Exposed{strong, weak, draining, moved}, true, "[4]"},
		{[]policy.Exposed{strong, weak, moved}, true, "[]"},
	} {
		var got []uint64
		for _, p := range v.NextToMove(test.streams, test.tight) {
			got = append(got, p.Generation)
		}
		if fmt.Sprint(got) != test.want {
			t.Errorf("%v move, not %s", got, test.want)
		}
	}
}

// Each generation lasts a day and has ten readings, so that reading n is put on day n/10.
func TestAnnouncedAgesAreNeverTooHigh(t *testing.T) {
	for _, retain := range []time.Duration{8 * day, 40 * day, 400 * day} {
		f := new(world).facts()
		f.Retain, f.Now = retain, 100*day
		var births []policy.Birth
		for n := range uint64(100) {
			f.Followed = append(f.Followed, policy.Followed{Generation: n + 1, Since: time.Duration(n) * day})
			set := span.Set{{Hub: ids[0], Run: 7}: span.Of(10*n, 10*n+10)}
			births = append(births, policy.Birth{Generation: n + 1, Set: set})
		}
		ages := policy.Decide(f, timeouts).Ages(births)
		if len(ages) < 2 || len(ages) > 9 {
			t.Errorf("with a retention of %v there are %d ages", retain, len(ages))
		}
		for _, age := range ages {
			if youngest := 99*day - time.Duration(age.Below/10)*day; age.Age != youngest {
				t.Errorf("%+v, but the last of those may be only %v old", age, youngest)
			}
		}
	}
}
