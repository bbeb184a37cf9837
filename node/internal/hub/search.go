package hub

import (
	"context"
	"maps"
	"slices"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/holder"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
)

// searches look for the hubs that no links within the horizon lead to, and that nobody has healed.
// They may be alive beyond it, and no neighbour passes on what is known of them there.
type searches struct {
	*jobs
	losses *losses
	holder *holder.Holder
	all    map[ident.ID]*search
}

type search struct {
	// picked is the shift in which this hub proved the one to adopt it, or 0. Its neighbours
	// may have old announcements of each other, and each leave it to another; their surveys agree.
	picked uint64
	tries  int
	next   time.Time
}

func (s *searches) picked(id ident.ID) bool {
	return s.all[id] != nil && s.all[id].picked == s.now.shifts
}

func (s *searches) update() {
	m := &s.now
	maps.DeleteFunc(s.all, func(id ident.ID, _ *search) bool { return m.Horizon.Whole || !m.AbsentFor(id, m.Search) })
	for _, a := range m.Absent {
		id := a.Hub
		due := m.Presence(id) >= policy.Late && m.AbsentFor(id, m.Search)
		if m.Horizon.Whole || !due || m.View.Healed(id) || !s.restsOn(id) {
			continue
		}
		if s.all[id] == nil {
			s.all[id] = new(search)
		}
		if one := s.all[id]; s.busy || s.out.Now.Before(one.next) {
			s.out.WakeAt(one.next)
		} else {
			s.look(id, one)
		}
	}
}

func (s *searches) look(id ident.ID, one *search) {
	var survey *collect.Survey
	s.start(func(ctx context.Context, env effect.Env) (err error) {
		survey, err = s.surveyAbout(ctx, env, id)
		return err
	}, func(err error) {
		one.tries++
		one.next = s.out.Now.Add(policy.Backoff(s.timeouts.SearchAgain, min(one.tries, 4), policy.Never))
		if err != nil {
			return
		}
		found := survey.Has(id)
		s.losses.beyond[id], one.picked = found, 0
		if by, _ := policy.Adopter(survey.View(), survey.Answered(), id, s.now.Presence(id)); by == s.self && !found {
			one.picked = s.now.shifts
		}
		s.learnAll(survey.RecordsOf(id))
		s.cfg.Log.Debug("looked beyond the horizon", "hub", survey.Label(id), "found", found)
	})
}

// restsOn reports whether this hub names another, or shares a plan that it has not released.
func (s *searches) restsOn(id ident.ID) bool {
	v := s.now.View
	return s.names(id) || slices.ContainsFunc(v.PlansOf(id), func(p *roster.Plan) bool {
		return !v.Released(p, id) && (s.now.Horizon.WritesUnder(p) || s.holder.Holds(p.Name))
	})
}
