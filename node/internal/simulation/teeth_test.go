package simulation

import (
	"slices"
	"testing"
	"time"
)

// The search for a seed that finds a bug starts at the first that did when it was planted.
var plantedBugs = []struct {
	name     string
	plant    func(*world)
	schedule func(seed uint64) schedule
	failure  string
	seed     uint64
}{
	{"holders fold early", foldEarly, midPush, unprotected, 7},
	{"a repeated push is folded twice", foldTwice, oneSpell, lostReadings, 1},
	{"parity is dropped early", whenHubsCall(dropParityEarly), oneSpell, unprotected, 4},
	{"covered places are deleted", whenHubsCall(deletePlacesEarly), oneSpell, unprotected, 76},
	{"covered segments are deleted", whenHubsCall(deleteSegmentsEarly), oneSpell, unprotected, 24},
	{"spare copies are cleared early", clearBeforePushes(allSpares), oneSpell, unprotected, 0},
	{"a lost hub's spare copies are dropped", whenHubsCall(dropSparesOfTheLost), oneSpell, unprotected, 3},
	{"bytes beyond a mark are dropped early", clearBeforePushes(allBeyondOldMarks), oneSpell, unprotected, 49},
	{"a plan is released early", whenHubsCall(releaseEarly), oneSpell, unprotected, 0},
	{"adopted readings are given back to nobody", signForAnything, longAbsence, unprotected, 0},
	{"readings expire early", expireEarly, oneSpell, unprotected, 24},
	{"a collector hides the missing hubs", hideTheMissing, oneSpell, falselyComplete, 0},
	{"a collector is content with part of a hub", acceptPartOfAHub, oneSpell, falselyComplete, 3},
	{"a hub is called healed and is not", whenHubsCall(coverWithoutAdopting), oneSpell, falselyComplete, 8},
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

func randomMesh(seed uint64) schedule {
	s := randomSchedule(seed)
	return slices.Clip(s[:slices.IndexFunc(s, func(s step) bool { return s.verb == "start" })+1])
}

// longAbsence has a hub come back with a blank disk once the others have given up its parity.
func longAbsence(seed uint64) schedule {
	s := randomMesh(seed)
	s.add("settle")
	s.add("episode", 0)
	s.add("put", 0, 400)
	s.add("sleep", 2_000_000)
	s.add("off", 0)
	s.add("sleep", int(50*repairAfter/time.Microsecond))
	s.add("blank", 0)
	s.add("sleep", int(20*repairAfter/time.Microsecond))
	return s
}

// midPush checks a random mesh while pushes have reached some holders and not others.
func midPush(seed uint64) schedule {
	s := randomMesh(seed)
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

// TestTeeth requires the random runs to find each planted bug, in a run that passes without it.
func TestTeeth(t *testing.T) {
	for _, bug := range plantedBugs {
		t.Run(bug.name, func(t *testing.T) {
			t.Parallel()
			for seed := bug.seed; seed < bug.seed+150; seed++ {
				s := bug.schedule(seed)
				found := play(s, nil, bug.plant).failures
				if len(found) > 0 && found[0].kind == bug.failure && len(play(s, nil, nil).failures) == 0 {
					t.Logf("seed %d finds it %s", seed, found[0].text)
					return
				}
			}
			t.Error("no run found it")
		})
	}
}

func TestShrinkingLeavesFewStepsThatStillFail(t *testing.T) {
	t.Parallel()
	bug := plantedBugs[0]
	for seed := bug.seed; seed < bug.seed+150; seed++ {
		s := bug.schedule(seed)
		found := play(s, nil, bug.plant).failures
		if len(found) == 0 {
			continue
		}
		short, err := parseSchedule(shrunk(s, found[0].kind, bug.plant).String())
		fails := func(plant func(*world)) bool { return len(play(short, nil, plant).failures) > 0 }
		if err != nil || !fails(bug.plant) || fails(nil) || len(short) > len(s)/2 {
			t.Errorf("%d steps were shrunk to these (%v):\n%v", len(s), err, short)
		}
		return
	}
	t.Error("no run failed")
}

// The inspector keeps its reading of each disk up to date, and tries only the losses that can matter.
// Its twin reads the disks afresh, and tries every set.
func TestTheInspectorAgreesWithANaiveTwin(t *testing.T) {
	t.Parallel()
	verdicts := map[bool]int{}
	for seed := range uint64(8) {
		s := randomSchedule(seed)
		w := play(s[:slices.IndexFunc(s, func(s step) bool { return s.verb == "calm" })], nil, nil)
		for _, p := range w.model.puts {
			for losses := range w.tolerate + 2 {
				_, found := w.inspector.breaks(p, 0, 0, losses, new(crowd))
				verdicts[found]++
				if found != anyLossBreaks(w, p, losses) {
					t.Fatalf("seed %d, put %d, %d losses: only the inspector says %v", seed, p.number, losses, found)
				}
			}
		}
	}
	if verdicts[true] < 50 || verdicts[false] < 50 {
		t.Errorf("the verdicts are one-sided: %v", verdicts)
	}
}

func anyLossBreaks(w *world, p *put, losses int) bool {
	for _, s := range w.sites {
		defer func(kept *column) { s.disk.column = kept }(s.disk.column)
		s.disk.column = nil
	}
	for n := range losses + 1 {
		for _, lost := range subsets(w.present(), n) {
			if !w.inspector.canRebuild(p, crowdOf(lost...)) {
				return true
			}
		}
	}
	return false
}
