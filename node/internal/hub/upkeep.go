package hub

import (
	"context"
	"slices"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/roster"
)

// upkeep decides on the slow work: mending, covering, adopting and giving space
// back. What needs a collector is a job, and only one of those runs at a time.
type upkeep struct {
	hub       *Hub
	busy      bool
	mending   backoff
	scrubbing bool
	hadRoom   time.Time
	compacted bool   // since the disk became full
	recalls   uint64 // the roster's, as last seen
	tidying   bool   // something was deleted, and there may be more

	adoptions map[ident.ID]*adoption
	asked     map[ident.ID][]ident.ID
	rechecks  map[ident.ID]bool
	offers    map[ident.ID]*offer // of adopted readings, by origin
	offering  bool
	searches  map[ident.ID]*search
	awaited   map[ident.ID]time.Time // when each lost hub's parity was last seen to wait for a claim
	keeps     []roster.Claim
	checks    []*check
	audit     audit
}

func newUpkeep(h *Hub) *upkeep {
	return &upkeep{
		hub: h, hadRoom: h.out.Now, adoptions: map[ident.ID]*adoption{}, offers: map[ident.ID]*offer{},
		asked: map[ident.ID][]ident.ID{}, rechecks: map[ident.ID]bool{},
		searches: map[ident.ID]*search{}, awaited: map[ident.ID]time.Time{},
	}
}

// A backoff spaces out attempts at something that fails, until the mesh changes.
type backoff struct {
	shifts uint64
	tries  int
	next   time.Time
}

func (b *backoff) due(h *Hub) bool {
	return b.shifts != h.losses.shifts || h.out.Reached(b.next)
}

func (b *backoff) begin(h *Hub) {
	if b.shifts != h.losses.shifts {
		*b = backoff{shifts: h.losses.shifts}
	}
}

func (b *backoff) failed(h *Hub) {
	b.next = h.out.Now.Add(min(h.tick<<min(b.tries, 20), time.Hour))
	b.tries++
}

// start runs a job, and then an event with its error.
func (u *upkeep) start(work func(context.Context, effect.Env) error, done func(error)) {
	u.busy = true
	u.hub.out.Start(func(ctx context.Context, env effect.Env) {
		err := work(ctx, env)
		_ = env.Do(func() { // a refusal is told already
			u.busy = false
			done(err)
			u.hub.hurry()
		})
	})
}

func (u *upkeep) update() {
	h := u.hub
	if !h.needsMending() {
		u.mending = backoff{}
		h.notices.set("mend", "")
	} else if !u.busy && u.mending.due(h) {
		u.mending.begin(h)
		u.start(func(ctx context.Context, env effect.Env) error {
			_, err := h.mend(ctx, env)
			return err
		}, func(err error) {
			h.notices.setError("mend", "rebuilding this hub's column", err)
			u.mending.failed(h)
		})
	}
	if !h.announcer.spoken.IsZero() && !h.now.View.Retired(h.self) {
		u.cover()
		u.adopt()
		u.search()
		u.giveBack()
		u.vouch()
		u.audit.update(h)
	}
	u.tidy()
	u.prune()
	if every := h.cfg.ScrubEvery; every > 0 && !u.scrubbing && h.memory.elapsed(h.memory.Scrubbed, every) {
		u.scrubbing = true
		h.out.Start(h.backgroundScrub)
	}
}

func (u *upkeep) cover() {
	h := u.hub
	// A cover that is signed while others are being voided would be void too.
	if h.announcer.since > h.announcer.last.Since {
		return
	}
	if ends := h.source.Coverable(); len(ends) > 0 {
		h.publish(&roster.Cover{Hub: h.self, Number: h.announcer.since, Ends: ends})
		h.cfg.Log.Debug("covering streams", "streams", len(ends))
	} else if ends, ok := h.source.Reclaimable(); ok {
		h.announcer.reclaim(ends)
	}
}

// tidy drops expired parity, then the streams that it covered, then the plans.
// It does a commit's worth at a time, so that the hub goes on serving.
func (u *upkeep) tidy() {
	h, m := u.hub, &u.hub.now
	if m.full == nil {
		u.hadRoom, u.compacted = h.out.Now, false
	} else if !u.compacted && h.out.Elapsed(u.hadRoom, time.Minute) {
		// Old versions of records take room too. But not at once: something else
		// may be filling the disk, and a compaction must not meet the end of it.
		u.compacted, h.compact = true, true
	}
	// Sources of level 1 wait for a new epoch before they delete their part.
	if (len(m.View.Holdouts) > 0 || u.recalls != h.roster.Recalls()) && h.holder.AdmitDrops() {
		h.hurry()
	}
	u.recalls = h.roster.Recalls()
	for _, p := range m.View.Plans {
		if !m.View.Expired(p, m.Reachable) || !u.seesAllOf(p) {
			continue
		}
		for _, id := range m.View.Awaited(p) {
			h.holder.DropAdopted(id, m.View.AdoptedSpares(id))
		}
		if h.holder.Holds(p.Name) {
			h.holder.Drop(p.Name)
			h.cfg.Log.Debug("dropped a plan's parity", "generation", p.Generation, "healing", len(u.adoptions) > 0 || m.state.Healing)
		}
		if !h.source.Writes(p.Name) && p != m.Plan {
			if covers := h.roster.Forget(p.Name); !m.horizon.Whole {
				h.links.remember(covers...)
			}
			h.hurry()
		}
	}
	for _, id := range h.losses.orphans {
		switch retain := h.retainOf(m.View.Hubs[id]); {
		case !m.View.Gone(id, m.Reachable):
		case retain > 0 && h.memory.goneFor(id, retain):
			// Its own are past their time, whether or not its adopter came by them here.
			h.holder.DropAdopted(id, m.View.AdoptedSpares(id).Union(h.holder.SparesOf(id).Of(id)))
		case m.View.Kept(id, m.Reachable): // not on the adopter's word alone: they may be the only copies
			h.holder.DropAdopted(id, m.View.AdoptedSpares(id))
		}
	}
	// A job may be about to lay segments in a stream.
	if h.holder.Sweep() || !u.busy && !m.View.Retired(h.self) && h.source.Tidy() {
		u.tidying = true
		h.out.Soon()
	} else if u.tidying {
		u.tidying, h.compact = false, true
	}
}

// seesAllOf reports whether the hub's word of a plan's writers is up to date.
func (u *upkeep) seesAllOf(p *roster.Plan) bool {
	return !slices.ContainsFunc(p.Writers(), func(id ident.ID) bool { return !u.hub.now.horizon.Has(id) })
}

// retainOf is how long another hub keeps its readings. One of level 1 does not say, so its readings stay.
func (h *Hub) retainOf(a *roster.Announcement) time.Duration {
	if a == nil {
		return 0
	}
	return a.Retain
}

// prune drops the records beyond the horizon, once that has held still.
func (u *upkeep) prune() {
	h, m := u.hub, &u.hub.now
	if m.horizon.Whole || m.pruned == m.View || len(m.Links) == 0 || !h.out.Elapsed(m.shaped, 2*h.cfg.Settle) {
		return
	}
	nextDoor := map[*roster.Plan]bool{}
	for _, id := range h.links.ids() {
		nextDoor[m.View.LatestOfCell(m.View.CellOf(id))] = true
	}
	dropped := h.roster.Prune(m.horizon, func(p *roster.Plan) bool {
		return h.hasPartIn(p) || m.horizon.WritesUnder(p) || nextDoor[p] && !h.isStaying() || h.adoptsFrom(p)
	})
	m.pruned = h.roster.View()
	if len(dropped) > 0 {
		m.narrowed = true
		h.links.mayBeOffered(dropped)
		h.hurry()
	}
	h.links.narrow()
}

// Collector returns a collector that enters the mesh at this hub.
func (h *Hub) Collector(env effect.Env) *collect.Collector {
	return collect.New(env, h.cfg.Key.Scheme, []collect.Entry{{ID: h.self}})
}

// A pacer holds background work to a rate, in bytes a second.
type pacer struct {
	env        effect.Env
	rate, debt int
}

func (p *pacer) pause(ctx context.Context, bytes int) error {
	p.debt += bytes
	if p.rate > 0 && p.debt >= p.rate/4 {
		p.env.Sleep(ctx, time.Duration(p.debt)*time.Second/time.Duration(p.rate))
		p.debt = 0
	}
	return ctx.Err()
}
