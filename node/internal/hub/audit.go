package hub

import (
	"cmp"
	"context"
	"slices"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/wire"
)

// audit has the hub that proposes a cell's plans ask what each plan takes, and
// name the wasteful ones. That is only a request to move out of them: each
// writer decides for itself when it has.
type audit struct {
	*basics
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

func (a *audit) isAuditor() bool {
	m := &a.now
	return m.planned && m.View.AllCan(roster.Move) && m.Plan.Writers()[0] == a.self
}

// pending reports whether a change is not over, since an audit is about to say
// whether readings move out of earlier plans. In a town none follows so closely.
func (a *audit) pending() bool {
	m := &a.now
	if !a.isAuditor() || !m.Horizon.Whole || len(m.View.Plans) < 2 {
		return false
	}
	unaudited := a.plan != m.Plan || a.quiet == 0
	inconclusive := a.hazy && a.quiet < promptAudits
	return unaudited || inconclusive
}

func (a *audit) update() {
	m, v := &a.now, a.now.View
	// Once one writer has moved out, the others see that.
	var asked span.Ranges
	for _, p := range v.Plans {
		if a.drain.Has(p.Generation) && m.Horizon.WritesUnder(p) && !v.Draining(p, nil) && !m.IsDeserted(p) {
			asked = asked.Union(span.Of(p.Generation, p.Generation+1))
		}
	}
	if !slices.Equal(asked, a.drain) {
		a.drain = asked
		a.hurry()
	}
	if a.running || !a.isAuditor() {
		return
	}
	if a.plan != m.Plan || a.shifts != a.now.shifts {
		a.plan, a.shifts, a.quiet, a.last = m.Plan, a.now.shifts, 0, a.out.Now
	}
	// It waits for calm, and then twice as long each time, up to a day. Readings
	// expire and lost hubs are given up meanwhile, so it keeps up with those.
	limit := min(cmp.Or(a.memory.Retain/4, policy.Never), m.Audit)
	doublings := max(a.quiet-1, 1)
	if !m.Horizon.Whole {
		doublings = 4 + 2*a.quiet // asking a whole cell costs more than the change did
	}
	if due := a.last.Add(policy.Backoff(a.cfg.Settle, doublings, max(limit, a.cfg.Settle))); a.out.Now.Before(due) {
		a.out.WakeAt(due)
		return
	}
	inv := newInventory(m)
	a.running = true
	a.out.Start(func(ctx context.Context, env effect.Env) {
		env.Each(len(inv.hubs), 4, func(i int) {
			if usage := &inv.usages[i]; wire.Call(ctx, env, inv.routes[i], new(wire.AskUsage), usage) != nil {
				*usage = wire.Usage{Busy: true}
			}
		})
		drain := inv.wasteful()
		_ = env.Do(func() { // it commits nothing
			a.running, a.last = false, a.out.Now
			a.hazy = slices.ContainsFunc(inv.usages, func(u wire.Usage) bool { return u.Busy })
			a.quiet++
			if len(drain) > 0 && inv.current == a.now.Plan && a.shifts == a.now.shifts {
				a.drain, a.quiet = a.drain.Union(drain), 0
				a.cfg.Log.Info("asking the cell to move out of wasteful plans", "plans", drain.Size())
			}
			a.hurry()
		})
	})
}

// An inventory is what an audit goes by.
type inventory struct {
	view    *roster.View
	current *roster.Plan
	plans   []*roster.Plan // that may be drained
	hubs    []ident.ID     // in order
	routes  [][]ident.ID
	usages  []wire.Usage
}

func newInventory(m *moment) *inventory {
	inv := &inventory{view: m.View, current: m.Plan}
	for _, p := range m.View.Plans {
		ours := slices.ContainsFunc(p.Writers(), func(id ident.ID) bool {
			return roster.Contains(m.Plan.Writers(), id) && !m.View.Released(p, id)
		})
		if ours && !m.View.Draining(p, m.Horizon.Cell) && m.MayDrain(p) {
			inv.plans, inv.hubs = append(inv.plans, p), append(inv.hubs, p.Members...)
		}
	}
	slices.SortFunc(inv.hubs, ident.Compare)
	inv.hubs = slices.DeleteFunc(slices.Compact(inv.hubs), func(id ident.ID) bool { return !m.Reachable.Has(id) || m.View.Retired(id) })
	for _, id := range inv.hubs {
		inv.routes = append(inv.routes, m.Reachable.To(id))
	}
	inv.usages = make([]wire.Usage, len(inv.hubs))
	return inv
}

// usage answers AskUsage.
func (h *Hub) usage() *wire.Usage {
	m := &h.now
	_, reclaiming := h.source.Reclaimable()
	// Readings that are about to be given back would be moved in vain.
	out := &wire.Usage{Busy: reclaiming || h.source.Moving(), Plans: h.source.Usage(h.strays.origins())}
	for _, p := range m.View.Plans {
		if parity, copies := h.holder.SizesUnder(p); parity+copies > 0 {
			out.Plans = append(out.Plans, wire.Use{Plan: p.Name, Parity: parity + copies})
		}
	}
	return out
}
