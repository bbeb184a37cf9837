package simulation

import (
	"io"
	"slices"
	"time"

	"meshnode/internal/ident"
	"meshnode/internal/kv"
	"meshnode/internal/segment"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/store"
)

// An episode is a spell of faults, and then calm until the mesh has healed.
// Any hub may lose power or links in it, and up to r of them their disks.
type episode struct {
	*inspector
	victims   []*site // whose disks may be harmed
	images    map[*site][]image
	newsLoss  float64 // during faults
	hadLevel1 bool
	// over says that readings are lost, as they rightly may be, and nothing more can be checked.
	over bool
}

// play runs a schedule until its first failure.
func play(s schedule, trace io.Writer, prepare func(*world)) *world {
	mesh := s[0].args
	w := newWorld(uint64(mesh[0]), mesh[1], mesh[2], nil)
	w.cellSize, w.radio.repeats, w.trace, w.scheme = mesh[3], 0.2, trace, roster.Sharing(w.scheme)
	w.stepLimit = max(100_000, 500*mesh[1]*mesh[1])
	w.inspector = newInspector(w)
	if prepare != nil {
		prepare(w)
	}
	e := &episode{inspector: w.inspector, images: map[*site][]image{}, newsLoss: float64(mesh[4]) / 100}
	w.live(func() {
		for _, step := range s[1:] {
			if trace != nil {
				w.tracef("%v", step)
			}
			e.take(step)
			if len(w.failures) > 0 || e.over {
				return
			}
		}
	})
	return w
}

func (e *episode) sitesAt(numbers []int) (sites []*site) {
	for _, n := range numbers {
		sites = append(sites, e.sites[n])
	}
	return sites
}

func (e *episode) take(s step) {
	switch args := s.args; s.verb {
	case "signatures":
		e.scheme, e.decodes = roster.Sharing(ident.Ed25519{}), true
	case "link":
		e.addLink(args[0], args[1])
	case "wait":
		e.waitFor = time.Duration(args[0]) * time.Second
	case "start":
		e.powerOnAll()
	case "settle":
		e.settle()
	case "episode":
		e.radio.newsLoss = e.newsLoss
		if len(e.harmed) == 0 {
			e.victims = slices.DeleteFunc(e.sitesAt(args), func(s *site) bool { return s.gone || len(s.neighbours()) < e.tolerate })
		}
	case "sleep":
		e.sleep(time.Duration(args[0]) * time.Microsecond)
	case "check":
		e.checkInstant(args[0])
	case "calm":
		e.calm()
	case "heard":
		if e.isCalm() {
			e.checkCellsAreHeard()
		}
	case "squeeze":
		e.checkSqueezed(e.sites[args[0]], args[1])
	case "space":
		e.checkSpace()
	case "disaster":
		e.disaster(e.sitesAt(args))
	case "cut", "oneway", "split", "mend":
		e.radioFault(s.verb, args)
	default:
		if site := e.sites[args[0]]; !site.gone {
			e.takeAt(site, s.verb, append(args[1:len(args):len(args)], 0)[0])
		}
	}
}

func (e *episode) takeAt(s *site, verb string, n int) {
	switch verb {
	case "live":
		s.live = true
	case "retain":
		s.retain = time.Duration(n) * time.Second
	case "old":
		s.level, e.hadLevel1 = 1, true
	case "put":
		e.put(s, n)
	case "collect":
		e.checkLiveCollection(s)
	case "image":
		e.images[s] = append(e.images[s], s.disk.image())
	case "skew":
		s.skew = n
	case "delay":
		e.setDelay(s, time.Duration(n)*time.Millisecond)
	case "full":
		s.setFull(true)
	case "room":
		// Only a hub of level 2 can meet the very end of its disk, for the same reason as below.
		if s.level > 1 {
			s.disk.size = s.disk.bytes() + n
			s.diskChanged()
		}
	case "refuse":
		// A hub of level 1 takes an announcement that it could not save for a disk gone back in time.
		if s.level > 1 {
			s.disk.refusals = n
		}
	case "on", "off", "trip", "upgrade":
		e.powerFault(s, verb, n)
	case "retire":
		e.beginRetiring(s, e.sites[n])
	case "destroy", "blank", "restore", "flip":
		if slices.Contains(e.victims, s) && !s.leaving {
			e.diskFault(s, verb, n)
		}
	default:
		panic("no step is called " + verb)
	}
}

func (e *episode) powerFault(s *site, verb string, n int) {
	switch {
	case verb == "upgrade":
		e.upgrade(s)
	case s.hub() == nil || verb == "on":
		e.powerOn(s)
	case verb == "off":
		e.powerOff(s)
	default:
		// Before or after its next few writes.
		s.disk.trip = func([]kv.Op, bool) bool { n--; return n < 0 }
	}
}

func (w *world) upgrade(s *site) {
	if s.level == 1 {
		s.level = roster.Level
		w.powerOn(s)
	}
}

func (e *episode) radioFault(verb string, args []int) {
	switch verb {
	case "cut", "oneway":
		e.setLink(args[0], args[1], verb == "oneway", false)
	case "split":
		for _, k := range e.graph {
			if args[0]>>k[0]&1 != args[0]>>k[1]&1 {
				e.setLink(k[0], k[1], false, false)
			}
		}
	default:
		e.mendRadio()
	}
	e.radio.relink(e.radio.upTo(20 * time.Second))
}

func (e *episode) mendRadio() {
	for _, k := range e.graph {
		e.setLink(k[0], k[1], true, true)
	}
	for _, s := range e.sites {
		e.setDelay(s, 0)
	}
	e.radio.relink(0)
}

func (e *episode) diskFault(s *site, verb string, n int) {
	if !slices.Contains(e.harmed, s) {
		e.harmed = append(e.harmed, s)
	}
	e.harm(s)
	e.forfeitWeak()
	switch {
	case verb == "destroy" && e.canSpare(s):
		e.destroy(s)
	case verb == "destroy" || verb == "blank":
		e.powerOff(s)
		e.goBack(s, nil)
		e.powerOn(s)
	case verb == "restore" && len(e.images[s]) > 0:
		e.powerOff(s)
		e.goBack(s, slices.Clone(e.images[s][n%len(e.images[s])]))
		e.powerOn(s)
	default:
		for i := range 1 + n%4 {
			s.disk.flip(n/4*(2*i+1), n/7*(i+1), e.mendable)
		}
	}
	e.proveAll("once a disk is harmed")
}

// mendable leaves out the only copy of a reading, after whose loss a hub
// rightly never again says that all is well.
func (e *episode) mendable(r record) bool {
	if store.Kind(r.key[0]) != store.Segments {
		return true
	}
	seg, err := segment.Parse(r.value[:len(r.value)-4])
	if err != nil {
		return false
	}
	p := e.model.puts[e.model.numbers[store.SpanOf(seg)]]
	return p.protected && p.site.retain == 0
}

// canSpare reports whether the mesh stays connected without s, and as well linked.
func (e *episode) canSpare(s *site) bool {
	s.gone = true
	defer func() { s.gone = false }()
	rest := slices.DeleteFunc(e.present(), func(s *site) bool { return s.leaving })
	reached := rest[:1:1]
	for i := 0; i < len(reached); i++ {
		next := reached[i].neighbours()
		if len(next) < e.tolerate && slices.Contains(s.near, reached[i]) {
			return false
		}
		reached = append(reached, slices.DeleteFunc(next, func(s *site) bool { return slices.Contains(reached, s) })...)
	}
	// One that is cut off while it hands over would be a loss too.
	cutOff := slices.ContainsFunc(e.present(), func(s *site) bool { return s.leaving && len(s.neighbours()) == 0 })
	return len(reached) == len(rest) && len(rest) > e.tolerate && !cutOff
}

// beginRetiring has a hub retired amid the faults. Calm sees it through.
func (e *episode) beginRetiring(s, through *site) {
	p := through.port
	if !p.alive() || s.leaving || slices.Contains(e.victims, s) || !e.canSpare(s) ||
		slices.ContainsFunc(e.sites, func(s *site) bool { return s.level == 1 }) {
		return
	}
	// It is the owner's choice to leave a hub with fewer than r links that work.
	for _, other := range s.neighbours() {
		if len(slices.DeleteFunc(other.neighbours(), func(n *site) bool { return n == s || !n.hears(other) || !other.hears(n) })) < e.tolerate {
			return
		}
	}
	s.leaving = true
	p.start(func() { _, _ = p.Hub.Retire(p.ctx, p, ids([]*site{s}), false) })
}
