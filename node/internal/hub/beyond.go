package hub

import (
	"context"
	"maps"
	"slices"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/roster"
)

// A search is for a hub that no links within the horizon lead to, and that
// nobody has healed. It may be alive beyond the horizon.
type search struct {
	found bool
	// picked is the shift in which this hub proved the one to adopt it, or 0. Its neighbours
	// may have old announcements of each other, and each leave it to another; their surveys agree.
	picked uint64
	tries  int
	last   time.Time
}

// isBeyond reports whether a hub that is out of reach was alive when last looked for.
func (u *upkeep) isBeyond(id ident.ID) bool { return u.searches[id] != nil && u.searches[id].found }

// search looks for such hubs now and then, and takes in what is known of them
// there, since no neighbour passes that on.
func (u *upkeep) search() {
	h, m := u.hub, &u.hub.now
	maps.DeleteFunc(u.searches, func(id ident.ID, _ *search) bool {
		return m.horizon.Whole || !h.losses.forGood[id] || m.Reachable.Has(id)
	})
	for _, id := range h.losses.lost {
		if m.horizon.Whole || !h.losses.forGood[id] || m.View.Healed(id) || !u.restsOn(id) || !h.memory.goneFor(id, 2*h.cfg.RepairAfter) {
			continue
		}
		if u.searches[id] == nil {
			u.searches[id] = new(search)
		}
		if s := u.searches[id]; !u.busy && h.out.Elapsed(s.last, h.cfg.RepairAfter<<min(s.tries, 4)/2) {
			var survey *collect.Survey
			u.start(func(ctx context.Context, env effect.Env) (err error) {
				survey, err = h.surveyAbout(ctx, env, id)
				return err
			}, func(err error) {
				s.last, s.tries = h.out.Now, s.tries+1
				if err == nil {
					s.found, s.picked = survey.Has(id), 0
					if by, _ := adopter(survey.View(), survey.Answered(), id, h.isOverdue(id)); by == h.self && !s.found {
						s.picked = h.losses.shifts
					}
					h.learnAll(survey.RecordsOf(id))
					h.cfg.Log.Debug("looked beyond the horizon", "hub", survey.Label(id), "found", s.found)
				}
			})
		}
	}
}

// restsOn reports whether this hub names another, or shares a plan that it has not released.
func (u *upkeep) restsOn(id ident.ID) bool {
	h, v := u.hub, u.hub.now.View
	return h.announcer.names(id) || slices.ContainsFunc(v.PlansOf(id), func(p *roster.Plan) bool {
		return !v.Released(p, id) && (h.now.horizon.WritesUnder(p) || h.holder.Holds(p.Name))
	})
}

// surveyAbout surveys the hubs that this one follows and those that one hub's
// readings may be with. In a town that is a few cells.
func (h *Hub) surveyAbout(ctx context.Context, env effect.Env, subject ident.ID) (*collect.Survey, error) {
	var horizon *roster.Horizon
	_ = env.Do(func() { horizon = h.now.horizon })
	c := h.Collector(env)
	if horizon != nil && !horizon.Whole {
		c.Scope = func(s *collect.Survey) func(ident.ID) bool {
			v, near := s.View(), map[ident.ID]bool{h.self: true}
			add := func(ids ...ident.ID) {
				for _, id := range ids {
					near[id] = true
				}
			}
			for _, id := range append(v.Keepers(subject), subject) {
				add(append(v.Neighbours(id), id)...)
				for _, p := range v.PlansOf(id) {
					add(p.Members...)
				}
			}
			// A hub must not look dead only because the way to it is long. Its own neighbours would know.
			searching := !s.Has(subject) && len(s.Answered()) < len(horizon.Hubs)+4*h.cfg.CellSize &&
				(v.Hubs[subject] == nil || slices.ContainsFunc(v.Hubs[subject].Links, func(id ident.ID) bool { return !s.Has(id) && !v.Healed(id) }))
			return func(id ident.ID) bool { return near[id] || searching || horizon.Has(id) }
		}
	}
	return c.Survey(ctx)
}
