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
	"meshnode/node/internal/source"
)

// claims has this hub claim the healed hubs whose parity waits to be dropped,
// and check the claims of the neighbours whose first holder it is.
type claims struct {
	*jobs
	source    *source.Source
	adoptions *adoptions
	awaited   map[ident.ID]time.Time // when each lost hub's parity was last seen to wait for a claim
	keeps     []roster.Claim
	checks    []*check
}

// A check is this hub's looking into a neighbour's claim.
type check struct {
	roster.Claim
	retry
	passed uint64 // the shift in which it did; 0 before
}

func (c *claims) claim() {
	m := &c.now
	maps.DeleteFunc(c.awaited, func(_ ident.ID, last time.Time) bool { return c.out.Now.Sub(last) >= m.Claim })
	var keeps []roster.Claim
	for _, id := range m.Orphans {
		if !m.Keeps(id) || m.MayYieldMore(id) {
			continue
		}
		if m.AwaitsClaim(id) {
			c.awaited[id] = c.out.Now
		}
		last, wanted := c.awaited[id]
		if wanted && len(keeps) < roster.MaxListed && c.adoptions.isDone(id) && c.source.AdoptedAreSound() {
			keeps = append(keeps, m.View.ClaimOn(id, c.self))
			c.out.WakeAt(last.Add(m.Claim))
		}
	}
	if !slices.Equal(keeps, c.keeps) {
		c.keeps = keeps
		c.hurry()
	}
}

func (c *claims) vouch() {
	m := &c.now
	var checks []*check
	for _, id := range m.View.Links(c.self) {
		for _, claim := range m.View.Hubs[id].Keeps {
			if claim.Adopter != id || len(checks) == roster.MaxListed || !c.isWitnessOf(id) || m.MayYieldMore(claim.Hub) {
				continue
			}
			if i := slices.IndexFunc(c.checks, func(k *check) bool { return k.Claim == claim }); i >= 0 {
				checks = append(checks, c.checks[i])
			} else {
				checks = append(checks, &check{Claim: claim})
			}
		}
	}
	if len(checks) < len(c.checks) {
		c.hurry()
	}
	c.checks = checks
	for _, k := range checks {
		if k.passed == m.shifts {
			continue
		}
		witness := func(ctx context.Context, env effect.Env) error { return c.witness(ctx, env, k.Claim) }
		c.attempt(&k.retry, witness, func(err error) {
			if err == nil {
				k.passed = k.shifts
				c.cfg.Log.Debug("vouching for an adoption", "hub", m.View.Label(k.Hub))
			}
		})
	}
}

func (c *claims) isWitnessOf(adopter ident.ID) bool {
	p := c.now.View.Latest(adopter)
	if p == nil {
		return false
	}
	hub, _ := p.Writer(adopter)
	return p.Holders(hub)[0].ID == c.self
}

func (c *claims) vouches() (claims []roster.Claim) {
	for _, k := range c.checks {
		if k.passed == c.now.shifts {
			claims = append(claims, k.Claim)
		}
	}
	return claims
}

// witness is the job that checks a claim. It adopts what the claim leaves out,
// and that is then given to the adopter like any stray.
func (c *claims) witness(ctx context.Context, env effect.Env, claim roster.Claim) error {
	survey, err := c.surveyAbout(ctx, env, claim.Hub)
	if err != nil {
		return err
	}
	keep := newKeeper(ctx, env, c.source, func() {})
	holds, err := survey.Witness(ctx, claim, keep.add)
	if err = errors.Join(err, keep.flush()); err == nil && !holds {
		err = errors.New("the claim does not hold")
	}
	return err
}
