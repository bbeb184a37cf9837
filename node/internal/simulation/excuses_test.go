package simulation

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
)

// An excuse lets a check off where no design could have known better, if possible for one put only.
// Each is listed in docs/guarantees.md.
type excuse struct {
	name string
	cap  float64 // the most runs in a thousand that may use it
}

var (
	// A collection that calls itself complete may lack a put if there are more losses
	// than it was promised to survive, no disk in reach shows it, and one of these holds.
	unknownHub    = &excuse{"unknown hub", 30}
	unseenCut     = &excuse{"unseen cut", 100}
	unseenReturn  = &excuse{"unseen return", 4}
	unseenRestore = &excuse{"unseen restore", 3}
	// A mesh may go on saying that readings are missing for one of these.
	weakLinks = &excuse{"weak links", 4}
	noWitness = &excuse{"no witness", 6}
	// A mesh may store more than 1.3 times what its fresh twin does, if not what one with other ids does.
	luckyPlan = &excuse{"lucky plan", 2}

	excuses = []*excuse{unknownHub, unseenCut, unseenReturn, unseenRestore, weakLinks, noWitness, luckyPlan}
)

// excuse notes that one was used. The put is nil if it concerns none.
func (w *world) excuse(why *excuse, p *put) {
	if w.excused[why] == nil {
		w.excused[why] = map[*put]bool{}
	}
	w.excused[why][p] = true
	if w.trace != nil && p != nil {
		w.tracef("put %d at %s is excused: %s", p.number, p.site.name, why.name)
	}
}

// A scene is the disks that a collector can reach.
type scene struct {
	*inspector
	lost  crowd
	disks map[*site]image
}

// sceneWithout is of use until the next commit, unless it is kept.
func (in *inspector) sceneWithout(lost crowd) *scene {
	sc := &scene{inspector: in, disks: map[*site]image{}}
	for _, s := range in.sites {
		if s.gone || lost.has(s) {
			sc.lost |= crowdOf(s)
		} else {
			sc.disks[s] = s.disk.records
		}
	}
	return sc
}

func (sc *scene) kept() *scene {
	for s, records := range sc.disks {
		sc.disks[s] = slices.Clone(records)
	}
	return sc
}

func (sc *scene) knows(s *site) bool {
	for _, records := range sc.disks {
		if records.mentions(s.id) {
			return true
		}
	}
	return false
}

// hidesHolders reports whether some of a hub's neighbours are unknown, and no more than r of the known hubs are lost.
func (sc *scene) hidesHolders(s *site) bool {
	unknown := func(other *site) bool { return !sc.knows(other) }
	missed := slices.DeleteFunc(sc.sitesIn(sc.lost), unknown)
	return len(missed) <= sc.tolerate && slices.ContainsFunc(s.near, unknown)
}

// shows reports whether the disks have a put, a mark beyond it, or all that was pushed of it to them.
// A push that reached only some of them is no sign that it was ever protected.
func (sc *scene) shows(p put) bool {
	columns := map[*site]*column{}
	for s, records := range sc.disks {
		if columns[s] = readColumn(s.id, records); columns[s].hasWhole(p.label) {
			return true
		}
	}
	return slices.ContainsFunc(sc.layings[p.label], func(at laying) bool {
		some, all := false, true
		for holder, s := range at.sites {
			share, holds := at.Share(at.hub, holder)
			if !holds || columns[s] == nil {
				continue
			}
			t := columns[s].part(at.Name).tallies[at.Members[at.hub]]
			if t.mark > at.From {
				return true
			}
			some, all = some || t.received > at.From, all && share.Size(t.received) >= share.Size(at.To)
		}
		return some && all
	})
}

// lastHeard returns the latest announcement of a hub on the disks, and whether they say that it was healed after that.
func (sc *scene) lastHeard(s *site) (last roster.Announcement, healed bool) {
	var covered []uint64
	for _, records := range sc.disks {
		records.rosterRecords(func(kind byte, signer ident.ID, body fields) {
			var a roster.Announcement
			var c roster.Cover
			switch {
			case kind == 'a' && signer == s.id && codec.Decode(body, &a) == nil && a.Number > last.Number:
				last = a
			case kind == 'c' && signer != s.id && codec.Decode(body, &c) == nil && c.Hub == s.id && c.Whole:
				covered = append(covered, c.Number)
			}
		})
	}
	return last, slices.Contains(covered, last.Number)
}

// returnedUnseen reports whether the disks take a lost hub for healed, though it
// had spoken again before a put was protected.
func (sc *scene) returnedUnseen(s *site, p put) bool {
	last, healed := sc.lastHeard(s)
	for number, at := range sc.spoke[s.id] {
		if sc.lost.has(s) && healed && number > last.Number && at <= p.waitedAt {
			return true
		}
	}
	return false
}

// restoredUnseen reports whether a put was made on a disk that had gone back in time,
// of which no surviving one has heard.
func (sc *scene) restoredUnseen(p put, last roster.Announcement) bool {
	s := p.site
	wentBackBefore := slices.Contains(sc.harmed, s) && s.wentBack > 0 && s.wentBack <= p.at
	return wentBackBefore && sc.spoke[s.id][last.Number] <= s.wentBack
}

// forgotUnseen reports whether a hub's disk has gone back in time since a put, and none
// of the other sound disks had a later announcement of it. It then looks as if it had only been restarted.
func (sc *scene) forgotUnseen(s *site, p put) bool {
	witnesses := s.knewBetter &^ sc.lost &^ crowdOf(sc.harmed...)
	return slices.Contains(sc.harmed, s) && s.wentBack >= p.at && witnesses == 0
}

// goBack gives a hub an earlier disk.
func (in *inspector) goBack(s *site, records image) {
	s.disk, s.wentBack, s.knewBetter = &disk{records: records}, in.elapsed, 0
	own, _ := in.sceneWithout(^crowdOf(s)).lastHeard(s)
	for _, other := range in.present() {
		if heard, _ := in.sceneWithout(^crowdOf(other)).lastHeard(s); heard.Number > own.Number {
			s.knewBetter |= crowdOf(other)
		}
	}
}

// excuses reports whether the disks are just as they might be had a put never been made. That takes
// more losses than it was promised to survive.
func (sc *scene) excuses(p put) bool {
	why := sc.excuseFor(p)
	if why != nil {
		sc.excuse(why, sc.model.puts[p.number])
	}
	return why != nil
}

func (sc *scene) excuseFor(p put) *excuse {
	losses := crowdOf(sc.harmed...)
	for _, s := range sc.sitesIn(sc.lost) {
		if !s.gone {
			losses |= crowdOf(s)
		}
	}
	if losses.size() <= p.promise && !p.forfeit || sc.shows(p) {
		return nil
	}
	last, healed := sc.lastHeard(p.site)
	unnamedHolder := func(s *site) bool { return !slices.Contains(last.Neighbours(), s.id) && sc.returnedUnseen(s, p) }
	linkedSurvivor := func(s *site) bool { return slices.Contains(last.Links, s.id) && !sc.lost.has(s) }
	// It misleads the collector itself, or has misled an adopter.
	forgot := func(s *site) bool { return sc.forgotUnseen(s, p) && (healed || !sc.lost.has(s)) }
	if sc.trace != nil {
		named := func(s *site) bool { return !slices.Contains(last.Links, s.id) }
		sc.tracef("no disk shows put %d; announcement %d of %s has the links %v", p.number, last.Number, p.site.name,
			names(slices.DeleteFunc(slices.Clone(p.site.near), named)))
	}
	switch {
	case !sc.knows(p.site), last.Number == 0 && sc.hidesHolders(p.site):
		return unknownHub
	case !p.protected && (len(last.Links) == 0 || slices.ContainsFunc(p.site.near, linkedSurvivor)):
		return unseenCut
	case sc.returnedUnseen(p.site, p), slices.ContainsFunc(p.site.near, unnamedHolder):
		return unseenReturn
	case forgot(p.site), slices.ContainsFunc(p.site.near, forgot), sc.restoredUnseen(p, last):
		return unseenRestore
	}
	return nil
}

// excuseUnsettled reports whether the mesh may rightly go on saying that readings are missing. That is so
// if a put was taken with fewer links than there have been losses, and the disks cannot rebuild it.
func (e *episode) excuseUnsettled() (excused bool) {
	for _, p := range e.model.puts {
		if p.forfeit && !e.canRebuild(p, 0) {
			e.excuse(weakLinks, p)
			excused = true
		}
	}
	if !excused && slices.ContainsFunc(e.harmed, e.sceneWithout(0).hadOnlyHarmedHolders) {
		e.excuse(noWitness, nil)
		return true
	}
	return excused
}

// hadOnlyHarmedHolders reports whether the disks say that a hub, being short of links,
// may have had readings protected that only harmed hubs would know of.
func (sc *scene) hadOnlyHarmedHolders(s *site) bool {
	for _, c := range sc.codes {
		hub, writes := c.Writer(s.id)
		if !writes || c.Tolerates(hub) >= sc.tolerate || sc.keeperOf(c, 0, sc.lost) == 0 {
			continue
		}
		sound := func(eq equation) bool { return !slices.Contains(sc.harmed, c.sites[eq.holder]) }
		for _, equations := range c.equations[hub] {
			if !slices.ContainsFunc(equations, sound) {
				return true
			}
		}
	}
	last, _ := sc.lastHeard(s)
	witness := func(other *site) bool {
		return slices.Contains(last.Links, other.id) && !slices.Contains(sc.harmed, other) && !other.leaving
	}
	return len(last.Links) > 0 && len(sc.harmed) > 1 && !slices.ContainsFunc(s.near, witness)
}

// An excuseCount sums up a sweep.
type excuseCount struct {
	all        int
	runs, puts map[*excuse]int
}

func (c *excuseCount) add(w *world) {
	if c.all++; c.all == 1 {
		c.runs, c.puts = map[*excuse]int{}, map[*excuse]int{}
	}
	for why, puts := range w.excused {
		c.runs[why]++
		for p := range puts {
			if p != nil {
				c.puts[why]++
			}
		}
	}
}

// allowed leaves a short sweep room for chance.
func (e *excuse) allowed(runs int) int {
	expected := e.cap * float64(runs) / 1000
	return int(expected + 3*math.Sqrt(expected) + 2)
}

func (c *excuseCount) report(t *testing.T) {
	var lines strings.Builder
	for _, why := range excuses {
		fmt.Fprintf(&lines, "\n%8d runs of at most %d, %d puts  %s", c.runs[why], why.allowed(c.all), c.puts[why], why.name)
		if c.runs[why] > why.allowed(c.all) {
			t.Errorf("%d of %d runs needed the excuse %q, and its cap is %d", c.runs[why], c.all, why.name, why.allowed(c.all))
		}
	}
	t.Logf("Excuses:%s", lines.String())
}
