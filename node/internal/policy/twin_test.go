package policy_test

import (
	"maps"
	"slices"
	"testing"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

// The twin says what docs/design.md says, of a world's plain data. It shares no code with the policy.

func (w *world) count(passes func(hub) bool) (n int) {
	for _, h := range w.hubs {
		if passes(h) {
			n++
		}
	}
	return n
}

func (h hub) isHere() bool { return h.awayFor == 0 && !h.retired }
func (h hub) isGone() bool { return !h.isHere() && h.cover == whole }

func (w *world) presence(i int) policy.Presence {
	h := w.hubs[i]
	alone := w.count(func(h hub) bool { return h.awayFor == 0 }) == 1
	switch {
	case h.retired:
		return policy.Abandoned
	case h.awayFor == 0:
		return policy.Here
	case alone:
		return policy.Away
	case h.awayFor >= 30*day:
		return policy.Abandoned
	case h.awayFor >= 3*day:
		return policy.Overdue
	case h.awayFor >= day || h.cover == inPart || h.cover == whole:
		return policy.Due
	}
	return policy.Away
}

func (w *world) hasOldHub() bool { return w.count(func(h hub) bool { return h.old && !h.retired }) > 0 }

func (w *world) isKept(h hub) bool {
	return h.cover == whole && w.claimed && w.vouched && w.hubs[1].awayFor == 0
}

// isPastItsTime reports whether others' clocks show that a gone hub's readings under the first plan have expired.
func (w *world) isPastItsTime(gone hub) bool {
	byAge := w.count(func(h hub) bool { return h.release == expired })
	if byAge == 0 || w.count(func(h hub) bool { return h.release == moved }) > 0 {
		return false
	}
	sooner := w.count(func(h hub) bool { return h.release == expired && h.retain < gone.retain })
	return w.hasOldHub() || byAge >= 2 && gone.retain > 0 && sooner == 0
}

func (w *world) mayDropFirstPlan() bool {
	return w.count(func(h hub) bool {
		switch h.release {
		case expired:
			return true
		case moved:
			return h.awayFor == 0 || h.cover == whole
		}
		return h.isGone() && (w.isKept(h) || w.isPastItsTime(h))
	}) == 4
}

func (w *world) phaseOfFirstStream() policy.Phase {
	switch {
	case w.hubs[0].release == needed && w.count(func(h hub) bool { return h.release == moved }) > 0:
		return policy.Draining
	case w.hubs[0].release == needed:
		return policy.Open
	case w.mayDropFirstPlan():
		return policy.Expired
	case w.count(func(h hub) bool { return h.release != needed || h.isGone() }) == 4:
		return policy.Ending
	}
	return policy.Released
}

// sparesToDrop takes the hub's spare copies to be those that its covers list, and one more.
func (w *world) sparesToDrop(h hub) uint64 {
	switch {
	case !h.isGone():
		return 0
	case h.retain > 0 && h.awayFor >= h.retain:
		return 11
	case w.isKept(h):
		return 10
	}
	return 0
}

// witnesses are the hubs in reach.
type witnesses struct {
	*world
	view *roster.View
}

func (w witnesses) View() *roster.View      { return w.view }
func (w witnesses) Has(id ident.ID) bool    { return w.hubs[slices.Index(ids, id)].awayFor == 0 }
func (witnesses) IsForgetful(ident.ID) bool { return false }
func (w witnesses) Answered() []ident.ID {
	return slices.DeleteFunc(slices.Clone(ids), func(id ident.ID) bool { return !w.Has(id) })
}
func (w witnesses) Unhealed() int {
	return w.count(func(h hub) bool { return h.awayFor > 0 && h.cover != whole })
}

// isInDoubt is for hub 3, if nothing was found amiss. With r = 1, any lost neighbour may have had the only copy.
func (w *world) isInDoubt() bool {
	h := w.hubs[3]
	if h.awayFor == 0 {
		return false
	}
	if h.cover != whole {
		return w.count(func(h hub) bool { return h.awayFor > 0 }) > 1
	}
	return !h.retired && witnesses{world: w}.Unhealed() > 1
}

func TestThePolicyAgreesWithItsTwin(t *testing.T) {
	seen := map[any]bool{}
	for w := range worlds() {
		v := policy.Decide(w.facts(), timeouts)
		first, current := v.View.Plans[0], v.View.Plans[1]
		expect := func(what string, got, want any) {
			if seen[[2]any{what, got}] = true; got != want {
				t.Fatalf("%s is %v, and by the twin %v, in %+v", what, got, want, *w)
			}
		}
		for i, id := range ids {
			expect("a presence", v.Presence(id), w.presence(i))
		}
		ruling := v.MayDelete(policy.Parity{Plan: first})
		expect("dropping parity", ruling.Allowed, w.mayDropFirstPlan())
		expect("dropping the current plan's", v.MayDelete(policy.Parity{Plan: current}).Allowed, false)
		expect("forgetting a plan", v.MayDelete(policy.PlanRecord{Plan: first}).Allowed, w.mayDropFirstPlan())
		expect("forgetting one in use", v.MayDelete(policy.PlanRecord{Plan: first, InUse: true}).Allowed, false)

		phase := v.Standings(v.View.Plans, false)[0].Phase
		expect("the phase", phase, w.phaseOfFirstStream())
		for _, dropped := range []bool{false, true} {
			stream := policy.Stream{Plan: first, Phase: phase, Holders: []policy.Holder{{ID: ids[3], Dropped: dropped}}}
			holds := !dropped
			if w.hubs[3].awayFor > 0 {
				holds = w.presence(3) == policy.Away
			}
			expect("deleting a stream", v.MayDelete(stream).Allowed, w.phaseOfFirstStream() == policy.Expired && !holds)
		}

		held := span.Set{{Hub: ids[3], Run: 1}: span.Of(0, 11)}
		spares := v.MayDelete(policy.OrphanedSpares{Source: ids[3], Held: held})
		expect("the spare copies to drop", spares.Set.Size(), w.sparesToDrop(w.hubs[3]))

		strays := v.MayDelete(policy.Strays{Origin: ids[3], Signer: ids[3], Signed: held})
		expect("giving back", strays.Allowed, w.hubs[3].isHere() && w.hubs[3].cover == uncovered && !w.hasOldHub())

		reliance := v.MayDelete(policy.Reliance{Phase: policy.Draining, Replaced: true, Accounted: true})
		expect("moving out", reliance.Allowed, !w.hasOldHub())

		expect("doubt", policy.DoubtOf(witnesses{w, v.View}, ids[3], policy.Findings{}).Standing != "", w.isInDoubt())
		if ruling.Why == "" || spares.Why == "" || strays.Why == "" || reliance.Why == "" {
			t.Fatalf("a ruling has no reason in %+v", *w)
		}
	}
	// Five presences, five phases, three numbers of copies, two answers that never vary and six that do.
	if want := 5 + 5 + 3 + 2 + 2*6; len(seen) != want {
		t.Errorf("the worlds gave %d different answers, not %d: %v", len(seen), want, slices.Collect(maps.Keys(seen)))
	}
}

// A hub takes no step before the expiry unless something happens, so no verdict may change sooner.
func TestVerdictsHoldUntilTheyExpire(t *testing.T) {
	w := &world{hubs: [4]hub{{}, {}, {awayFor: time.Hour}, {awayFor: 2 * time.Hour, cover: whole, retain: 7 * day}}}
	f := w.facts()
	f.Retain, f.Origins = 5*day, ids[3:]
	f.Followed = []policy.Followed{{Generation: 1, Since: f.Now - day}, {Generation: 2, Since: f.Now}}
	f.Gaps = map[roster.Gap]time.Duration{{Plan: f.View.Plans[0].Name, Hub: ids[1]}: f.Now - time.Minute}
	type summary struct {
		presences          [2]policy.Presence
		floors             [2]uint64
		gap, search, claim bool
		orphans, spares    int
	}
	at := func(now time.Duration) (summary, time.Duration) {
		f.Now = now
		v := policy.Decide(f, timeouts)
		return summary{
			[2]policy.Presence{v.Presence(ids[2]), v.Presence(ids[3])}, [2]uint64{v.Floor(ids[0]), v.Floor(ids[3])},
			v.PartIsLost(f.View.Plans[0], ids[1]), v.AbsentFor(ids[2], v.Search), v.AwaitsClaim(ids[3]),
			len(v.Orphans), len(v.MayDelete(policy.OrphanedSpares{Source: ids[3], Held: sparesOf(3)}).Set),
		}, v.Expiry
	}
	changes := 0
	for last, expiry := at(f.Now); ; changes++ {
		if before, _ := at(expiry - 1); before != last {
			t.Fatalf("%+v became %+v before %v", last, before, expiry)
		}
		if expiry == policy.Never {
			break
		}
		last, expiry = at(expiry)
	}
	if changes < 12 {
		t.Errorf("only %d time-outs ran out", changes)
	}
}

func TestTimeoutsDoNotOverflow(t *testing.T) {
	w := &world{hubs: [4]hub{3: {awayFor: time.Hour}}}
	v := policy.Decide(w.facts(), policy.NewTimeouts(time.Second, 100*365*day, 0))
	if v.Presence(ids[3]) != policy.Away || v.Expiry < 100*365*day {
		t.Errorf("%v until %v", v.Presence(ids[3]), v.Expiry)
	}
	if got := policy.Backoff(day, 1000, 5*day); got != 5*day {
		t.Errorf("the pause is %v", got)
	}
}
