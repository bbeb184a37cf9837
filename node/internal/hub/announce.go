package hub

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/source"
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
	floor      uint64
	outdone    int // how often a later announcement in its name has turned up

	mu   sync.Mutex
	owed map[ident.ID]bool // true once that neighbour has said that all is refilled
}

func newAnnouncer(h *Hub) *announcer {
	a := &announcer{hub: h, neighbours: map[ident.ID]bool{}, owed: map[ident.ID]bool{}}
	if own := h.roster.View().Hubs[h.self]; own != nil {
		a.recall(own, own.Owed)
		a.floor = own.Floor
	}
	return a
}

func (a *announcer) recall(own *roster.Announcement, owed []ident.ID) {
	a.last = *own
	// The later announcement knows better which former neighbours still matter.
	maps.DeleteFunc(a.neighbours, func(_ ident.ID, met bool) bool { return !met })
	for _, id := range own.Neighbours() {
		if !a.neighbours[id] {
			a.neighbours[id] = false
		}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, id := range owed {
		a.owed[id] = false
	}
}

func (a *announcer) caughtUp(id ident.ID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if _, ok := a.owed[id]; ok {
		a.owed[id] = true
	}
}

// announced leaves out links that the announcement does not yet name: a
// collector must be able to tell where spare copies may be.
func (a *announcer) announced(up map[ident.ID]uint64) map[ident.ID]uint64 {
	maps.DeleteFunc(up, func(id ident.ID, _ uint64) bool {
		return a.spoken.IsZero() || !roster.Contains(a.last.Links, id) && !roster.Contains(a.last.Silent, id)
	})
	return up
}

func (a *announcer) update(up map[ident.ID]uint64, steady []ident.ID, full bool) {
	h := a.hub
	v := h.roster.View()
	a.checkTolerance(v, up)
	forgot := false
	if own := v.Hubs[h.self]; own != nil && (own.Number != a.last.Number || own.Epoch != a.last.Epoch) {
		forgot = true
		// Holders may have begun to drop parity at that floor, so it stands,
		// unless this run may already have put readings below it.
		if a.spoken.IsZero() {
			a.floor = max(a.floor, own.Floor)
		}
		a.recall(own, append(own.Neighbours(), own.Owed...))
		if a.outdone++; a.outdone == 1 {
			h.cfg.Log.Warn("this hub's disk has gone back in time; it is catching up with its neighbours")
		} else if a.outdone > 5 {
			h.notices.set("twin", "another hub is using this hub's identity: was its card copied?")
		}
	}
	// The first word waits for a neighbour's roster, which may know a later number.
	if a.spoken.IsZero() && len(up) == 0 {
		return
	}
	pause := h.tick / 2
	if a.outdone > 5 {
		pause = time.Minute
	}
	if !a.spoken.IsZero() && time.Since(a.spoken) < pause {
		return
	}
	next := a.draft(v, up, steady, full)
	// Only a later announcement shows that a hub that was taken for dead is back.
	if !forgot && v.Adopted(h.self) == nil && bytes.Equal(codec.Append(nil, &next), codec.Append(nil, &a.last)) {
		return
	}
	next.Number++
	if h.publish(&next) == nil {
		a.last, a.spoken = next, time.Now()
	}
}

func (a *announcer) draft(v *roster.View, up map[ident.ID]uint64, steady []ident.ID, full bool) roster.Announcement {
	h := a.hub
	state, m := h.source.State(), h.now.Load()
	next := roster.Announcement{
		Hub: h.self, Number: a.last.Number, Epoch: h.holder.Epoch(), Name: h.cfg.Name, Tolerate: h.cfg.Tolerate,
		Links: steady, Rate: h.cfg.Rate, Unit: stripe.MinUnit, Full: full,
		Floor: max(a.floor, h.memory.floor(h.cfg.Retain)), Gaps: a.gaps(state),
	}
	if h.cfg.Live {
		next.Unit = liveUnit
	}
	if next.Rate == 0 {
		next.Rate = h.memory.rate(state.Bytes)
	}
	if m != nil && m.Plan != nil && (state.Stuck || state.StreamBytes >= renewBytes || state.StreamBytes > 0 && a.planIsOld()) {
		next.Renew = m.Plan.Name
	}

	// A healed hub is no longer a neighbour once nothing here rests on it.
	healed := func(id ident.ID) bool {
		_, linked := up[id]
		return m != nil && !linked && !m.Reachable.Has(id) && v.Healed(id)
	}
	for id := range up {
		a.neighbours[id] = true
	}
	if state.Sound {
		maps.DeleteFunc(a.neighbours, func(id ident.ID, _ bool) bool { return healed(id) })
	}
	next.Silent = slices.DeleteFunc(ident.Sorted(a.neighbours), func(id ident.ID) bool { return roster.Contains(steady, id) })
	next.Silent = next.Silent[:min(len(next.Silent), roster.MaxLinks)]

	a.mu.Lock()
	defer a.mu.Unlock()
	maps.DeleteFunc(a.owed, func(id ident.ID, refilled bool) bool {
		return healed(id) && !state.Lacking || refilled && h.source.Recalls(id)
	})
	next.Owed = ident.Sorted(a.owed)
	next.Owed = next.Owed[:min(len(next.Owed), roster.MaxLinks)]
	return next
}

// planIsOld keeps plans short against --retain, since they expire whole.
func (a *announcer) planIsOld() bool {
	age := a.hub.memory.planAge()
	return age >= renewAge || a.hub.cfg.Retain > 0 && age >= a.hub.cfg.Retain/4
}

func (a *announcer) gaps(state source.State) []roster.Gap {
	gaps := state.Gaps
	for id := range a.hub.holder.Damaged() {
		gaps = append(gaps, roster.Gap{Plan: id.Plan, Hub: a.hub.self})
	}
	slices.SortFunc(gaps, roster.CompareGaps)
	gaps = slices.Compact(gaps)
	return gaps[:min(len(gaps), roster.MaxGaps)]
}

func (a *announcer) checkTolerance(v *roster.View, up map[ident.ID]uint64) {
	var others []string
	for _, id := range ident.Sorted(up) {
		if b := v.Hubs[id]; b != nil && b.Tolerate != a.hub.cfg.Tolerate {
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
