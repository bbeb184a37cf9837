package hub

import (
	"context"
	"slices"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/wire"
)

const (
	// A graph that never goes quiet is planned for after this many settles.
	patience = 10
	// startGrace lets a mesh that is restarted as a whole keep its plan.
	startGrace = 5 * time.Second
	// After this many plans in a day, none is made that would only save space.
	dailyPlans = 12
)

// proposer makes plans while this hub has the lowest id among those that it
// could share one with. If it dies, the next lowest finds itself in that place.
type proposer struct {
	*basics
	links   *links
	started time.Time
	cell    uint64      // the label to announce
	joins   []time.Time // when it went over to another cell, in the last day
	orphans int         // the most that it has known of
	invited time.Time   // since when a founder's cell has reached it
	founded time.Time   // when it took such a label

	graph    *graph
	changed  time.Time // when the graph last did
	wanted   time.Time // since when a new plan has been; zero if none is
	proposed time.Time
	current  *roster.Plan
	recent   []time.Time // when each plan of the last day came
	spurned  int         // plans in a row that were unwanted as soon as made
	weighed  roster.Name // a graph for which a new plan would not save enough
	planning bool

	unserved  time.Time // since when it has waited for another to propose; zero if it does not
	reminders int
}

// update reports whether the current plan serves, and proposes one if it is time.
func (p *proposer) update() bool {
	m, now := &p.now, p.out.Now
	p.recent = slices.DeleteFunc(p.recent, func(t time.Time) bool { return now.Sub(t) > 24*time.Hour })
	if m.Plan != p.current {
		p.current, p.recent = m.Plan, append(p.recent, now)
		if m.Plan != nil {
			p.setCell(m.Plan.Cell())
		}
	}
	if own := m.View.Hubs[p.self]; p.spoken.IsZero() || own == nil || own.Cell != p.cell && own.Can(roster.Divide) {
		return false
	}
	if p.joinFounder() || p.merge() {
		return false
	}
	// Without a plan there is nothing to judge, and a lower neighbour is nearer to proposing one.
	if m.Plan == nil && slices.ContainsFunc(m.View.PlanLinks(p.self), func(id ident.ID) bool {
		return ident.Compare(id, p.self) < 0 && alike(m.View, p.self, id)
	}) {
		p.graph, p.wanted = nil, time.Time{}
		return false
	}
	g := p.redraw()
	lowest, follows := g.writers[0] == p.self, !g.overflows && g.follows(m.Plan) && !m.View.Draining(m.Plan, m.Horizon.Cell)
	hops := p.hopsToFound()
	if hops > 0 {
		lowest = p.lowestAround()
	}
	served := follows && m.Plan.Basis == g.basis
	inCell := len(g.members) > len(g.writers)
	if follows && !served && g.protectedBy(m.Plan) {
		// The proposer may have counted more plans than this hub, which shows in its silence.
		served = inCell || len(p.recent) > dailyPlans || !lowest && p.out.Elapsed(p.changed, 2*patience*p.cfg.Settle)
	}
	// In a town a valid plan stays, unless a new one saves much.
	weigh := served && inCell && m.Plan.Basis != g.basis && p.weighed != g.basis && len(p.recent) <= dailyPlans
	p.remind(g.writers[0], served)
	switch {
	case served && !weigh || len(g.members) < 2 || !lowest:
		p.wanted = time.Time{}
	case p.planning || !p.isTime():
	case hops > 0:
		p.found(foundersLabel(p.self, hops))
		p.cfg.Log.Debug("founding a cell", "hops", hops)
	default:
		p.propose(weigh)
	}
	return served
}

// remind hands this hub's plan to a proposer that is long in coming. In a town
// that one may never have had it, and think that all follow its own.
func (p *proposer) remind(proposer ident.ID, served bool) {
	m := &p.now
	switch {
	case served || m.Plan == nil || m.Horizon.Whole || proposer == p.self || !m.Reachable.Has(proposer):
		p.unserved, p.reminders = time.Time{}, 0
	case p.unserved.IsZero():
		p.unserved = p.out.Now
		p.stepWithin(p.tick)
	case p.out.Elapsed(p.unserved, policy.Backoff(2*patience*p.cfg.Settle, min(p.reminders, 10), policy.Never)):
		p.reminders++
		p.out.Call(m.Reachable.To(proposer), &wire.Exchange{Offer: [][]byte{p.roster.Raw(m.Plan.Name)}}, new(wire.Records), func(error) { p.stepWithin(p.tick) })
	}
}

// redraw brings the graph up to date.
func (p *proposer) redraw() *graph {
	m := &p.now
	if p.graph != nil && p.graph.view.Shape == m.View.Shape {
		p.graph = p.graph.in(m.View)
		return p.graph
	}
	limit := p.cfg.CellSize
	if m.Horizon.Whole {
		limit = len(m.Horizon.Cell)
	}
	g := newGraph(m.View, p.self, m.Horizon.Cell, limit)
	g.overflows = len(m.Horizon.Cell) > limit && len(g.members) > len(g.writers)
	if p.graph == nil || g.basis != p.graph.basis {
		p.changed = p.out.Now
	}
	p.graph = g
	return g
}

func (p *proposer) isTime() bool {
	settle := p.cfg.Settle
	if p.current == nil && p.now.View.Divided && !p.graph.overflows {
		settle *= 2 // small cells merge meanwhile, and a plan that is superseded stays in the rosters
	}
	if p.wanted.IsZero() {
		p.wanted = p.out.Now
	}
	// A plan that is renewed for its age was not spurned.
	if p.changed.After(p.proposed) || p.wanted.Sub(p.proposed) > settle<<min(p.spurned+1, 10) || p.planIsOld() {
		p.spurned = 0
	}
	return p.out.Elapsed(p.wanted, settle<<min(p.spurned, 10)) &&
		(p.out.Elapsed(p.changed, settle) || p.out.Elapsed(p.wanted, patience*settle)) &&
		(p.current == nil || p.memory.Starts == 1 || p.out.Elapsed(p.started, startGrace))
}

func (p *proposer) propose(onlyIfCheaper bool) {
	g, current := p.graph, p.current
	p.wanted, p.proposed, p.planning = time.Time{}, p.out.Now, true
	p.spurned++
	random := p.cfg.Random()
	nonce := p.cell<<32 | random&0xffffffff
	if g.overflows {
		// A new cell is carved out with room to grow, and its plan tells its hubs so.
		from, size := p.self, p.cfg.CellSize*3/4
		if current != nil && len(current.Writers()) > p.cfg.CellSize/2 {
			// One that has just outgrown its size is halved from an end, so that the rest stays in one piece.
			for _, id := range p.now.Horizon.Cell {
				if roster.Contains(g.writers, id) {
					from, size = id, (p.cfg.CellSize+1)/2
				}
			}
		}
		g, nonce, current = newGraph(g.view, from, p.now.Horizon.Cell, size), random|1<<32, nil
		p.cfg.Log.Debug("splitting a cell", "hubs", len(g.writers))
	}
	p.out.Start(func(ctx context.Context, env effect.Env) {
		plan, err := g.plan(ctx, p.cfg.Plan, p.cfg.Tolerate, current)
		_ = env.Do(func() { // with a refusal the plan is still told
			p.planning = false
			p.hurry()
			p.notices.setError("plan", "no plan could be made", err)
			if err != nil {
				return
			}
			plan.Nonce = nonce
			if onlyIfCheaper && overhead(plan) > 0.9*overhead(current) {
				p.weighed = g.basis
			} else {
				_ = p.publish(plan) // it is proposed again
			}
		})
	})
}

// overhead is parity bytes a data byte, at equal rates.
func overhead(p *roster.Plan) float64 {
	const length = 1 << 30
	return float64(parityFor(p, func(ident.ID) uint64 { return length })) / length / float64(len(p.Writers()))
}

func (p *proposer) setCell(label uint64) {
	if p.cell != label {
		p.cell = label
		p.hurry()
	}
}

// smallCell is the most hubs that a cell may have for them to go over to another.
func smallCell(size int) int { return size * 3 / 8 }

// merge has this hub of a small cell go over to a larger one next to it, and
// reports whether it does. The rest of its cell then follows.
func (p *proposer) merge() bool {
	m, size := &p.now, p.cfg.CellSize
	own, v := len(m.Horizon.Cell), m.View
	// A new cell's hubs take a while to hear of each other.
	if m.Plan != nil && m.Plan.Cell() == p.cell && own < len(m.Plan.Writers()) && !p.memory.followedFor(patience*p.cfg.Settle) {
		own = len(m.Plan.Writers())
	}
	// Hubs that join at once may make a cell split again, so each tries only so often, unless a loss has made room.
	if len(m.Orphans) > p.orphans {
		p.joins = nil
	}
	p.orphans = max(p.orphans, len(m.Orphans))
	p.joins = slices.DeleteFunc(p.joins, func(t time.Time) bool { return p.out.Now.Sub(t) > 24*time.Hour })
	if m.Horizon.Whole || own > smallCell(size) || len(p.joins) >= 2 || !p.out.Elapsed(p.founded, p.cfg.Settle) || p.awaitsCellmate() {
		return false
	}
	// While it was staying, it was not sent the latest plans next door.
	if !p.out.Elapsed(p.links.shrank, p.cfg.Settle) {
		return false
	}
	for _, id := range v.PlanLinks(p.self) {
		a := v.Hubs[id]
		if a.Cell == p.cell || a.Retain != v.Hubs[p.self].Retain {
			continue
		}
		other := p.sizeNextDoor(id)
		if other == 0 {
			continue
		}
		tiny := own <= max(size/4, 2) // two hubs can share next to no parity
		fits := own+other <= size*3/4 || tiny && own+other <= size
		// A newcomer is better off in a cell that then splits, but once is enough.
		newcomer := m.Plan == nil && v.LatestOfCell(a.Cell) != nil && own <= max(1, size/8) && len(p.joins) == 0
		if (other > own || other == own && a.Cell < p.cell) && fits || newcomer && !p.roomNextDoor() {
			p.joins = append(p.joins, p.out.Now)
			p.setCell(a.Cell)
			p.cfg.Log.Debug("joining a neighbour's cell", "hub", a.Name)
			return true
		}
	}
	return false
}

// awaitsCellmate reports whether the cell may be small only until a hub returns. Going over
// to another has all of that one follow this one's plans, which is too dear for an outage.
func (p *proposer) awaitsCellmate() bool {
	m := &p.now
	return m.Plan != nil && slices.ContainsFunc(m.Absent, func(a policy.Absence) bool {
		b := m.View.Hubs[a.Hub]
		return m.Presence(a.Hub) < policy.Due && b != nil && b.Cell == p.cell && m.IsMissed(a.Hub)
	})
}

// sizeNextDoor returns how many hubs a neighbour's cell has, or 0 if that is not yet known.
func (p *proposer) sizeNextDoor(id ident.ID) int {
	v := p.now.View
	if plan := v.LatestOfCell(v.CellOf(id)); plan != nil {
		return len(plan.Writers())
	}
	// Hubs that no founder has reached join a new cell in time for its first plan.
	if k := p.links.find(id); k != nil && p.now.Plan == nil && v.CellOf(id) != 0 && p.out.Elapsed(k.cellAt, p.cfg.Settle/2) {
		return k.cell
	}
	return 0
}

func (p *proposer) roomNextDoor() bool {
	v := p.now.View
	return slices.ContainsFunc(v.PlanLinks(p.self), func(id ident.ID) bool {
		other := p.sizeNextDoor(id)
		return v.CellOf(id) != p.cell && other > 0 && other+len(p.now.Horizon.Cell) <= p.cfg.CellSize
	})
}
