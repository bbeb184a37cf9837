package simulation

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"meshnode/internal/kv"
	"meshnode/internal/segment"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/store"
	"meshnode/node/report"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed to run")
	runs      = flag.Uint64("runs", 0, "how many seeds to run; 0 is a quick set")
)

func TestRandomFaults(t *testing.T) {
	n := *runs
	if n == 0 {
		if n = 24; testing.Short() {
			n = 4
		}
	}
	all := t
	for seed := *firstSeed; seed < *firstSeed+n; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			if t.Parallel(); *lossesOnly && all.Failed() {
				t.Skip("one is enough")
			}
			synctest.Test(t, func(t *testing.T) { runSeed(t, seed) })
		})
	}
}

// randomGraph is connected, and most of its hubs have at least r links.
func randomGraph(rng *rand.Rand, n, r int) (links [][2]int) {
	degree, density := make([]int, n), 0.2+0.7*rng.Float64()
	link := func(a, b int) {
		if pair := [2]int{min(a, b), max(a, b)}; a != b && !slices.Contains(links, pair) {
			links = append(links, pair)
			degree[a]++
			degree[b]++
		}
	}
	for a := 1; a < n; a++ {
		link(a, rng.IntN(a))
		for b := range a {
			if rng.Float64() < density {
				link(a, b)
			}
		}
	}
	for a := range n {
		for leaveWeak := rng.IntN(4) == 0; degree[a] < r && !leaveWeak; {
			link(a, rng.IntN(n))
		}
	}
	return links
}

// An episode is a spell of faults, and then calm until the mesh has healed.
// Any hub may lose power or links in it, and up to r of them their disks.
type episode struct {
	*world
	victims []*site // whose disks may be harmed
	harmed  []*site
	images  map[*site][]image
	// weakened says that some hub may have planned with fewer than r links.
	weakened bool
}

func runSeed(t *testing.T, seed uint64) {
	rng := rand.New(rand.NewPCG(seed, 0))
	r := []int{1, 2, 2, 2, 2, 3}[rng.IntN(6)]
	n := r + 2 + rng.IntN(5)
	w := newWorld(t, seed, n, r, randomGraph(rng, n, r))
	w.radio.gossipLoss, w.radio.repeats = rng.Float64()*rng.Float64(), 0.2
	retention := rng.IntN(5)
	if *mixedRetention {
		retention = 1
	}
	for _, s := range w.sites {
		s.live = rng.IntN(4) == 0
		if retention == 0 || retention == 1 && rng.IntN(2) == 0 {
			s.retain = 90 * time.Second
		}
	}
	w.powerOnAll()
	if rng.IntN(2) == 0 {
		w.settle()
	}
	images := map[*site][]image{}
	for range 2 {
		e := &episode{world: w, images: images}
		e.pickVictims()
		for range 10 + w.rng.IntN(20) {
			e.step()
			if t.Failed() {
				return
			}
		}
		if !e.calm() {
			return
		}
	}
}

func pick[T any](rng *rand.Rand, from []T) T { return from[rng.IntN(len(from))] }

func (e *episode) pickVictims() {
	strong := slices.DeleteFunc(e.present(), func(s *site) bool { return len(e.neighbours(s)) < e.tolerate })
	e.rng.Shuffle(len(strong), func(i, j int) { strong[i], strong[j] = strong[j], strong[i] })
	e.victims = strong[:min(len(strong), e.rng.IntN(e.tolerate+1))]
	e.note("an episode begins, in which %v may lose data", names(e.victims))
}

func (e *episode) step() {
	for range e.rng.IntN(4) {
		s, n := pick(e.rng, e.present()), 1+e.rng.IntN(pick(e.rng, []int{3, 40, 400}))
		if e.rng.IntN(150) == 0 {
			n = 8000
		}
		if e.put(s, n) != nil {
			e.note("put %d: %d readings at %s", len(e.model.puts)-1, n, s.name)
		}
	}
	// Often so soon that the pushes are still in the air.
	time.Sleep(time.Duration(e.rng.Int64N(int64(pick(e.rng, []time.Duration{10 * time.Millisecond, time.Second, 15 * time.Second})))))
	switch roll := e.rng.IntN(100); {
	case roll < 20:
		e.checkInstant()
	case roll < 25:
		e.checkLiveCollection()
	case roll < 50:
		e.powerFault()
	case roll < 75:
		e.radioFault()
	case roll < 95 && len(e.victims) > 0:
		e.diskFault(pick(e.rng, e.victims))
	case roll < 98:
		s := pick(e.rng, e.present())
		s.skew = time.Duration(e.rng.IntN(80)-40) * 365 * 24 * time.Hour
		e.note("the clock of %s jumps to %s", s.name, time.Now().Add(s.skew).Format("2006"))
	default:
		e.note("a long wait")
		time.Sleep(repairAfter + 10*time.Second)
	}
	for _, s := range e.present() {
		if e.rng.IntN(12) == 0 {
			e.images[s] = append(e.images[s], s.disk.image())
		}
	}
}

func (e *episode) powerFault() {
	s := pick(e.rng, e.present())
	e.weakened = true
	switch {
	case s.hub() == nil || e.rng.IntN(3) == 0:
		e.note("%s starts again", s.name)
		e.powerOn(s)
	case e.rng.IntN(2) == 0:
		e.note("%s loses power", s.name)
		e.powerOff(s)
	default:
		left := e.rng.IntN(8)
		e.note("%s will lose power %s its write number %d from now", s.name, []string{"before", "after"}[left%2], left/2+1)
		s.disk.with(func() { s.disk.trip = func([]kv.Op, bool) bool { left--; return left < 0 } })
	}
}

func (e *episode) radioFault() {
	link, s := pick(e.rng, e.graph), pick(e.rng, e.present())
	e.weakened = true
	switch e.rng.IntN(7) {
	case 0:
		e.note("link %v is cut", link)
		e.setLink(link[0], link[1], false, false)
	case 1:
		there := e.rng.IntN(2) == 0
		e.note("link %v works one way only (forwards: %v)", link, there)
		e.setLink(link[0], link[1], there, !there)
	case 2:
		side := e.rng.Uint64()
		e.note("the mesh splits by the bits %b", side&(1<<len(e.sites)-1))
		for _, k := range e.graph {
			if side>>k[0]&1 != side>>k[1]&1 {
				e.setLink(k[0], k[1], false, false)
			}
		}
	case 3, 4:
		delay := pick(e.rng, []time.Duration{200 * time.Millisecond, 3 * time.Second})
		e.note("messages to and from %s take up to %v", s.name, delay)
		e.radio.with(func() { e.radio.delay[s.id] = delay })
	case 5:
		refusals := e.rng.IntN(2) * e.rng.IntN(6)
		if refusals > 0 {
			e.note("the disk of %s refuses its next %d writes", s.name, refusals)
		} else {
			e.note("the disk of %s is full", s.name)
		}
		s.disk.with(func() { s.disk.full, s.disk.refusals = refusals == 0, refusals })
	default:
		e.note("all links work again")
		e.mendRadio()
	}
	e.radio.relink(e.radio.upTo(20 * time.Second))
}

func (e *episode) mendRadio() {
	for _, k := range e.graph {
		e.setLink(k[0], k[1], true, true)
	}
	e.radio.with(func() { clear(e.radio.delay) })
	e.radio.relink(0)
}

func (e *episode) diskFault(s *site) {
	if s.gone {
		return
	}
	if !slices.Contains(e.harmed, s) {
		e.harmed = append(e.harmed, s)
	}
	switch roll := e.rng.IntN(10); {
	case roll < 2 && e.canSpare(s):
		e.note("%s is destroyed", s.name)
		e.powerOff(s)
		s.gone, e.weakened = true, true
	case roll < 4:
		e.note("%s loses its store, and keeps its key", s.name)
		e.powerOff(s)
		s.disk = new(disk)
		e.powerOn(s)
	case roll < 7 && len(e.images[s]) > 0:
		i := e.rng.IntN(len(e.images[s]))
		e.note("%s is restored from its image %d of %d", s.name, i+1, len(e.images[s]))
		e.powerOff(s)
		s.disk = &disk{records: slices.Clone(e.images[s][i])}
		e.powerOn(s)
	default:
		puts := e.promised()
		for range 1 + e.rng.IntN(4) {
			key := s.disk.flip(e.rng.Int(), e.rng.Int(), func(r record) bool { return mendable(r, puts) })
			e.note("a bit flips on %s, in %.2q", s.name, key)
		}
	}
	e.harm(s)
}

// mendable leaves out the only copy of a reading, after whose loss a hub
// rightly never again says that all is well.
func mendable(r record, puts []put) bool {
	if store.Kind(r.key[0]) != store.Segments {
		return true
	}
	seg, err := segment.Parse(r.value[:len(r.value)-4])
	if err != nil {
		return false
	}
	readings, _ := seg.Readings(nil)
	n, _ := strconv.Atoi(readings[0].Meter)
	return puts[n].protected && puts[n].site.retain == 0
}

// canSpare reports whether the mesh stays connected without s, and as well linked.
func (e *episode) canSpare(s *site) bool {
	s.gone = true
	defer func() { s.gone = false }()
	rest := e.present()
	reached := []string{rest[0].name}
	for i := 0; i < len(reached); i++ {
		at := e.sites[slices.IndexFunc(e.sites, func(x *site) bool { return x.name == reached[i] })]
		next := e.neighbours(at)
		if len(next) < e.tolerate && slices.Contains(e.neighbours(s), at.name) {
			return false
		}
		reached = append(reached, slices.DeleteFunc(next, func(name string) bool { return slices.Contains(reached, name) })...)
	}
	return len(reached) == len(rest)
}

func (e *episode) someOf(sites []*site, n int) []*site {
	return pick(e.rng, subsets(sites, min(n, len(sites))))
}

func (e *episode) unharmed() []*site {
	return slices.DeleteFunc(e.present(), func(s *site) bool { return slices.Contains(e.harmed, s) })
}

// checkInstant tests invariants 1, 2, 3 and 4 on the disks as they are now.
func (e *episode) checkInstant() {
	e.note("check")
	witness, claim, claimed := pick(e.rng, e.present()), 0, e.promised()
	if h := witness.hub(); h != nil && len(e.harmed) == 0 {
		claim = h.Status().Tolerates
	}
	st := e.freeze()
	defer st.close()
	if claim > 0 {
		others := slices.DeleteFunc(e.present(), func(s *site) bool { return s == witness })
		lost := append(e.someOf(others, claim-1), witness)
		if missing := e.lacks(st.collectWithout(lost), claimed, func(p put) bool { return p.site == witness && p.waited && p.stored }); missing != "" {
			e.errorf("%s says that it tolerates %d, but without %v there is no %s", witness.name, claim, names(lost), missing)
		}
	}
	if missing := e.lacks(st.survives(nil), st.puts, func(p put) bool { return p.stored }); missing != "" {
		e.errorf("stored readings would be lost in a power cut: %s", missing)
	}
	for range 3 {
		// The harmed hubs count as lost, whether or not they answer.
		lost := e.someOf(e.unharmed(), e.tolerate-len(e.harmed))
		if e.rng.IntN(2) == 0 {
			lost = append(lost, e.harmed...)
		}
		st.survives(lost)
	}
	if lost := append(e.someOf(e.unharmed(), e.tolerate+1-len(e.harmed)), e.harmed...); len(lost) < len(e.present()) {
		// Beyond r, the disks that are left may be just as they would be had a healed hub stayed away.
		h, puts := st.collectWithout(lost), slices.Clone(st.puts)
		for _, s := range lost {
			if h.Complete && st.unheardOf(s, lost) {
				for n := range puts {
					puts[n].protected = puts[n].protected && puts[n].site != s
				}
			}
		}
		e.checkHonest(h, puts)
	}
}

// checkHonest fails if a collection calls itself complete, and is not.
func (e *episode) checkHonest(h haul, puts []put) {
	if len(h.Hubs) < len(e.sites) {
		return // a hub that nobody in reach has heard of cannot be counted as lost
	}
	if missing := e.lacks(h, puts, isProtected); h.Complete && missing != "" {
		e.errorf("a collection that calls itself complete lacks %s", missing)
	}
}

// checkLiveCollection collects over the air, faults and all.
func (e *episode) checkLiveCollection() {
	s := pick(e.rng, e.present())
	if s.hub() == nil {
		return
	}
	e.note("a collection through %s", s.name)
	puts := e.promised()
	h, err := e.gather(s.hub().Collector(), collect.Options{})
	// Beyond r, a disk that has gone back in time cannot be told from one that has not.
	read := slices.DeleteFunc(e.unharmed(), func(s *site) bool {
		return !slices.ContainsFunc(h.Hubs, func(o report.Outcome) bool { return o.Name == s.name && o.Source == report.Direct })
	})
	if err == nil && (len(e.harmed) == 0 || len(e.unharmed())-len(read)+len(e.harmed) <= e.tolerate) {
		e.checkHonest(h, puts)
	}
}

// calm ends the faults, and reports whether the mesh is as good as new again.
func (e *episode) calm() bool {
	e.note("calm")
	e.mendRadio()
	for _, s := range e.present() {
		s.disk.with(func() { s.disk.trip, s.disk.full, s.disk.refusals = nil, false, 0 })
	}
	e.powerOnAll()
	time.Sleep(deadLinkAfter + 5*time.Second) // for calls that hang to end
	for _, s := range e.harmed {
		if !s.gone {
			if _, err := s.hub().Scrub(e.radio.ctx); err != nil {
				e.fatalf("scrubbing %s: %v", s.name, err)
			}
		}
	}
	if awaited := e.awaitSettled(); awaited != "" {
		// Readings taken with fewer than r links can be lost with fewer than r
		// hubs, and then the mesh rightly goes on saying so.
		if len(e.harmed) < 2 || !e.weakened || !e.lostWeaklyProtected() {
			for _, s := range e.present() {
				e.note("%s has the problems %q", s.name, s.hub().Status().Problems)
			}
			e.fatalf("the mesh does not settle: %s", awaited)
		}
		e.checkInstant()
		return false
	}
	e.harmed = nil
	e.checkInstant()

	puts, s := e.promised(), pick(e.rng, e.present())
	strong := slices.DeleteFunc(e.present(), func(s *site) bool { return len(e.neighbours(s)) < e.tolerate })
	without := names(e.someOf(strong, e.tolerate))
	h, err := e.gather(s.hub().Collector(), collect.Options{Without: without})
	if missing := e.lacks(h, puts, func(p put) bool { return p.protected || p.stored }); err != nil || missing != "" || !h.Complete {
		e.fatalf("a healed mesh without %v, through %s: error %v, missing %s, %s", without, s.name, err, missing, describe(h.Collection))
	}
	return true
}

// lostWeaklyProtected reports whether a harmed hub's readings cannot be vouched
// for even with every disk in reach.
func (e *episode) lostWeaklyProtected() bool {
	st := e.freeze()
	defer st.close()
	return slices.ContainsFunc(st.collectWithout(nil).Hubs, func(o report.Outcome) bool {
		return o.Source == report.Missing && slices.Contains(names(e.harmed), o.Name)
	})
}
