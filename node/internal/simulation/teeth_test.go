package simulation

import (
	"slices"
	"strings"
	"testing"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

// Each planted bug breaks one rule from outside, in a hub's messages or on its
// disk, just as a hub with that bug would.
var plantedBugs = map[string]func(*world){
	"holders fold early": func(w *world) {
		// For one source only, which takes the early marks for a disk gone back in time.
		w.radio.alter = func(from *port, request wire.Request) {
			if m, ok := request.(*wire.Push); ok && from.site == w.sites[0] {
				m.Mark = m.Range.To
			}
		}
	},

	// Adding a term twice cancels it, which leaves the parity as it was before.
	"a repeated push is folded twice": func(w *world) {
		before := map[*wire.Push]image{}
		w.radio.watch = func(_, to *port, request wire.Request, served bool) {
			m, ok := request.(*wire.Push)
			if old, repeated := before[m]; !ok || served {
				return
			} else if !repeated {
				before[m] = to.disk.image()
			} else {
				for _, r := range old {
					if i, found := to.disk.records.find(r.key); found && isKind(store.Parity)(r) && len(to.disk.records[i].value) == len(r.value) {
						to.disk.records[i] = r
					}
				}
			}
		}
	},

	"a hub deletes covered bytes": func(w *world) {
		w.radio.alter = func(from *port, _ wire.Request) {
			v := from.Hub.View()
			for _, p := range v.PlansOf(from.site.id) {
				if v.Released(p, from.site.id) {
					places := string(store.Key(store.Places, p.Name[:]))
					from.disk.records = slices.DeleteFunc(from.disk.records, func(r record) bool { return strings.HasPrefix(r.key, places) })
				}
			}
		}
	},

	// A hub says that it has moved out of a plan as soon as it is asked to.
	"a plan is retired too early": func(w *world) {
		w.radio.alter = func(from *port, _ wire.Request) {
			v, s := from.Hub.View(), from.site
			for _, p := range v.PlansOf(s.id) {
				if own := v.Hubs[s.id]; !v.Released(p, s.id) && v.Draining(p, p.Writers()) {
					forged := *own
					forged.Number, forged.Moved = own.Number+1000, own.Moved.Union(span.Of(p.Generation, p.Generation+1))
					raw := roster.Sign(ident.Key{Private: s.key, Scheme: w.scheme}, &forged)
					for _, other := range from.links {
						w.after(0, func() { _ = other.Do(func() { other.Hub.Learn(raw) }) })
					}
				}
			}
		}
	},
}

// oneSpell is a schedule's first spell of faults, and then checks while the mesh
// tidies up. It does not wait for that to end, which with a bug it may never.
func oneSpell(seed uint64) schedule {
	s := randomSchedule(seed)
	s = slices.Clip(s[:slices.IndexFunc(s, func(s step) bool { return s.verb == "calm" })])
	s = slices.DeleteFunc(s, func(s step) bool { return s.verb == "settle" })
	s.add("mend")
	for hub := range s[0].args[1] {
		s.add("on", hub)
	}
	for check := range 20 {
		s.add("sleep", 2_000_000)
		s.add("check", check)
	}
	return s
}

// midPush checks a random mesh while pushes have reached some holders and not others.
func midPush(seed uint64) schedule {
	s := randomSchedule(seed)
	s = slices.Clip(s[:slices.IndexFunc(s, func(s step) bool { return s.verb == "start" })+1])
	hubs := s[0].args[1]
	s.add("sleep", 15_000_000)
	for hub := 1; hub < hubs; hub++ {
		s.add("put", hub, 400)
	}
	s.add("sleep", 2_000_000)
	s.add("delay", 0, 3000)
	s.add("put", 0, 300)
	for check := range 30 {
		s.add("sleep", 300_000)
		s.add("check", check)
	}
	return s
}

// TestTeeth requires the random runs to find readings lost with each planted
// bug, and the shrinking to leave few steps.
func TestTeeth(t *testing.T) {
	if testing.Short() {
		t.Skip("it runs many seeds")
	}
	for name, plant := range plantedBugs {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			for seed := range uint64(150) {
				s := oneSpell(seed)
				if name == "holders fold early" {
					s = midPush(seed)
				}
				w := play(s, nil, plant)
				if len(w.failures) == 0 || w.failures[0].kind != lostReadings {
					continue
				}
				t.Logf("seed %d finds it", seed)
				if name != "holders fold early" {
					return
				}
				short, err := parseSchedule(shrunk(s, lostReadings, plant).String())
				if err != nil || len(short) > len(s)/2 || len(play(short, nil, plant).failures) == 0 || len(play(short, nil, nil).failures) > 0 {
					t.Errorf("%d steps were shrunk to these (%v):\n%v", len(s), err, short)
				}
				return
			}
			t.Error("no run found readings lost")
		})
	}
}
