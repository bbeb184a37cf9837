package source

import (
	"context"
	"slices"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/wire"
)

// stall is how long a call may hang before spare copies go round it.
const stall = 5 * time.Second

// A peer is a hub that holds, or may hold, something for this one. At most one
// call to it is under way.
type peer struct {
	id      ident.ID
	heard   bool // it has told its holdings in this run
	known   bool // and nothing suggests that they have changed behind our back
	epoch   uint64
	tallies map[roster.Name]wire.Tally
	spares  span.Set

	sign     sign                 // as last seen
	told     *roster.Announcement // its own, when it was told that it had caught up
	met      uint64               // the link on which it was given this hub's announcement
	review   bool                 // there may be work for it in closed streams
	calling  time.Time            // zero when no call is under way
	pushed   time.Time
	failures int
	retry    time.Time
	trouble  error
}

// A sign changes when a peer may have lost something.
type sign struct{ epoch, link uint64 }

func (p *peer) failing() bool {
	return p.failures > 0 || !p.calling.IsZero() && time.Since(p.calling) > stall
}

func (s *Source) peer(id ident.ID) *peer {
	if s.peers[id] == nil {
		s.peers[id] = &peer{id: id, spares: span.Set{}}
	}
	return s.peers[id]
}

func (s *Source) meetPeers() {
	for id := range s.around.Links {
		s.peer(id)
	}
	// A former neighbour may have spare copies that this hub has forgotten.
	for id, a := range s.around.View.Hubs {
		if roster.Contains(a.Silent, s.self) && id != s.self {
			s.peer(id)
		}
	}
	for _, st := range s.streams {
		for id := range st.shares {
			s.peer(id)
		}
	}
	for id, p := range s.peers {
		now := sign{link: s.around.Links[id]}
		if a := s.around.View.Hubs[id]; a != nil {
			now.epoch = a.Epoch
		}
		if now != p.sign {
			// The announcement of an epoch that it has told us of itself is no news.
			if now.link != p.sign.link || now.epoch != p.epoch {
				p.known, p.failures, p.retry = false, 0, time.Time{}
			}
			p.sign = now
		}
		p.review = true
	}
	s.countSpares()
}

func (s *Source) meetHolders(st *stream) {
	for id := range st.shares {
		if s.peer(id).heard {
			s.judge(st, id)
		}
	}
}

// A call runs without the lock. If it succeeds, the function that it returns
// is run with the lock.
type call func(ctx context.Context, route []ident.ID) (then func(), err error)

// dispatch starts whatever is due.
func (s *Source) dispatch() {
	if s.ctx.Err() != nil {
		return
	}
	s.advance()
	s.placeWaiting()
	var targets []ident.ID
	if len(s.fresh) > 0 && !s.flowing() {
		targets = s.spareTargets()
		targets = targets[:min(len(targets), s.Tolerate)]
	}
	for _, p := range s.peers {
		if !p.calling.IsZero() || time.Now().Before(p.retry) || !s.around.Reachable.Has(p.id) {
			continue
		}
		if next := s.nextCall(p, slices.Contains(targets, p.id)); next != nil {
			s.start(p, next)
		}
	}
}

func (s *Source) nextCall(p *peer, sendSpares bool) call {
	if !p.known {
		return s.askHoldings(p)
	}
	if next := s.fetchForgotten(p); next != nil {
		return next
	}
	if next := s.release(p); next != nil {
		return next
	}
	// Data crosses links and nothing else.
	if s.linked(p.id) {
		var missing span.Set
		if sendSpares {
			missing = s.fresh.Minus(p.spares, s.damaged)
		}
		// After a failure the two take turns, so that neither can starve the other.
		if len(missing) == 0 || s.usable && p.failures%2 == 1 {
			if next := s.nextPush(p); next != nil {
				return next
			}
		}
		if len(missing) > 0 {
			return s.sendSpares(p, missing)
		}
	}
	// With nothing left that could fail, it is in good standing again.
	p.review, p.failures, p.trouble = false, 0, nil
	return nil
}

// flowing reports whether fresh segments are on their way into parity.
func (s *Source) flowing() bool {
	if !s.usable {
		return false
	}
	for id := range s.open.shares {
		if s.peers[id].failing() {
			return false
		}
	}
	return true
}

func (s *Source) start(p *peer, run call) {
	route, sign := s.around.Reachable.To(p.id), p.sign
	p.calling = time.Now()
	s.calls.Go(func() {
		then, err := run(s.ctx, route)
		s.mu.Lock()
		defer s.mu.Unlock()
		p.calling = time.Time{}
		if err == nil {
			then()
		} else if s.ctx.Err() == nil {
			s.Log.Debug("call failed", "hub", s.around.View.Label(p.id), "error", err)
			p.known, p.trouble = false, err
			p.retry = time.Now().Add(min(100*time.Millisecond<<min(p.failures, 10), time.Minute))
			p.failures++
		}
		if p.sign.link != sign.link || p.sign.epoch != sign.epoch && p.sign.epoch != p.epoch {
			p.known = false
		}
		s.dispatch()
	})
}

// write makes a call that the neighbour can only accept if it knows the plan
// and this hub, which gossip may not have told it yet.
func (s *Source) write(ctx context.Context, to ident.ID, request wire.Request, reply codec.Value) error {
	err := wire.Call(ctx, s.Net, []ident.ID{to}, request, reply)
	if wire.IsUnknownRecord(err) && s.Introduce(ctx, to) == nil {
		err = wire.Call(ctx, s.Net, []ident.ID{to}, request, reply)
	}
	return err
}

// askHoldings is the first call on every link. It also makes sure that the
// neighbour knows this hub is back, before it is given readings that no
// collector would look for while the hub counts as dead and healed.
func (s *Source) askHoldings(p *peer) call {
	link, met := s.around.Links[p.id], p.met
	return func(ctx context.Context, route []ident.ID) (func(), error) {
		if link != 0 && link != met {
			if err := s.Introduce(ctx, p.id); err != nil {
				return nil, err
			}
		}
		var reply wire.Holdings
		err := wire.Call(ctx, s.Net, route, &wire.AskHoldings{Source: s.self}, &reply)
		return func() { p.met = link; s.learnHoldings(p, &reply) }, err
	}
}

func (s *Source) learnHoldings(p *peer, h *wire.Holdings) {
	p.known, p.heard, p.review, p.epoch, p.spares = true, true, true, h.Epoch, h.Spares
	p.tallies = make(map[roster.Name]wire.Tally, len(h.Held))
	for _, held := range h.Held {
		p.tallies[held.Plan] = held.Tally
	}
	for _, st := range s.streams {
		if _, holds := st.shares[p.id]; holds {
			s.judge(st, p.id)
			s.finalise(st)
		}
	}
	s.countSpares()
}
