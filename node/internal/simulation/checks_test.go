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

// checkInstant tests invariants 1, 2, 3 and 4 on the disks as they are now.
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
		if missing := e.lacks(st.collectWithout(lost), st.puts, func(p put) bool { return p.site == witness && p.waited && p.stored }); missing != "" {
			e.errorf("%s says that it tolerates %d, but without %v there is no %s", witness.name, claim, names(lost), missing)
		}
	}
	if missing := e.lacks(st.survives(nil), st.puts, func(p put) bool { return p.stored }); missing != "" {
		e.errorf("stored readings would be lost in a power cut: %s", missing)
	}
	for range 3 {
		// The harmed hubs count as lost, whether or not they answer.
		lost := someOf(rng, e.unharmed(), e.tolerate-len(e.harmed))
		if rng.IntN(2) == 0 {
			lost = append(lost, e.harmed...)
		}
		st.survives(lost)
	}
	if lost := append(someOf(rng, e.unharmed(), e.tolerate+1+rng.IntN(2)-len(e.harmed)), e.harmed...); len(lost) < len(e.present()) {
		e.checkHonest(st.collectWithout(lost), st.rosters().excuse(st.puts, lost, e.harmed))
	}
}

// checkHonest fails if a collection calls itself complete, and is not.
func (e *episode) checkHonest(h haul, puts []put) {
	for _, s := range e.sites {
		if !s.leaving && !slices.ContainsFunc(h.Hubs, func(o report.Outcome) bool { return o.Name == s.name || o.ID == o.Name && o.ID == s.id.String() }) {
			return // a hub that nobody in reach has heard of cannot be counted as lost
		}
	}
	if missing := e.lacks(h, puts, isProtected); h.Complete && missing != "" {
		e.errorf("a collection that calls itself complete lacks %s", missing)
	}
}

// checkLiveCollection collects over the air, faults and all.
func (e *episode) checkLiveCollection(s *site) {
	if s.hub() == nil {
		return
	}
	puts, views := e.promised(), rosters{}
	for _, other := range e.present() {
		if other.hub() != nil {
			views[other] = other.hub().View()
		}
	}
	h, err := e.gather(s, collect.Options{})
	if lost := e.unread(h, e.present()); len(lost) > e.tolerate {
		puts = views.excuse(puts, lost, e.harmed)
	}
	// Beyond r, a disk that has gone back in time cannot be told from one that has not.
	if err == nil && (len(e.harmed) == 0 || len(e.unread(h, e.unharmed()))+len(e.harmed) <= e.tolerate) {
		e.checkHonest(h, puts)
	}
}

// calm ends the faults, and checks that the mesh is as good as new again.
func (e *episode) calm() {
	e.radio.newsLoss = 0
	e.mendRadio()
	for _, s := range e.present() {
		s.disk.trip, s.disk.refusals = nil, 0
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
		// Readings taken with fewer than r links can be lost with fewer than r
		// hubs, and then the mesh rightly goes on saying so.
		if len(e.harmed) < 2 || !e.weakened || !e.lostWeaklyProtected() {
			e.fatalf("the mesh does not settle: %s", awaited)
		}
		e.checkInstant(0)
		e.over = true
		return
	}
	// One that all who knew of it have forgotten was never healed, and still counts as lost.
	e.harmed = slices.DeleteFunc(e.harmed, func(s *site) bool {
		return !s.gone || len(e.images) == 0 || slices.ContainsFunc(e.present(), func(other *site) bool { return other.hub().View().Hubs[s.id] != nil })
	})
	e.victims, e.weakened = nil, false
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

// lostWeaklyProtected reports whether a harmed hub's readings cannot be vouched
// for even with every disk in reach.
func (e *episode) lostWeaklyProtected() bool {
	return slices.ContainsFunc(e.freeze().collectWithout(nil).Hubs, func(o report.Outcome) bool {
		return o.Source == report.Missing && slices.Contains(names(e.harmed), o.Name)
	})
}

func (e *episode) isCalm() bool {
	return len(e.harmed) == 0 && !e.weakened && !slices.ContainsFunc(e.present(), func(s *site) bool { return s.hub() == nil })
}

// upgradeAll leaves no hub that holds the mesh up.
func (e *episode) upgradeAll() {
	if !e.model.hadLevel1 {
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
			lost = append(lost, s)
		}
	}
	if len(lost) == 0 {
		return
	}
	e.checkHonest(e.freeze().collectWithout(nil), e.promised())
	e.sleep(deadLinkAfter)
	before := e.freeze().collectWithout(nil)
	got, err := e.retire(e.present()[0], true, lost...)
	if err != nil || len(got.Retired) != len(lost) {
		e.fatalf("writing off %v gave %+v, %v", names(lost), got, err)
	}
	// What could be rebuilt is now promised again, and no more may go untold.
	for n, p := range e.model.puts {
		if before.got[n] == 0 {
			if p.protected && !e.mayExpire(*p) && len(got.WrittenOff) == 0 {
				e.errorf("put %d is lost, and nothing was written off", n)
			}
			p.protected, p.stored = false, false
		}
	}
	for _, s := range lost {
		s.leaving = true
	}
	e.settle()
	e.checkInstant(1)
	e.checkWhole()
}

// stored is the bytes of all hubs' columns.
func (w *world) stored() (bytes int64) {
	for _, s := range w.present() {
		if s.hub() != nil {
			status := s.hub().Status()
			bytes += status.DataBytes + status.AdoptedBytes + status.ParityBytes + status.CopyBytes
		}
	}
	return bytes
}

// fresh is what the readings that a collector finds would take under the present
// plans with no history, each at its own hub or else at its adopter.
func (w *world) fresh() (bytes int64) {
	h, lengths := w.freeze().collectWithout(nil), map[ident.ID]uint64{}
	for n, p := range w.model.puts {
		if h.got[n] == 0 {
			continue
		}
		at := p.site
		for _, s := range w.present() {
			if at.gone && s.disk.has(p.segment) {
				at = s
			}
		}
		bytes, lengths[at.id] = bytes+int64(len(p.segment)), lengths[at.id]+uint64(len(p.segment)+3)
	}
	plans := map[roster.Name]*roster.Plan{}
	for _, s := range w.present() {
		p := s.hub().View().Latest(s.id)
		plans[p.Name] = p
	}
	for _, p := range plans {
		for _, column := range p.Matrix.Hubs {
			for _, terms := range column.Parity {
				var longest uint64
				for _, t := range terms {
					longest = max(longest, p.Layout(t.Hub).Length(lengths[p.Members[t.Hub]], t.Symbol))
				}
				bytes += int64(longest)
			}
		}
	}
	return bytes
}

// checkSpace tests invariant 9, and that no reading is at risk on the way there.
func (e *episode) checkSpace() {
	if !e.isCalm() {
		return
	}
	e.upgradeAll()
	var stored, fresh int64
	for round := range 12 {
		e.sleep(time.Duration(round*round+1) * 10 * time.Second)
		if e.unsettled() != "" {
			continue
		}
		e.checkInstant(round)
		stored, fresh = e.stored(), e.fresh()
		if len(e.failures) > 0 || stored*10 <= fresh*13 {
			return
		}
	}
	e.errorf("a calm mesh stores %d bytes, and a fresh one would %d", stored, fresh)
}

// checkCellsAreHeard fails unless what the members of each hub's plan have signed soon comes to it.
func (w *world) checkCellsAreHeard() {
	before := rosters{}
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
