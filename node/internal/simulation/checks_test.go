package simulation

import (
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/roster"
	"meshnode/node/report"
)

func someOf(rng *rand.Rand, sites []*site, n int) []*site {
	sites = slices.Clone(sites)
	rng.Shuffle(len(sites), func(i, j int) { sites[i], sites[j] = sites[j], sites[i] })
	return slices.Clip(sites[:max(0, min(n, len(sites)))])
}

func (e *episode) unharmed() []*site {
	return slices.DeleteFunc(e.present(), func(s *site) bool { return slices.Contains(e.harmed, s) })
}

// checkInstant tests invariants 1, 2, 3 and 4 with a real collector, on the disks as they are now.
func (e *episode) checkInstant(dice int) {
	rng := rand.New(rand.NewPCG(e.seed, uint64(dice)))
	witness, claim := pick(rng, e.present()...), 0
	if h := witness.hub(); h != nil && len(e.harmed) == 0 {
		claim = h.Tolerates()
	}
	st := e.freeze()
	if claim > 0 {
		others := slices.DeleteFunc(e.present(), func(s *site) bool { return s == witness })
		lost := append(someOf(rng, others, claim-1), witness)
		claimed := func(p put) bool { return p.site == witness && p.waited && p.stored }
		if missing := e.lacks(st.collectWithout(lost), st.puts, claimed); missing != "" {
			e.errorf("%s says that it tolerates %d, but without %v there is no %s", witness.name, claim, names(lost), missing)
		}
	}
	if missing := e.lacks(e.checkWithout(st, nil), st.puts, func(p put) bool { return p.stored }); missing != "" {
		e.errorf("stored readings would be lost in a power cut: %s", missing)
	}
	for range 3 {
		// The harmed hubs count as lost, whether or not they answer.
		lost := someOf(rng, e.unharmed(), e.tolerate-len(e.harmed))
		if rng.IntN(2) == 0 {
			lost = append(lost, e.harmed...)
		}
		e.checkWithout(st, lost)
	}
	beyond := append(someOf(rng, e.unharmed(), e.tolerate+1+rng.IntN(2)-len(e.harmed)), e.harmed...)
	if len(beyond) < len(e.present()) {
		e.checkWithout(st, beyond)
	}
}

// checkWithout collects without some hubs. Each put must come that was promised to survive so many losses,
// and any other that is promised must come or be missed.
func (e *episode) checkWithout(st *still, lost []*site) haul {
	h, losses := st.collectWithout(lost), (crowdOf(lost...) | crowdOf(e.harmed...)).size()
	mustSurvive := func(p put) bool { return isPromised(p) && p.promise >= losses && !p.forfeit }
	if missing := e.lacks(h, st.puts, mustSurvive); missing != "" {
		e.errorf(lostReadings, names(lost), missing)
	}
	for _, p := range e.model.puts {
		if h.got[p.number] > 0 && !e.canRebuild(p, crowdOf(lost...)) && !e.mayTurnUp(p) {
			e.errorf("the inspector is wrong: it cannot rebuild put %d without %v, and a collector can", p.number, names(lost))
		}
	}
	e.checkHonest(h, st.puts, e.sceneWithout(crowdOf(lost...)))
	return h
}

// mayTurnUp reports whether a collector may come by a put in a way that nothing can count on:
// in a store that was set aside, or among a hub's bytes that it has let go.
func (e *episode) mayTurnUp(p *put) bool {
	return slices.ContainsFunc(e.present(), func(s *site) bool {
		return e.column(s).hasLetGo(p.label) || slices.ContainsFunc(s.disk.aside, func(a aside) bool { return !a.salvaged })
	})
}

const falselyComplete = "a collection without %v that calls itself complete lacks %s"

// checkHonest fails if a collection calls itself complete, and lacks a put for which there is no excuse.
func (e *episode) checkHonest(h haul, puts []put, scenes ...*scene) {
	if !h.Complete {
		return
	}
	missing := e.lacks(h, puts, func(p put) bool {
		return isPromised(p) && !e.mayExpire(p) && !slices.ContainsFunc(scenes, func(sc *scene) bool { return sc.excuses(p) })
	})
	if missing != "" {
		e.errorf(falselyComplete, names(e.sitesIn(scenes[0].lost)), missing)
	}
}

// checkLiveCollection collects over the air, faults and all. It could know what the disks in its reach
// held both when it began and when it ended.
func (e *episode) checkLiveCollection(s *site) {
	if s.hub() == nil {
		return
	}
	puts, before := e.promised(), e.sceneWithout(^e.inReachOf(s)).kept()
	if h, err := e.gather(s, collect.Options{}); err == nil {
		e.checkHonest(h, puts, before, e.sceneWithout(^e.inReachOf(s)))
	}
}

// inReachOf returns the hubs that working links lead to.
func (e *episode) inReachOf(s *site) crowd {
	reached := crowdOf(s)
	for queue := []*site{s}; len(queue) > 0 && s.port.alive(); queue = queue[1:] {
		for _, q := range queue[0].port.links {
			if next := q.site; q.alive() && !reached.has(next) && next.hears(queue[0]) && queue[0].hears(next) {
				reached, queue = reached|crowdOf(next), append(queue, next)
			}
		}
	}
	return reached
}

// calm ends the faults, and checks that the mesh is as good as new again.
func (e *episode) calm() {
	e.radio.newsLoss = 0
	e.mendRadio()
	for _, s := range e.present() {
		s.disk.trip, s.disk.refusals, s.disk.size = nil, 0, 0
		s.setFull(false)
	}
	e.powerOnAll()
	e.sleep(deadLinkAfter + 5*time.Second) // for calls that hang to end
	for _, s := range e.harmed {
		if s.gone {
			continue
		}
		if _, err := e.scrub(s); err != nil {
			e.fatalf("scrubbing %s: %v", s.name, err)
		}
	}
	awaited := e.finishRetiring()
	if awaited == "" {
		awaited = e.awaitSettled()
	}
	if awaited != "" {
		if !e.excuseUnsettled() {
			e.fatalf("the mesh does not settle: %s", awaited)
		}
		e.checkInstant(0)
		e.over = true
		return
	}
	if slices.ContainsFunc(e.model.puts, func(p *put) bool { return p.forfeit }) {
		e.checkWithout(e.freeze(), nil)
	}
	// One that all who knew of it have forgotten was never healed, and still counts as lost.
	e.victims = nil
	e.mended(slices.DeleteFunc(e.harmed, func(s *site) bool { return !s.gone || e.sceneWithout(0).knows(s) }))
	e.checkInstant(0)
	e.checkWhole()
}

func (e *episode) checkWhole() {
	puts, s := e.promised(), pick(e.rng, e.present()...)
	strong := slices.DeleteFunc(e.present(), func(s *site) bool { return len(s.neighbours()) < e.tolerate })
	without := names(someOf(e.rng, strong, e.tolerate))
	h, err := e.gather(s, collect.Options{Without: without})
	if missing := e.lacks(h, puts, func(p put) bool { return p.protected || p.stored }); err != nil || missing != "" || !h.Complete {
		e.fatalf("a healed mesh without %v, through %s: error %v, missing %s, %s", without, s.name, err, missing, describe(h.Collection))
	}
}

// finishRetiring destroys each hub that is leaving as soon as retire says that it may go.
func (e *episode) finishRetiring() (awaited string) {
	leaving := slices.DeleteFunc(e.present(), func(s *site) bool { return !s.leaving })
	staying := slices.DeleteFunc(e.present(), func(s *site) bool { return s.leaving })
	for tries := 0; len(leaving) > 0; tries++ {
		got, err := e.retire(pick(e.rng, staying...), false, leaving...)
		if err == nil && len(got.Retired) == len(leaving) {
			e.destroy(leaving...)
			e.proveAll("once retire has let " + strings.Join(names(leaving), " ") + " go")
			return ""
		}
		// Links may be held back for flapping, and other hubs be lost.
		e.sleep(5 * repairAfter)
		if tries == 8 {
			return "retiring gave " + strings.Join(got.Problems, "; ") + errorText(err)
		}
	}
	return ""
}

func errorText(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

func (e *episode) isCalm() bool {
	return len(e.harmed) == 0 && !slices.ContainsFunc(e.present(), func(s *site) bool { return s.hub() == nil })
}

// upgradeAll leaves no hub that holds the mesh up.
func (e *episode) upgradeAll() {
	if !e.hadLevel1 {
		return
	}
	for _, s := range e.present() {
		e.upgrade(s)
	}
	e.settle()
	for _, s := range e.sites {
		if through := e.present()[0]; s.gone && through.hub().View().Hubs[s.id] != nil {
			if got, err := e.retire(through, false, s); err != nil || len(got.Retired) != 1 {
				e.fatalf("retiring a lost hub gave %+v, %v", got, err)
			}
			s.leaving = true
		}
	}
}

// disaster destroys more than r hubs of a calm mesh at once, and writes them off.
func (e *episode) disaster(sites []*site) {
	if !e.isCalm() || e.unsettled() != "" {
		return
	}
	e.upgradeAll()
	var lost []*site
	for _, s := range sites {
		if !s.gone && e.canSpare(s) {
			e.destroy(s)
			e.harm(s)
			lost = append(lost, s)
		}
	}
	if len(lost) == 0 {
		return
	}
	e.harmed = lost
	e.forfeitWeak()
	e.proveAll("after a disaster")
	e.checkWithout(e.freeze(), nil)
	e.sleep(deadLinkAfter)
	got, err := e.retire(e.present()[0], true, lost...)
	if err != nil || len(got.Retired) != len(lost) {
		e.fatalf("writing off %v gave %+v, %v", names(lost), got, err)
	}
	for _, p := range e.model.puts {
		if p.forfeit && !e.canRebuild(p, 0) && !e.mayExpire(*p) {
			e.checkWrittenOff(p, got)
		}
	}
	for _, s := range lost {
		s.leaving = true
	}
	e.settle()
	e.mended(nil)
	e.checkInstant(1)
	e.checkWhole()
}

// checkSqueezed tests invariant 11: a calm mesh on small disks loses a hub, and nobody refuses a reading.
func (e *episode) checkSqueezed(s *site, percent int) {
	if !e.isCalm() || e.unsettled() != "" || s.gone || len(s.neighbours()) < e.tolerate || !e.canSpare(s) {
		return
	}
	e.upgradeAll()
	e.putEverywhere(8000)
	e.putEverywhere(8000)
	e.settle()
	e.squeeze(percent)
	e.victims = []*site{s}
	e.diskFault(s, "destroy", 0)
	e.watchRoom(10 * repairAfter)
	e.checkInstant(percent)
	e.calm()
}

// checkWrittenOff fails unless retire has named a lost put's hub, or one that had adopted it.
func (e *episode) checkWrittenOff(p *put, got report.Retirement) {
	for _, s := range e.harmed {
		named := slices.ContainsFunc(got.WrittenOff, func(line string) bool { return strings.HasPrefix(line, s.name+":") })
		if named && (s == p.site || e.column(s).segments[p.label]) {
			p.withdraw()
			return
		}
	}
	e.errorf("put %d at %s is lost, and what was written off is only %q", p.number, p.site.name, got.WrittenOff)
}

// checkCellsAreHeard fails unless what the members of each hub's plan have signed soon comes to it.
func (w *world) checkCellsAreHeard() {
	before := map[*site]*roster.View{}
	for _, s := range w.present() {
		before[s] = s.hub().View()
	}
	w.sleep(30 * time.Second)
	for _, s := range w.present() {
		v := s.hub().View()
		for _, other := range w.present() {
			if p := before[s].Latest(s.id); p == nil || p.Name != v.Latest(s.id).Name || !roster.Contains(p.Members, other.id) {
				continue
			}
			if heard := v.Hubs[other.id]; heard == nil || heard.Number < before[other].Hubs[other.id].Number {
				w.errorf("%s lacks the last announcement of %s", s.name, other.name)
			}
			for _, id := range ident.Sorted(before[other].Covers) {
				// A cover matters to those with a part in its plans, until they are released.
				signed := func(in *roster.View) bool {
					return slices.ContainsFunc(in.Covers[id], func(c *roster.Cover) bool {
						return c.By == other.id && slices.ContainsFunc(c.Ends, func(e roster.End) bool {
							p := before[s].Plan(e.Plan)
							return p != nil && v.Plan(e.Plan) != nil && p.Employs(s.id) && !v.Released(p, id)
						})
					})
				}
				if signed(before[other]) && signed(other.hub().View()) && !signed(v) {
					w.errorf("%s lacks a cover by %s", s.name, other.name)
				}
			}
		}
	}
}
