package source

import (
	"slices"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/wire"
)

// stall is how long a call may hang before spare copies go round it. It has longer
// during a bulk put, for on a slow radio the copies would only queue behind that.
const stall, stallPerReading, longestStall = 5 * time.Second, 3 * time.Millisecond, 30 * time.Second

// A peer is a hub that holds, or may hold, something for this one. At most one
// call to it is under way.
type peer struct {
	id      ident.ID
	heard   bool // it has told its holdings in this run
	known   bool // and nothing suggests that they have changed behind our back
	epoch   uint64
	tallies map[roster.Name]wire.Tally
	spares  span.Set
	room    grant
	offered span.Set // readings that it adopted, and this hub is to fetch

	sign     sign                 // as last seen
	told     *roster.Announcement // its own, when it was told that it had caught up
	review   bool                 // there may be work for it in closed streams
	aware    roster.Name          // the last plan that it was given, or had
	awaited  bool                 // to drop an expired plan, which it does not announce
	asked    time.Time
	asks     int           // since that wait began
	calling  time.Time     // zero when no call is under way
	patience time.Duration // with that call
	pushed   time.Time
	failures int
	retry    time.Time
	trouble  error
}

// A sign changes when a peer may have lost something.
type sign struct{ epoch, link uint64 }

func (s *Source) failing(p *peer) bool {
	return p.failures > 0 || !p.calling.IsZero() && s.Out.Elapsed(p.calling, p.patience)
}

func (s *Source) beginCall(p *peer) {
	unprotected := min(s.fresh.Size(), uint64(longestStall/stallPerReading))
	p.calling, p.patience = s.Out.Now, max(stall, time.Duration(unprotected)*stallPerReading)
}

func (s *Source) findPeer(id ident.ID) (int, bool) {
	return slices.BinarySearchFunc(s.peers, id, func(p *peer, id ident.ID) int { return ident.Compare(p.id, id) })
}

func (s *Source) peer(id ident.ID) *peer {
	i, found := s.findPeer(id)
	if !found {
		s.peers = slices.Insert(s.peers, i, &peer{id: id, spares: span.Set{}})
	}
	return s.peers[i]
}

func (s *Source) meetPeers() {
	for id := range s.around.Links {
		s.peer(id)
	}
	// A former neighbour may have spare copies that this hub has forgotten.
	for id, a := range s.around.View.Hubs {
		if id != s.self && roster.Contains(a.Silent, s.self) {
			s.peer(id)
		}
	}
	for _, p := range s.peers {
		now := sign{link: s.around.Links[p.id]}
		if a := s.around.View.Hubs[p.id]; a != nil {
			now.epoch = a.Epoch
		}
		// The announcement of an epoch that it has told us of itself is no news.
		if now.link != p.sign.link || now.epoch != p.sign.epoch && now.epoch != p.epoch {
			p.known, p.failures, p.retry = false, 0, time.Time{}
		}
		p.sign, p.review = now, true
	}
	s.countSpares()
}

// Dispatch commits what is due and, once that is synced, starts the calls that are.
func (s *Source) Dispatch() {
	if !s.stirred {
		return
	}
	s.advance()
	s.pace.update(s.Out.Now)
	if s.Store.Refusal() == nil {
		s.placeWaiting()
		if s.isDirty() && s.Out.Elapsed(s.dirtySince, s.MarkDelay) {
			s.Flush()
		}
		// Nothing is sent before it is stored.
		if !s.Store.Durable(s.committed) {
			return
		}
	}
	s.stirred = s.Store.Refusal() != nil
	var targets []ident.ID
	if len(s.fresh) > 0 && !s.flowing() {
		targets = s.spareTargets()
		targets = targets[:min(len(targets), s.Tolerate)]
	}
	for _, p := range s.peers {
		if p.calling.IsZero() && s.around.Reachable.Has(p.id) && s.Out.Reached(p.retry) {
			s.callNext(p, slices.Contains(targets, p.id))
		}
	}
}

func (s *Source) callNext(p *peer, sendSpares bool) {
	longest := time.Hour
	if p.room.wanted {
		longest = RoomLasts
	}
	if !p.known || (p.awaited || p.room.wanted) && s.Out.Elapsed(p.asked, policy.Backoff(s.Pause, p.asks, longest)) {
		p.awaited, p.asked, p.asks = false, s.Out.Now, p.asks+1
		reply := new(wire.Holdings)
		s.call(p, &wire.AskHoldings{Source: s.self}, reply, func() error { s.learnHoldings(p, reply); return nil })
		return
	}
	// A hub whose card takes no more writes can still hand out spare copies.
	stored := s.Store.Durable(s.committed)
	if stored && (s.fetchForgotten(p) || s.clear(p)) {
		return
	}
	// Data crosses links and nothing else.
	if s.linked(p.id) {
		var missing span.Set
		if sendSpares {
			missing = s.fresh.Minus(p.spares, s.damaged)
		}
		// After a failure the two take turns, so that neither can starve the other.
		if stored && (len(missing) == 0 || s.usable && p.failures%2 == 1) && s.pushNext(p) {
			return
		}
		if len(missing) > 0 {
			s.sendSpares(p, missing)
			return
		}
	}
	// With nothing left that could fail, it is in good standing again.
	if stored {
		p.review, p.failures, p.trouble = false, 0, nil
	}
}

// flowing reports whether fresh segments are on their way into parity.
func (s *Source) flowing() bool {
	return s.usable && s.Store.Refusal() == nil && !slices.ContainsFunc(s.open.holders, func(h holder) bool { return s.failing(h.peer) })
}

// call sends a request, and runs then if it is answered.
func (s *Source) call(p *peer, request wire.Request, reply codec.Value, then func() error) {
	sign := p.sign
	s.beginCall(p)
	if len(s.fresh) > 0 {
		s.Out.Elapsed(p.calling, p.patience)
	}
	s.Out.Call(s.around.Reachable.To(p.id), request, reply, func(err error) {
		p.calling = time.Time{}
		if err == nil {
			err = then()
		}
		if err != nil {
			s.Log.Debug("call failed", "hub", s.around.View.Label(p.id), "error", err)
			p.known, p.trouble, p.aware = false, err, roster.Name{}
			p.retry = s.Out.Now.Add(policy.Backoff(100*time.Millisecond, p.failures, time.Minute))
			p.failures++
		}
		if p.sign.link != sign.link || p.sign.epoch != sign.epoch && p.sign.epoch != p.epoch {
			p.known = false
		}
		s.stir()
	})
}

func (s *Source) learnHoldings(p *peer, h *wire.Holdings) {
	p.known, p.heard, p.review, p.epoch, p.spares = true, true, true, h.Epoch, h.Spares
	p.room = grant{limited: h.Limited, bytes: h.Room, given: s.Out.Now}
	p.tallies = make(map[roster.Name]wire.Tally, len(h.Held))
	for _, held := range h.Held {
		p.tallies[held.Plan] = held.Tally
	}
	for _, st := range s.streams {
		if _, holds := st.share(p); holds {
			s.judge(st, p)
			s.finalise(st)
		}
	}
	s.countSpares()
}
