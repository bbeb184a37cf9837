package hub

import (
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"strings"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/holder"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/source"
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
	*basics
	source    *source.Source
	holder    *holder.Holder
	naming    *naming
	links     *links
	proposer  *proposer
	adoptions *adoptions
	claims    *claims
	audit     *audit

	neighbours map[ident.ID]bool // true of those met in this run
	owed       map[ident.ID]bool // true once that neighbour has said that all is refilled
	saved      uint64            // the number of the last that is on the disk
	outdone    int               // how often a later announcement in its name has turned up

	// What it has released stands, since others may have deleted on that word.
	floor, since uint64
	moved        span.Ranges
}

func (a *announcer) recall(own *roster.Announcement, owed []ident.ID) {
	a.said, a.since = *own, max(a.since, own.Since)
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
		a.hurry()
	}
}

func (a *announcer) update() {
	v := a.now.View
	a.checkTolerance(v)
	forgot := false
	if own := v.Hubs[a.self]; own != nil && (own.Number != a.said.Number || own.Epoch != a.said.Epoch) {
		forgot = true
		if a.spoken.IsZero() {
			a.proposer.cell = own.Cell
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
				a.cfg.Log.Warn("this hub's disk has gone back in time; it is catching up with its neighbours")
			} else if a.outdone > 5 {
				a.notices.set("twin", "another hub is using this hub's identity: was its card copied?")
			}
		}
	}
	// The first word waits for a neighbour's roster, which may know a later number.
	if a.spoken.IsZero() && !slices.ContainsFunc(a.links.up, func(k *link) bool { return k.met }) {
		return
	}
	// An adoption is of one announcement, so a hub that is handing over makes no
	// other, unless it was adopted in its absence.
	if a.said.Leaving && (!v.Healed(a.self) || v.HandedOver(a.self)) {
		a.spoken = a.out.Now
		return
	}
	next := a.draft()
	// Only a later announcement shows that a hub that was taken for dead is back.
	if !forgot && v.Adopted(a.self) == nil && next.Equal(&a.said) {
		return
	}
	pause := a.tick
	if a.outdone > 5 {
		pause = time.Minute
	}
	next.Number++
	if next.Unsaved <= a.said.Unsaved && !a.out.Elapsed(a.spoken, pause) {
		return
	}
	if err := a.publish(&next); err == nil {
		if len(next.Gaps) > len(a.said.Gaps) {
			a.cfg.Log.Debug("announcing a gap")
		}
		a.cfg.Log.Debug("announcing", "what", &next)
		a.naming.announce(&a.said, &next)
		a.said, a.spoken = next, a.out.Now
		a.floor, a.since, a.moved = next.Floor, next.Since, next.Moved
	}
}

// cover signs the ends of the streams that are no longer needed, or else voids covers that are not.
func (a *announcer) cover() {
	// A cover that is signed while others are being voided would be void too.
	if a.since > a.said.Since {
		return
	}
	switch ends, durable := a.source.Coverable(); {
	case len(ends) == 0:
		a.reclaim()
	case !durable:
		a.source.Persist()
	default:
		_ = a.publish(&roster.Cover{Hub: a.self, Number: a.since, Ends: ends}) // the next step tries again
		a.cfg.Log.Debug("covering streams", "streams", len(ends))
	}
}

// reclaim voids the hub's covers if it should, but for the ends that it signs anew.
func (a *announcer) reclaim() {
	ends, ok := a.source.Reclaimable()
	if !ok {
		return
	}
	if len(ends) > 0 {
		if err := a.publish(&roster.Cover{Hub: a.self, Number: a.said.Number + 1, Ends: ends}); err != nil {
			return
		}
	}
	a.since = a.said.Number + 1
	a.hurry()
	a.cfg.Log.Debug("relying on covered streams again")
}

// releasable returns what may be released now. What rests on marks waits until those are durable.
func (a *announcer) releasable() source.Release {
	release := a.source.Releasable()
	isNews := release.Floor > a.floor || len(release.Moved) > 0
	if isNews && release.OnMarks && !a.source.IsDurable() {
		a.source.Persist()
		return source.Release{}
	}
	return release
}

func (a *announcer) draft() roster.Announcement {
	m := &a.now
	release := a.releasable()
	next := roster.Announcement{
		Hub: a.self, Number: a.said.Number, Epoch: a.holder.Epoch(), Name: a.cfg.Name, Tolerate: a.cfg.Tolerate,
		Rate: a.cfg.Rate, Unit: stripe.MinUnit, Full: m.full != nil, Floor: max(a.floor, release.Floor), Gaps: a.gaps(),
	}
	if a.cfg.Level > 1 {
		next.Terms = roster.Terms{
			Level: a.cfg.Level, Retain: a.memory.Retain, Cell: a.proposer.cell, Since: a.since,
			Moved: a.fewer(a.moved.Union(release.Moved), next.Floor), Drain: a.audit.drain,
			Leaving: m.View.Retired(a.self), Keeps: a.claims.keeps, Vouches: a.claims.vouches(),
		}
		next.Load, next.Cramped = a.load(), len(a.adoptions.needs) > 0
		if a.memory.Retain > 0 {
			next.Ages = m.Ages(a.source.Births())
		}
		if a.store.Refusal() != nil {
			next.Unsaved = a.saved + 1
		}
	}
	if a.cfg.Live {
		next.Unit = liveUnit
	}
	if next.Rate == 0 {
		next.Rate = a.memory.rate(m.state.Bytes)
	}
	// Each change costs the whole cell an announcement, so one hub's asking will
	// do, and a request for an earlier plan can stay.
	if p := m.Plan; p == nil || a.said.Renew != p.Name {
		next.Renew = a.said.Renew
	}
	if a.asksForPlan() {
		next.Renew = m.Plan.Name
	}
	a.nameNeighbours(&next)
	return next
}

// load holds still while any hub may have to be adopted, or the choice of an adopter would shift as that one fills up.
func (a *announcer) load() int {
	m := &a.now
	unhealed := func(x policy.Absence) bool { return !m.View.Healed(x.Hub) }
	if len(a.adoptions.all) > 0 || slices.ContainsFunc(m.Absent, unhealed) {
		return a.said.Load
	}
	return bits.Len64((m.state.Bytes + m.state.AdoptedBytes) >> 14)
}

// longestStream keeps a plan a small part of the disk, so that there is room to move it.
func (a *announcer) longestStream() uint64 {
	return min(max(a.now.spare/16+uint64(a.store.Size())/16, 1<<20), renewBytes)
}

// asksForPlan reports whether this hub needs a new plan, and is the one to say so.
func (a *announcer) asksForPlan() bool {
	m, p := &a.now, a.now.Plan
	if p == nil {
		return false
	}
	worn := m.state.Stuck || m.state.StreamBytes >= a.longestStream() || m.state.StreamBytes > 0 && a.planIsOld()
	if !worn || a.said.Renew == p.Name {
		return worn
	}
	asks := func(id ident.ID) bool {
		b := m.View.Hubs[id]
		return b != nil && b.Renew == p.Name && len(m.View.PlanLinks(id)) > 0
	}
	drained := m.View.AllCan(roster.Move) && m.View.Draining(p, m.Horizon.Cell)
	return !drained && !slices.ContainsFunc(m.Horizon.Cell, asks)
}

// fewer keeps the moved generations few, by leaving out those below the floor
// and filling in gaps that have no plan of this hub.
func (a *announcer) fewer(moved span.Ranges, floor uint64) span.Ranges {
	moved = moved.Minus(span.Of(0, floor))
	// Only once it has had time to hear of every plan that its disk may have forgotten.
	if len(moved) <= 16 || len(a.owed) > 0 || !a.now.state.Sound || a.out.Now.Sub(a.proposer.started) < a.timeouts.Late {
		return moved
	}
	for i := 1; i < len(moved); i++ {
		gap := span.Of(moved[i-1].To, moved[i].From)
		if !slices.ContainsFunc(a.now.View.PlansOf(a.self), func(p *roster.Plan) bool { return gap.Has(p.Generation) }) {
			moved, i = moved.Union(gap), i-1
		}
	}
	return moved
}

// mayUnname reports whether a hub is no longer a neighbour, once nothing here rests on it.
func (a *announcer) mayUnname(id ident.ID) bool {
	if a.now.Presence(id) == policy.Here {
		return false
	}
	k := a.links.find(id)
	_, owed := a.owed[id]
	return a.now.MayUnname(policy.Neighbour{
		ID: id, Linked: k != nil, Met: k != nil && k.met, Old: k != nil && !k.can(roster.Retire),
		Recalled: a.source.Recalls(id), Owed: owed, TooManyOwed: len(a.owed) >= a.cfg.Tolerate, Needed: a.now.state.Short,
	})
}

// isSureOfItself reports whether a neighbour's word that all is refilled can be taken. If its own disk
// has gone back in time too, it may have forgotten readings that only this hub and an absent one held.
func (a *announcer) isSureOfItself(id ident.ID) bool {
	b := a.now.View.Hubs[id]
	absent := func(other ident.ID) bool { return !a.now.Reachable.Has(other) }
	return b != nil && b.Epoch == a.source.EpochOf(id) && !slices.ContainsFunc(b.Owed, absent)
}

func (a *announcer) nameNeighbours(next *roster.Announcement) {
	m := &a.now
	for _, k := range a.links.up {
		if a.links.accepts(m.View, k) {
			a.neighbours[k.id] = true
		}
	}
	if m.state.Sound {
		maps.DeleteFunc(a.neighbours, func(id ident.ID, _ bool) bool { return a.mayUnname(id) })
	}
	next.Links = make([]ident.ID, 0, len(a.links.up))
	for _, id := range ident.Sorted(a.neighbours) {
		if k := a.links.find(id); k != nil && k.steady {
			next.Links = append(next.Links, id)
		} else if len(next.Silent) < roster.MaxLinks {
			next.Silent = append(next.Silent, id)
		}
	}
	for _, id := range ident.Sorted(a.owed) {
		givenUp, caughtUp := a.mayUnname(id) && !m.state.Lacking, a.owed[id] && a.source.Recalls(id) && a.isSureOfItself(id)
		if givenUp || caughtUp {
			delete(a.owed, id)
		}
	}
	next.Owed = ident.Sorted(a.owed)
	next.Owed = next.Owed[:min(len(next.Owed), roster.MaxLinks)]
}

func (a *announcer) gaps() []roster.Gap {
	gaps := slices.Clone(a.now.state.Gaps)
	for _, fault := range a.holder.Faults() {
		gaps = append(gaps, roster.Gap{Plan: fault.Plan, Hub: a.self})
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
	m := &a.now
	if len(a.owed)+len(a.said.Gaps) == 0 {
		return nil
	}
	for _, p := range m.View.Plans {
		me, member := p.Index(a.self)
		gap := roster.Gap{Plan: p.Name, Hub: a.self}
		if member && slices.ContainsFunc(p.Writers(), func(id ident.ID) bool {
			_, owed := a.owed[id]
			source, _ := p.Index(id)
			_, holds := p.Share(source, me)
			lost := !m.Reachable.Has(id) || m.IsGone(id)
			return holds && lost && (owed || slices.Contains(a.said.Gaps, gap)) &&
				m.View.Covered(id, roster.Anyone)[p.Name] != roster.End{Plan: p.Name, Final: true}
		}) {
			gaps = append(gaps, gap)
		}
	}
	return gaps
}

func (a *announcer) checkTolerance(v *roster.View) {
	var others []string
	for _, k := range a.links.up {
		if b := v.Hubs[k.id]; b != nil && b.Tolerate != a.cfg.Tolerate {
			others = append(others, fmt.Sprintf("%s has %d", b.Name, b.Tolerate))
		}
	}
	line := ""
	if len(others) > 0 {
		line = fmt.Sprintf("hubs disagree on --tolerate: this one has %d, %s; they share no plan until they agree",
			a.cfg.Tolerate, strings.Join(others, ", "))
	}
	a.notices.set("tolerate", line)
}
