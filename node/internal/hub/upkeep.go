package hub

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"meshnode/internal/ident"
	"meshnode/internal/kv"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/roster"
)

// upkeep does the slow work, one job at a time: mending, putting again,
// adopting and expiring.
type upkeep struct {
	hub  *Hub
	turn chan struct{} // held by whoever is at it

	mending   backoff
	hadRoom   time.Time
	compacted bool // since the disk became full
	scrubbing atomic.Bool

	mu        sync.Mutex
	adoptions map[ident.ID]*adoption
}

func newUpkeep(h *Hub) *upkeep {
	return &upkeep{hub: h, hadRoom: time.Now(), turn: make(chan struct{}, 1), adoptions: map[ident.ID]*adoption{}}
}

// A backoff spaces out attempts at something that fails, until the mesh changes.
type backoff struct {
	shifts uint64
	tries  int
	next   time.Time
}

func (b *backoff) due(h *Hub) bool {
	if shifts := h.losses.shifted(); shifts != b.shifts {
		*b = backoff{shifts: shifts}
	}
	return !time.Now().Before(b.next)
}

func (b *backoff) tried(h *Hub) {
	b.next = time.Now().Add(min(h.tick<<min(b.tries, 20), time.Hour))
	b.tries++
}

func (u *upkeep) exclusively(ctx context.Context, work func()) {
	select {
	case u.turn <- struct{}{}:
		defer func() { <-u.turn }()
		work()
	case <-ctx.Done():
	}
}

func (u *upkeep) pass() {
	h := u.hub
	u.exclusively(h.ctx, func() {
		if !h.needsMending() {
			u.mending = backoff{}
			h.notices.set("mend", "")
		} else if u.mending.due(h) {
			_, err := h.mend(h.ctx)
			u.tell("mend", "rebuilding this hub's column", err)
			u.mending.tried(h)
		}
		u.tell("again", "putting readings again", h.source.PutAgain())
		if ends := h.source.Coverable(); len(ends) > 0 {
			_ = h.publish(&roster.Cover{Hub: h.self, Ends: ends}) // which tells of its own failure
			u.awaitStep()
		}
		u.adopt()
		u.tell("expire", "deleting what has expired", u.expire())
	})
	if every := h.cfg.ScrubEvery; every > 0 && h.memory.sinceScrub() >= every && !u.scrubbing.Swap(true) {
		h.tasks.Go(func() {
			defer u.scrubbing.Store(false)
			_, err := h.scrub(h.ctx, true)
			u.tell("scrub", "scrubbing", err)
		})
	}
}

// awaitStep lets the main loop take in a record that was just published, so
// that the next pass does not publish it again.
func (u *upkeep) awaitStep() {
	h := u.hub
	for changes := h.roster.Changes(); h.now.Load().changes < changes && h.ctx.Err() == nil; {
		sleep(h.ctx, h.tick/4)
	}
}

func (u *upkeep) tell(topic, what string, err error) {
	if u.hub.ctx.Err() == nil {
		u.hub.notices.setError(topic, what, err)
	}
}

// expire drops expired parity, then the streams that it covered, then the plans.
func (u *upkeep) expire() error {
	h, m := u.hub, u.hub.now.Load()
	if m.full == nil {
		u.hadRoom, u.compacted = time.Now(), false
	}
	// Old versions of records take room too. But not at once: something else
	// may be filling the disk, and a compaction must not meet the end of it.
	freed := m.full != nil && !u.compacted && time.Since(u.hadRoom) > time.Minute
	u.compacted = u.compacted || freed
	for _, p := range m.View.Plans {
		if !m.View.Expired(p, m.Reachable) {
			continue
		}
		if h.holder.Holds(p.Name) {
			if err := h.holder.Drop(p.Name); err != nil {
				return err
			}
			freed = true
		} else if !h.source.Writes(p.Name) && p != m.Plan {
			h.roster.Forget(p.Name)
		}
	}
	deleted, err := h.source.Expire()
	if err != nil {
		return err
	}
	for id := range m.View.Covers {
		// Not on the adopter's word alone: they may be the only copies.
		if c := m.View.Adopted(id); c != nil && c.Whole && h.cfg.Retain > 0 && h.memory.goneSince(id) >= h.cfg.Retain {
			if err := h.holder.DropAdopted(id, c.Spares); err != nil {
				return err
			}
		}
	}
	if freed || deleted {
		err = h.store.Compact()
	}
	if errors.Is(err, kv.ErrFull) {
		return nil // which is told already
	}
	return err
}

// Collector returns a collector that enters the mesh at this hub.
func (h *Hub) Collector() *collect.Collector {
	return collect.New(loopback{h}, []collect.Entry{{ID: h.self}})
}

// loopback is the network with the hub itself at the end of the empty route.
type loopback struct{ hub *Hub }

func (l loopback) Call(ctx context.Context, route []ident.ID, request []byte) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if len(route) == 0 {
		return l.hub.Serve(ctx, l.hub.self, false, request)
	}
	return l.hub.cfg.Net.Call(ctx, route, request)
}

func sleep(ctx context.Context, d time.Duration) {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
	}
}

// A pacer holds background work to a rate, in bytes a second.
type pacer struct{ rate, debt int }

func (p *pacer) pause(ctx context.Context, bytes int) error {
	if p.debt += bytes; p.rate > 0 && p.debt >= p.rate/4 {
		sleep(ctx, time.Duration(p.debt)*time.Second/time.Duration(p.rate))
		p.debt = 0
	}
	return ctx.Err()
}
