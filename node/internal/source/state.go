package source

import (
	"fmt"
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
)

// State is how the hub's own and adopted readings stand.
type State struct {
	Readings, Unprotected, Adopted uint64
	// Expired are its own readings that are past --retain, and not yet deleted.
	Expired             uint64
	Bytes, AdoptedBytes uint64 // of segments
	StreamBytes         uint64 // of the open stream
	// Mixed says that old readings have been put again in the open stream.
	Mixed bool
	// Margin is how many further losses all that is protected would survive.
	Margin int
	// Stuck says that the current plan is of no more use to this hub.
	Stuck bool
	// Healing says that segments wait to be put again, or holders to be heard.
	Healing bool
	// Lacking says that segments wait to be rebuilt.
	Lacking bool
	// Sound says that all is as well protected as the hub's links allow.
	Sound bool
	// Short says that its links will allow more once a neighbour is back, or has room.
	Short    bool
	Gaps     []roster.Gap
	Problems []string
}

// State sums the source up.
func (s *Source) State() State {
	out := State{Margin: s.Margin(), Gaps: s.gaps(), Short: s.short()}
	for series, r := range s.have {
		wanted := r.Minus(s.outlived[series]).Size()
		if series.Hub == s.self {
			out.Readings, out.Expired, out.Bytes = out.Readings+wanted, out.Expired+r.Size()-wanted, out.Bytes+s.bytes[series]
		} else {
			out.Adopted, out.AdoptedBytes = out.Adopted+wanted, out.AdoptedBytes+s.bytes[series]
		}
		out.Unprotected += s.fresh[series].Minus(s.spared[series]).Size()
	}
	if p := s.around.Plan; p != nil {
		st := s.stream(p.Name)
		out.StreamBytes, out.Mixed, out.Stuck = st.Length, st.mixed, st.Closed || s.lastingMargin(st) < st.tolerates
		if st.refused != nil {
			out.Problems = append(out.Problems, st.refused.Error())
		}
	}
	lacking := s.lacking()
	if len(lacking) > 0 {
		out.Problems = append(out.Problems, fmt.Sprintf("%d of this hub's streams are damaged or forgotten in part, and wait to be rebuilt from their holders", len(lacking)))
	}
	if len(s.damaged) > 0 {
		out.Problems = append(out.Problems, fmt.Sprintf("%d readings are damaged on this hub's disk, and not yet mended", s.damaged.Size()))
	}
	out.Lacking = len(lacking) > 0 || !s.damaged.Within(s.fresh)
	if problem := s.roomProblem(); problem != "" {
		out.Problems = append(out.Problems, problem)
	}
	out.Healing = s.hasOldToPut() || !s.catalogued() || slices.ContainsFunc(s.streams, s.needsCover)
	out.Sound = s.usable && !out.Healing && !out.Lacking && out.Margin >= s.open.tolerates
	for _, p := range s.peers {
		if !s.around.Reachable.Has(p.id) {
			continue
		}
		if p.failures > 2 {
			out.Problems = append(out.Problems, fmt.Sprintf("%s does not take this hub's data: %v", s.around.View.Label(p.id), p.trouble))
		}
		out.Healing = out.Healing || !p.known || s.hasForgotten(p)
	}
	return out
}

func (s *Source) hasOldToPut() bool { return s.backlog > 0 || !s.again.Within(s.damaged) }

// hasForgotten reports whether a peer has readings that this hub is to fetch.
func (s *Source) hasForgotten(p *peer) bool {
	return len(p.offered) > 0 || !p.spares.Within(s.have, s.outlived)
}

// Waiting says what the source waits for, given its state. It is empty once there is
// nothing to push, fold, rebuild, put again or cover.
func (s *Source) Waiting(state State) (lines []string) {
	add := func(waits bool, line string) {
		if waits {
			lines = append(lines, line)
		}
	}
	add(!s.usable, "a plan whose holders are all in reach")
	add(!s.fresh.Within(s.damaged), "new readings to reach their holders")
	add(s.hasOldToPut(), "older readings to be protected under the present plan")
	add(!s.catalogued(), "its streams to be read through after the start")
	add(slices.ContainsFunc(s.streams, s.needsCover), "its word that readings have moved to be saved")
	add(state.Lacking, "damaged or forgotten readings to be rebuilt")
	for _, p := range s.peers {
		switch name := s.around.View.Label(p.id); {
		case !s.around.Reachable.Has(p.id):
		case !p.known || !p.calling.IsZero():
			lines = append(lines, name+" to answer")
		case s.hasForgotten(p):
			lines = append(lines, name+" to send readings back")
		case s.awaitsMark(p):
			lines = append(lines, name+" to fold its copies into parity")
		}
	}
	return lines
}

// awaitsMark is false with a live input, where holders always lag by a push.
func (s *Source) awaitsMark(p *peer) bool {
	if s.open == nil || s.MarkDelay > stall {
		return false
	}
	share, holds := s.open.share(p)
	return holds && unfolded(share, p.tallies[s.open.Plan], s.open.Mark)
}

// Margin is that of State.
func (s *Source) Margin() int {
	margin, counted := s.spareMargin(), len(s.spared) > 0
	for _, st := range s.streams {
		if st.Phase < policy.Released && (st.Mark > st.Cover.Offset || st.wanting && !st.isMadeUpFor()) {
			margin, counted = min(margin, s.streamMargin(st)), true
		}
	}
	switch {
	case s.hasBare():
		return 0
	case counted:
		return max(margin, 0)
	case s.usable:
		// With nothing protected yet, say what the next reading would get.
		return s.open.tolerates
	}
	return min(s.Tolerate, len(s.around.Links))
}

// streamMargin counts this hub's own gaps before they are announced.
func (s *Source) streamMargin(st *stream) int { return s.marginWithout(st, s.lackers(st)) }

// marginWithout is a stream's margin at this moment, if some members lack their part.
func (s *Source) marginWithout(st *stream, lacking []ident.ID) int {
	return s.margins.Of(st.plan, st.me, func(id ident.ID) bool {
		return s.around.PartIsOut(st.plan, id) || slices.Contains(lacking, id)
	})
}

// lackers lists the hubs, this one included, that lack some of a stream.
func (s *Source) lackers(st *stream) (ids []ident.ID) {
	if st.wanting || st.broken {
		ids = append(ids, s.self)
	}
	for _, h := range st.holders {
		if st.diverged[h.peer] || s.behind(st, h.peer) {
			ids = append(ids, h.id)
		}
	}
	return ids
}

// gaps are announced, since those who share parity with this hub depend on
// its bytes and on its holders' too.
func (s *Source) gaps() (gaps []roster.Gap) {
	for _, st := range s.streams {
		if st.Phase < policy.Ending && (st.Mark > 0 || st.wanting) {
			for _, id := range s.lackers(st) {
				gaps = append(gaps, roster.Gap{Plan: st.Plan, Hub: id})
			}
		}
	}
	return gaps
}

// Recalls reports whether this hub has back all that a peer held for it.
func (s *Source) Recalls(id ident.ID) bool {
	i, found := s.findPeer(id)
	return found && s.peers[i].known && s.peers[i].spares.Within(s.have, s.outlived) &&
		!slices.ContainsFunc(s.lacking(), func(st *stream) bool { return st.wanting })
}

// EpochOf returns the epoch in which a peer last told its holdings.
func (s *Source) EpochOf(id ident.ID) uint64 {
	if i, found := s.findPeer(id); found {
		return s.peers[i].epoch
	}
	return 0
}

// lacking lists the streams to be rebuilt for this hub's own sake, not only for
// that of the hubs that share their parity.
func (s *Source) lacking() []*stream {
	return slices.DeleteFunc(s.wanting(), func(st *stream) bool {
		return st.isMadeUpFor() || st.Phase >= policy.Released
	})
}

// isMadeUpFor reports whether all of a stream's segments are elsewhere, even those that the hub has forgotten.
func (st *stream) isMadeUpFor() bool {
	return st.Cover.Offset >= st.Mark && st.takenBack || st.isCoveredWhole()
}

// isCoveredWhole goes by the hub's own cover. It may have covered the stream for empty, not knowing what a holder had.
func (st *stream) isCoveredWhole() bool {
	return st.Cover.Offset >= st.Mark && st.Cover.Final && !slices.ContainsFunc(st.holders, func(h holder) bool {
		t := h.tallies[st.Plan]
		return t.Mark > st.Cover.Offset || t.Received > st.Cover.Offset && st.examined[h.peer] != t.Received
	})
}

// hasBare reports whether some own readings are in no stream at all, as when
// their parity has expired behind the back of a restored disk.
func (s *Source) hasBare() bool {
	for series, r := range s.have {
		if series.Hub != s.self {
			continue
		}
		r = r.Minus(s.fresh[series]).Minus(s.outlived[series])
		for _, st := range s.streams {
			if st.partial || st.Upto < st.Mark {
				return false
			}
			if len(r) > 0 && st.Phase < policy.Released {
				r = r.Minus(st.Held[series])
			}
		}
		if len(r) > 0 {
			return true
		}
	}
	return false
}
