package hub

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/stripe"
)

const (
	// liveUnit lets most of a live input's segments go to r holders only.
	liveUnit = 4 << 10
	// A plan is renewed when a stream under it is this old or large.
	renewAge   = 30 * 24 * time.Hour
	renewBytes = 256 << 20
)

// announcer keeps the hub's announcement true.
type announcer struct {
	hub *Hub
	// last is what this hub's disk knows it to have said.
	last       roster.Announcement
	spoken     time.Time         // zero until it has, in this run
	neighbours map[ident.ID]bool // true of those met in this run
	owed       map[ident.ID]bool // true once that neighbour has said that all is refilled
	saved      uint64            // the number of the last that is on the disk
	outdone    int               // how often a later announcement in its name has turned up

	// What it has released stands, since others may have deleted on that word.
	floor, since uint64
	moved        span.Ranges
}

func newAnnouncer(h *Hub) *announcer {
	a := &announcer{hub: h, neighbours: map[ident.ID]bool{}, owed: map[ident.ID]bool{}}
	if own := h.roster.View().Hubs[h.self]; own != nil {
		a.recall(own, own.Owed)
		a.saved = own.Number
	}
	return a
}

func (a *announcer) recall(own *roster.Announcement, owed []ident.ID) {
	a.last, a.since = *own, max(a.since, own.Since)
	// Unless this run may already have put readings under those plans.
	if a.spoken.IsZero() {
		a.floor, a.moved = max(a.floor, own.Floor), a.moved.Union(own.Moved)
	}
	// The later announcement knows better which former neighbours still matter.
	maps.DeleteFunc(a.neighbours, func(_ ident.ID, met bool) bool { return !met })
	for _, id := range own.Neighbours() {
		if !a.neighbours[id] {
			a.neighbours[id] = false
		}
	}
	for _, id := range owed {
		a.owed[id] = false
	}
}

func (a *announcer) caughtUp(id ident.ID) {
	if _, ok := a.owed[id]; ok {
		a.owed[id] = true
		a.hub.hurry()
	}
}

func (a *announcer) named() []ident.ID { return a.last.Neighbours() }

func (a *announcer) names(id ident.ID) bool {
	return roster.Contains(a.last.Links, id) || roster.Contains(a.last.Silent, id)
}

func (a *announcer) update() {
	h, v := a.hub, a.hub.now.View
	a.checkTolerance(v)
	forgot := false
	if own := v.Hubs[h.self]; own != nil && (own.Number != a.last.Number || own.Epoch != a.last.Epoch) {
		forgot = true
		if a.spoken.IsZero() {
			h.proposer.cell = own.Cell
		}
		a.outdone++
		if own.Unsaved != 0 && own.Unsaved <= a.saved+1 {
			a.recall(own, own.Owed)
		} else {
			if a.spoken.IsZero() {
				clear(a.owed) // those that still matter are named there
			}
			a.recall(own, append(own.Neighbours(), own.Owed...))
			if a.outdone == 1 {
				h.cfg.Log.Warn("this hub's disk has gone back in time; it is catching up with its neighbours")
			} else if a.outdone > 5 {
				h.notices.set("twin", "another hub is using this hub's identity: was its card copied?")
			}
		}
	}
	// The first word waits for a neighbour's roster, which may know a later number.
	if a.spoken.IsZero() && !slices.ContainsFunc(h.links.up, func(k *link) bool { return k.met }) {
		return
	}
	// An adoption is of one announcement, so a hub that is handing over makes no
	// other, unless it was adopted in its absence.
	if a.last.Leaving && (!v.Healed(h.self) || v.HandedOver(h.self)) {
		a.spoken = h.out.Now
		return
	}
	next := a.draft()
	// Only a later announcement shows that a hub that was taken for dead is back.
	if !forgot && v.Adopted(h.self) == nil && next.Equal(&a.last) {
		return
	}
	pause := h.tick
	if a.outdone > 5 {
		pause = time.Minute
	}
	next.Number++
	if next.Unsaved <= a.last.Unsaved && !h.out.Elapsed(a.spoken, pause) {
		return
	}
	if h.publish(&next) {
		if len(next.Gaps) > len(a.last.Gaps) {
			h.cfg.Log.Debug("announcing a gap")
		}
		h.cfg.Log.Debug("announcing", "what", &next)
		h.naming.announce(&a.last, &next)
		a.last, a.spoken = next, h.out.Now
		a.floor, a.since, a.moved = next.Floor, next.Since, next.Moved
	}
}

// reclaim voids the hub's covers, but for the ends that it signs anew.
func (a *announcer) reclaim(ends []roster.End) {
	if a.since > a.last.Since || len(ends) > 0 && !a.hub.publish(&roster.Cover{Hub: a.hub.self, Number: a.last.Number + 1, Ends: ends}) {
		return
	}
	a.since = a.last.Number + 1
	a.hub.hurry()
	a.hub.cfg.Log.Debug("relying on covered streams again")
}

func (a *announcer) draft() roster.Announcement {
	h, m := a.hub, &a.hub.now
	release := h.source.Releasable(a.floor)
	next := roster.Announcement{
		Hub: h.self, Number: a.last.Number, Epoch: h.holder.Epoch(), Name: h.cfg.Name, Tolerate: h.cfg.Tolerate,
		Rate: h.cfg.Rate, Unit: stripe.MinUnit, Full: m.full != nil, Floor: max(a.floor, release.Floor), Gaps: a.gaps(),
	}
	if h.cfg.Level > 1 {
		next.Terms = roster.Terms{
			Level: h.cfg.Level, Retain: h.memory.Retain, Cell: h.proposer.cell, Since: a.since,
			Moved: a.compact(a.moved.Union(release.Moved), next.Floor), Drain: h.upkeep.audit.drain,
			Leaving: m.View.Retired(h.self), Keeps: h.upkeep.keeps, Vouches: h.upkeep.vouches(),
		}
		if h.store.Refusal() != nil {
			next.Unsaved = a.saved + 1
		}
	}
	if h.cfg.Live {
		next.Unit = liveUnit
	}
	if next.Rate == 0 {
		next.Rate = h.memory.rate(m.state.Bytes)
	}
	// Each change costs the whole cell an announcement, so one hub's asking will
	// do, and a request for an earlier plan can stay.
	if p := m.Plan; p == nil || a.last.Renew != p.Name {
		next.Renew = a.last.Renew
	}
	if p := m.Plan; p != nil && (m.state.Stuck || m.state.StreamBytes >= renewBytes || m.state.StreamBytes > 0 && a.planIsOld()) {
		if a.last.Renew == p.Name || (len(m.View.Holdouts) > 0 || !m.View.Draining(p, m.Cell)) && !slices.ContainsFunc(m.Cell, func(id ident.ID) bool {
			return m.View.Hubs[id] != nil && m.View.Hubs[id].Renew == p.Name && len(m.View.PlanLinks(id)) > 0
		}) {
			next.Renew = p.Name
		}
	}
	a.nameNeighbours(&next)
	return next
}

// compact keeps the moved generations few, by leaving out those below the floor
// and filling in gaps that have no plan of this hub.
func (a *announcer) compact(moved span.Ranges, floor uint64) span.Ranges {
	moved = moved.Minus(span.Of(0, floor))
	// Only once it has had time to hear of every plan that its disk may have forgotten.
	h := a.hub
	if len(moved) <= 16 || len(a.owed) > 0 || !h.now.state.Sound || !h.out.Elapsed(h.proposer.started, h.cfg.RepairAfter) {
		return moved
	}
	for i := 1; i < len(moved); i++ {
		gap := span.Of(moved[i-1].To, moved[i].From)
		if !slices.ContainsFunc(a.hub.now.View.PlansOf(a.hub.self), func(p *roster.Plan) bool { return gap.Has(p.Generation) }) {
			moved, i = moved.Union(gap), i-1
		}
	}
	return moved
}

// isGone reports whether a hub is no longer a neighbour, once nothing here rests on it.
func (a *announcer) isGone(id ident.ID) bool {
	h, m := a.hub, &a.hub.now
	k := h.links.find(id)
	_, owed := a.owed[id]
	// So many that it has not caught up with may have had the only copies of what its disk forgot.
	inDoubt := owed && len(a.owed) >= h.cfg.Tolerate && !m.View.MayWriteOff(id)
	switch {
	case !m.View.Gone(id, m.Reachable) && !h.upkeep.isBeyond(id):
		return false
	case !m.View.Retired(id):
		return (k == nil || !k.met) && !inDoubt
	case owed:
		return h.source.Recalls(id) || !inDoubt && h.memory.goneFor(id, h.cfg.RepairAfter)
	}
	// A retired hub that still runs makes up for the links that this one is short of, and
	// may hold what this one's disk has forgotten.
	return k == nil || !m.state.Short && (k.level == 1 || h.source.Recalls(id))
}

func (a *announcer) nameNeighbours(next *roster.Announcement) {
	h, m := a.hub, &a.hub.now
	for _, k := range h.links.up {
		if h.links.accepts(k) {
			a.neighbours[k.id] = true
		}
	}
	if m.state.Sound {
		maps.DeleteFunc(a.neighbours, func(id ident.ID, _ bool) bool { return a.isGone(id) })
	}
	next.Links = make([]ident.ID, 0, len(h.links.up))
	for _, id := range ident.Sorted(a.neighbours) {
		if k := h.links.find(id); k != nil && k.steady {
			next.Links = append(next.Links, id)
		} else if len(next.Silent) < roster.MaxLinks {
			next.Silent = append(next.Silent, id)
		}
	}
	for _, id := range ident.Sorted(a.owed) {
		if a.isGone(id) && !m.state.Lacking || a.owed[id] && h.source.Recalls(id) {
			delete(a.owed, id)
		}
	}
	next.Owed = ident.Sorted(a.owed)
	next.Owed = next.Owed[:min(len(next.Owed), roster.MaxLinks)]
}

// planIsOld keeps plans short against --retain, since they expire whole. One
// that old readings were moved into ends soon, or they would have to wait for
// new ones to expire.
func (a *announcer) planIsOld() bool {
	h, limit := a.hub, renewAge
	if h.memory.Retain > 0 {
		limit = min(limit, h.memory.Retain/4)
		if h.now.state.Mixed && !h.now.state.Healing {
			limit /= 4
		}
	}
	// The lowest hub asks first.
	if p := h.now.Plan; p != nil && p.Writers()[0] != h.self {
		limit += 2 * h.tick
	}
	return h.memory.followedFor(limit)
}

func (a *announcer) gaps() []roster.Gap {
	gaps := slices.Clone(a.hub.now.state.Gaps)
	for _, fault := range a.hub.holder.Faults() {
		gaps = append(gaps, roster.Gap{Plan: fault.Plan, Hub: a.hub.self})
	}
	gaps = append(gaps, a.unrefilled()...)
	slices.SortFunc(gaps, roster.CompareGaps)
	gaps = slices.Compact(gaps)
	return gaps[:min(len(gaps), roster.MaxGaps)]
}

// unrefilled are the gaps that a lost source cannot announce: this hub's disk went back
// in time, and it may lack parity of that source which those who share it count on.
// They last as long as the plan, or the loss.
func (a *announcer) unrefilled() (gaps []roster.Gap) {
	h, m := a.hub, &a.hub.now
	if len(a.owed)+len(a.last.Gaps) == 0 {
		return nil
	}
	for _, p := range m.View.Plans {
		me, member := p.Index(h.self)
		gap := roster.Gap{Plan: p.Name, Hub: h.self}
		if member && slices.ContainsFunc(p.Writers(), func(id ident.ID) bool {
			_, owed := a.owed[id]
			source, _ := p.Index(id)
			_, holds := p.Share(source, me)
			lost := !m.Reachable.Has(id) || m.View.Gone(id, m.Reachable)
			return holds && lost && (owed || slices.Contains(a.last.Gaps, gap)) &&
				m.View.Covered(id, roster.Anyone)[p.Name] != roster.End{Plan: p.Name, Final: true}
		}) {
			gaps = append(gaps, gap)
		}
	}
	return gaps
}

func (a *announcer) checkTolerance(v *roster.View) {
	var others []string
	for _, k := range a.hub.links.up {
		if b := v.Hubs[k.id]; b != nil && b.Tolerate != a.hub.cfg.Tolerate {
			others = append(others, fmt.Sprintf("%s has %d", b.Name, b.Tolerate))
		}
	}
	line := ""
	if len(others) > 0 {
		line = fmt.Sprintf("hubs disagree on --tolerate: this one has %d, %s; they share no plan until they agree",
			a.hub.cfg.Tolerate, strings.Join(others, ", "))
	}
	a.hub.notices.set("tolerate", line)
}
