package hub

import (
	"cmp"
	"context"
	"slices"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/wire"
)

// audit has the hub that proposes a cell's plans ask what each plan takes, and
// name the wasteful ones. That is only a request to move out of them: each
// writer decides for itself when it has.
type audit struct {
	drain   span.Ranges // generations
	running bool
	plan    *roster.Plan // the current one, when it last began
	shifts  uint64
	quiet   int  // audits since anything changed
	hazy    bool // the last found a hub busy, whose plans it could not judge
	last    time.Time
}

// promptAudits follow a change closely. Later ones are housekeeping, which no change waits for.
const promptAudits = 3

func (a *audit) reconsider() { a.quiet = 0 }

func (h *Hub) isAuditor() bool {
	m := &h.now
	return m.planned && len(m.View.Holdouts) == 0 && m.Plan.Writers()[0] == h.self
}

// pending reports whether a change is not over, since an audit is about to say
// whether readings move out of earlier plans. In a town none follows so closely.
func (a *audit) pending(h *Hub) bool {
	m := &h.now
	if !h.isAuditor() || !m.horizon.Whole || len(m.View.Plans) < 2 {
		return false
	}
	unaudited := a.plan != m.Plan || a.quiet == 0
	inconclusive := a.hazy && a.quiet < promptAudits
	return unaudited || inconclusive
}

func (a *audit) update(h *Hub) {
	m, v := &h.now, h.now.View
	// Once one writer has moved out, the others see that.
	var asked span.Ranges
	for _, p := range v.Plans {
		if a.drain.Has(p.Generation) && m.horizon.WritesUnder(p) && !v.Draining(p, nil) && !v.Deserted(p, m.Reachable) {
			asked = asked.Union(span.Of(p.Generation, p.Generation+1))
		}
	}
	if !slices.Equal(asked, a.drain) {
		a.drain = asked
		h.hurry()
	}
	if a.running || !h.isAuditor() {
		return
	}
	if a.plan != m.Plan || a.shifts != h.losses.shifts {
		a.plan, a.shifts, a.quiet, a.last = m.Plan, h.losses.shifts, 0, h.out.Now
	}
	// It waits for calm, and then twice as long each time, up to a day. Readings
	// expire and lost hubs are given up meanwhile, so it keeps up with those.
	limit := min(cmp.Or(h.memory.Retain/4, 24*time.Hour), 24*time.Hour, longGone*h.cfg.RepairAfter/2)
	doublings := max(a.quiet-1, 1)
	if !m.horizon.Whole {
		doublings = 4 + 2*a.quiet // asking a whole cell costs more than the change did
	}
	if !h.out.Elapsed(a.last, min(h.cfg.Settle<<min(doublings, 24), max(limit, h.cfg.Settle))) {
		return
	}
	books := newBooks(h)
	a.running = true
	h.out.Start(func(ctx context.Context, env effect.Env) {
		env.Each(len(books.hubs), 4, func(i int) {
			if usage := &books.usages[i]; wire.Call(ctx, env, books.routes[i], new(wire.AskUsage), usage) != nil {
				*usage = wire.Usage{Busy: true}
			}
		})
		drain := books.wasteful()
		_ = env.Do(func() { // it commits nothing
			a.running, a.last = false, h.out.Now
			a.hazy = slices.ContainsFunc(books.usages, func(u wire.Usage) bool { return u.Busy })
			a.quiet++
			if len(drain) > 0 && books.current == h.now.Plan && a.shifts == h.losses.shifts {
				a.drain, a.quiet = a.drain.Union(drain), 0
				h.cfg.Log.Info("asking the cell to move out of wasteful plans", "plans", drain.Size())
			}
			h.hurry()
		})
	})
}

// books are what an audit goes by.
type books struct {
	view    *roster.View
	current *roster.Plan
	plans   []*roster.Plan // that may be drained
	hubs    []ident.ID     // in order
	routes  [][]ident.ID
	usages  []wire.Usage
}

func newBooks(h *Hub) *books {
	m := &h.now
	b := &books{view: m.View, current: m.Plan}
	for _, p := range m.View.Plans {
		// A hub that is away may come back, and its parity is then good again.
		awaited := func(id ident.ID) bool {
			_, writes := p.Writer(id)
			if m.Reachable.Has(id) {
				return writes && m.View.Retired(id) && !m.View.Healed(id)
			}
			return !m.View.Released(p, id) && (!h.losses.unexpected(id) || writes && !m.View.Healed(id))
		}
		ours := slices.ContainsFunc(p.Writers(), func(id ident.ID) bool {
			return roster.Contains(m.Plan.Writers(), id) && !m.View.Released(p, id)
		})
		if ours && !m.View.Draining(p, m.Cell) && !slices.ContainsFunc(p.Members, awaited) {
			b.plans, b.hubs = append(b.plans, p), append(b.hubs, p.Members...)
		}
	}
	slices.SortFunc(b.hubs, ident.Compare)
	b.hubs = slices.DeleteFunc(slices.Compact(b.hubs), func(id ident.ID) bool { return !m.Reachable.Has(id) || m.View.Retired(id) })
	for _, id := range b.hubs {
		b.routes = append(b.routes, m.Reachable.To(id))
	}
	b.usages = make([]wire.Usage, len(b.hubs))
	return b
}

// usage answers AskUsage.
func (h *Hub) usage() *wire.Usage {
	m := &h.now
	_, reclaiming := h.source.Reclaimable()
	// Readings that are about to be given back would be moved in vain.
	out := &wire.Usage{Busy: reclaiming || h.source.Moving(), Plans: h.source.Usage(h.strays())}
	for _, p := range m.View.Plans {
		if parity, copies := h.holder.SizesUnder(p); parity+copies > 0 {
			out.Plans = append(out.Plans, wire.Use{Plan: p.Name, Parity: parity + copies})
		}
	}
	return out
}
