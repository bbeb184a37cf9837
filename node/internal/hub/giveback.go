package hub

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/wire"
)

// home returns the hub that should have an origin's readings: itself if it is live, or else
// the lowest live one that has adopted it, and if possible has the links to protect them in full.
func (h *Hub) home(origin ident.ID) (ident.ID, bool) {
	m := &h.now
	live := slices.DeleteFunc(append([]ident.ID{origin}, m.View.Keepers(origin)...), func(id ident.ID) bool {
		return !m.Reachable.Has(id) || m.View.Retired(id)
	})
	if len(live) == 0 {
		return ident.ID{}, false
	}
	return live[max(0, slices.IndexFunc(live, func(id ident.ID) bool {
		a := m.View.Hubs[id]
		return id == origin || a != nil && len(a.Links) >= a.Tolerate
	}))], true
}

// strays lists the origins of adopted readings that belong at another hub.
func (h *Hub) strays() []ident.ID {
	if h.now.state.Adopted == 0 {
		return nil
	}
	return slices.DeleteFunc(h.source.Adopted().Hubs(), func(origin ident.ID) bool {
		home, ok := h.home(origin)
		return !ok || home == h.self
	})
}

// An offer is the attempts to give one origin's readings back.
type offer struct {
	backoff
	vouched bool // for the hub that they go to
}

// giveBack offers adopted readings to the hub that they belong at, and lets go
// of those that it signs for.
func (u *upkeep) giveBack() {
	h, strays := u.hub, u.hub.strays()
	maps.DeleteFunc(u.offers, func(origin ident.ID, _ *offer) bool { return !slices.Contains(strays, origin) })
	for _, origin := range strays {
		if u.offers[origin] == nil {
			u.offers[origin] = new(offer)
		}
		b := u.offers[origin]
		home, _ := h.home(origin)
		if vouched := home != origin && h.now.View.KeptBy(origin, home, h.now.Reachable); vouched != b.vouched {
			*b = offer{vouched: vouched}
		}
		if !u.mayLetGo() || u.offering || !b.due(h) {
			continue
		}
		request := &wire.GiveBack{Adopter: h.self, Nonce: h.cfg.Random(), Set: h.source.Adopted().Of(origin).First(1024)}
		reply := new(wire.Taken)
		u.offering = true
		b.begin(h)
		h.out.Call(h.now.Reachable.To(home), request, reply, func(err error) {
			u.offering = false
			h.stepWithin(h.tick)
			b.failed(h)
			// A cover that this hub has signed since would rest on them.
			if now, _ := h.home(origin); err != nil || now != home || !u.mayLetGo() || !reply.Answers(request, home, h.cfg.Key.Scheme) ||
				home == origin && slices.Contains(h.roster.View().Keepers(origin), h.self) {
				return
			}
			// Only its own readings go on one hub's word.
			if home != origin && !h.now.View.KeptBy(origin, home, h.now.Reachable) {
				return
			}
			if taken := reply.Set.Intersect(request.Set); len(taken) > 0 {
				h.forgetProgress()
				h.source.GiveBack(taken)
				h.cfg.Log.Info("gave adopted readings back", "hub", h.now.View.Label(home), "readings", taken.Size())
				u.audit.reconsider()
			}
		})
	}
}

func (u *upkeep) mayLetGo() bool {
	return len(u.hub.now.View.Holdouts) == 0 && !u.busy && u.hub.store.Refusal() == nil &&
		!slices.ContainsFunc(slices.Collect(maps.Values(u.adoptions)), func(a *adoption) bool { return a.cover != nil })
}

func (h *Hub) take(m *wire.GiveBack) *wire.Taken {
	// Two hubs must not each let go on the other's word.
	set := m.Set.Where(func(origin ident.ID) bool {
		home, _ := h.home(origin)
		return home == h.self && (origin == h.self || !h.upkeep.offering)
	})
	reply := &wire.Taken{GiveBack: wire.GiveBack{Adopter: m.Adopter, Nonce: m.Nonce, Set: span.Set{}}}
	if m.Adopter != h.self {
		reply.Set = h.source.Take(m.Adopter, set)
		for _, origin := range reply.Set.Hubs() {
			if origin != h.self {
				h.upkeep.awaited[origin] = h.out.Now
				h.hurry()
			}
		}
	}
	reply.Sign(h.cfg.Key)
	return reply
}

// A check is this hub's looking into a neighbour's claim.
type check struct {
	roster.Claim
	backoff
	passed uint64 // the shift in which it did; 0 before
}

// vouch claims the lost hubs whose parity waits to be dropped, and checks
// the claims of the neighbours whose first holder this hub is.
func (u *upkeep) vouch() {
	h, m := u.hub, &u.hub.now
	var keeps []roster.Claim
	// A claim lingers, since other hubs may be slower to drop their part than this one.
	maps.DeleteFunc(u.awaited, func(id ident.ID, last time.Time) bool { return h.out.Elapsed(last, h.cfg.RepairAfter+10*h.tick) })
	for _, id := range h.losses.orphans {
		if home, _ := h.home(id); home != h.self || !m.View.Healed(id) || h.mayYieldMore(id) || u.rechecks[id] {
			continue
		}
		if u.awaits(id) {
			u.awaited[id] = h.out.Now
		}
		if _, wanted := u.awaited[id]; wanted && len(keeps) < roster.MaxListed && h.source.AdoptedAreSound() {
			keeps = append(keeps, m.View.ClaimOn(id, h.self))
		}
	}
	if !slices.Equal(keeps, u.keeps) {
		u.keeps = keeps
		h.hurry()
	}
	var checks []*check
	for _, id := range m.View.Links(h.self) {
		for _, claim := range m.View.Hubs[id].Keeps {
			if claim.Adopter != id || len(checks) == roster.MaxListed || !h.isWitnessOf(id) || h.mayYieldMore(claim.Hub) {
				continue
			}
			if i := slices.IndexFunc(u.checks, func(c *check) bool { return c.Claim == claim }); i >= 0 {
				checks = append(checks, u.checks[i])
			} else {
				checks = append(checks, &check{Claim: claim})
			}
		}
	}
	if len(checks) < len(u.checks) {
		h.hurry()
	}
	u.checks = checks
	for _, c := range checks {
		if c.passed != h.losses.shifts && !u.busy && c.due(h) {
			c.begin(h)
			u.start(func(ctx context.Context, env effect.Env) error { return h.witness(ctx, env, c.Claim) }, func(err error) {
				c.failed(h)
				if err == nil {
					c.passed = c.shifts
					h.cfg.Log.Debug("vouching for an adoption", "hub", h.now.View.Label(c.Hub))
				}
			})
		}
	}
}

// awaits reports whether anything of a lost hub is kept only until its adoption is vouched for.
func (u *upkeep) awaits(id ident.ID) bool {
	h, m := u.hub, &u.hub.now
	unexpected := h.losses.unexpected(id)
	// The adopter cannot see when the spare copies are gone, so their holders get as long again.
	return unexpected && len(m.View.AdoptedSpares(id)) > 0 && !h.memory.goneFor(id, 2*longGone*h.cfg.RepairAfter) ||
		slices.ContainsFunc(m.View.PlansOf(id), func(p *roster.Plan) bool {
			return (m.View.Ending(p, m.Reachable) || unexpected && m.View.Deserted(p, m.Reachable)) && slices.Contains(m.View.Awaited(p), id)
		})
}

// mayYieldMore reports whether a hub is written off, and has not been gone for long. Hubs
// that were written off with it may only be switched off, and make more of it solvable.
func (h *Hub) mayYieldMore(id ident.ID) bool {
	return h.now.View.WrittenOff(id) != nil && !h.memory.goneFor(id, longGone*h.cfg.RepairAfter)
}

func (h *Hub) isWitnessOf(adopter ident.ID) bool {
	p := h.now.View.Latest(adopter)
	if p == nil {
		return false
	}
	hub, _ := p.Writer(adopter)
	return p.Holders(hub)[0].ID == h.self
}

func (u *upkeep) vouches() (claims []roster.Claim) {
	for _, c := range u.checks {
		if c.passed == u.hub.losses.shifts {
			claims = append(claims, c.Claim)
		}
	}
	return claims
}

// witness is the job that checks a claim. It adopts what the claim leaves out,
// and that is then given to the adopter like any stray.
func (h *Hub) witness(ctx context.Context, env effect.Env, claim roster.Claim) error {
	survey, err := h.surveyAbout(ctx, env, claim.Hub)
	if err != nil {
		return err
	}
	keep := h.keeper(ctx, env, func() {})
	holds, err := survey.Witness(ctx, claim, keep.add)
	if err = errors.Join(err, keep.flush()); err == nil && !holds {
		err = errors.New("the claim does not hold")
	}
	return err
}
