package hub

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"meshnode/internal/ident"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/wire"
	"meshnode/node/report"
)

// Repair is the job that has every reachable hub treat what is lost now as lost
// for good, and waits until they have healed all that they can.
func (h *Hub) Repair(ctx context.Context, env effect.Env) (report.Repair, error) {
	request := new(wire.Repair)
	if err := env.Do(func() { request.Round = h.cfg.Random() | 1 }); err != nil {
		return report.Repair{}, err
	}
	survey, problems, err := h.awaitHealing(ctx, env, request, func(*collect.Survey, ident.ID) bool { return true })
	if err != nil {
		return report.Repair{}, err
	}
	v, out := survey.View(), report.Repair{Healed: []string{}, Problems: problems}
	for _, id := range v.Known() {
		switch {
		case survey.Has(id) || v.Retired(id) && v.Healed(id):
		case v.Healed(id):
			out.Healed = append(out.Healed, v.Label(id))
		default:
			out.Problems = append(out.Problems, v.Label(id)+" is lost and not healed")
		}
	}
	slices.SortFunc(out.Healed, report.CompareNames)
	slices.SortFunc(out.Problems, report.CompareNames)
	return out, nil
}

// awaitHealing asks hubs how far they are until none has anything left to do. It
// returns a survey of the mesh then, and what they could not do.
func (h *Hub) awaitHealing(ctx context.Context, env effect.Env, request *wire.Repair, asks func(*collect.Survey, ident.ID) bool) (*collect.Survey, []string, error) {
	c := h.Collector(env)
	var survey *collect.Survey
	var sums []uint64
	for idle, stale := 0, true; ; env.Sleep(ctx, h.tick) {
		if stale {
			var err error
			if survey, err = c.Survey(ctx); err != nil {
				return nil, nil, err
			}
		}
		ids := slices.DeleteFunc(survey.Answered(), func(id ident.ID) bool { return !asks(survey, id) })
		replies, silent := make([]wire.Progress, len(ids)), make([]error, len(ids))
		env.Each(len(ids), 8, func(i int) { silent[i] = wire.Call(ctx, env, survey.Route(ids[i]), request, &replies[i]) })
		if err := ctx.Err(); err != nil {
			return nil, nil, err
		}
		last, problems := sums, []string{}
		sums, stale, idle = nil, errors.Join(silent...) != nil, idle+1
		for i, p := range replies {
			if sums = append(sums, p.Roster); p.Busy {
				idle = 0
			}
			if silent[i] != nil {
				p.Problem = fmt.Sprintf("does not answer: %v", silent[i])
			}
			if p.Problem != "" {
				problems = append(problems, survey.Label(ids[i])+": "+p.Problem)
			}
		}
		// A hub that has yet to hear of an adoption has work ahead of it.
		if idle >= 10 || idle >= 3 && !stale && slices.Equal(sums, last) {
			survey, err := c.Survey(ctx)
			return survey, problems, err
		}
	}
}

func (h *Hub) progress(round uint64) *wire.Progress {
	if round != 0 {
		if h.losses.startRound(round); h.losses.applied != round {
			h.hurry()
			return &wire.Progress{Busy: true}
		}
	}
	m, state := &h.now, h.source.State()
	out := &wire.Progress{Roster: h.roster.Sum()}
	if m.View.Retired(h.self) {
		out.Busy = !h.announcer.last.Leaving
		return out
	}
	adopting, problems := h.upkeep.adopting()
	namesGone := slices.ContainsFunc(h.announcer.named(), func(id ident.ID) bool { return m.View.Gone(id, m.Reachable) })
	out.Busy = !m.planned || adopting || state.Healing || m.View != h.roster.View() || state.Sound && namesGone
	if len(m.View.PlanLinks(h.self)) == 0 {
		out.Busy, problems = adopting && state.Adopted == 0, append(problems, "it has no link to plan with")
	} else if len(state.Problems) > 0 {
		out.Busy, problems = out.Busy && state.Lacking, append(problems, state.Problems...)
	}
	text := strings.Join(problems, "; ")
	out.Problem = strings.ToValidUTF8(text[:min(len(text), 2000)], "")
	return out
}

// Retire is the job that takes hubs out for good. It returns once their readings
// are protected elsewhere, or as many of them as can be.
func (h *Hub) Retire(ctx context.Context, env effect.Env, names []string, writeOff bool) (report.Retirement, error) {
	out := report.Retirement{Retired: []string{}, WrittenOff: []string{}, Problems: []string{}}
	survey, err := h.Collector(env).Survey(ctx)
	if err != nil {
		return out, err
	}
	ids, err := retirable(survey, names)
	if err != nil {
		return out, err
	}
	v := survey.View()
	// Those that follow a hub are its neighbours, the members of its plans, and failing all else this one.
	concerned := func(s *collect.Survey, hub ident.ID) bool {
		return hub == h.self || slices.ContainsFunc(ids, func(id ident.ID) bool {
			return hub == id || v.CellOf(hub) == v.CellOf(id) || v.Hubs[id] != nil && slices.Contains(v.Hubs[id].Neighbours(), hub) ||
				slices.ContainsFunc(v.PlansOf(id), func(p *roster.Plan) bool { return roster.Contains(p.Members, hub) })
		})
	}
	offer := new(wire.Exchange)
	for _, id := range ids {
		holdout := v.Hubs[id] != nil && v.Hubs[id].Level == 0
		offer.Offer = append(offer.Offer, roster.Sign(h.cfg.Key, &roster.Retirement{Hub: id, Holdout: holdout, WriteOff: writeOff}))
	}
	told := slices.DeleteFunc(survey.Answered(), func(id ident.ID) bool { return !concerned(survey, id) })
	env.Each(len(told), 8, func(i int) { _ = wire.Call(ctx, env, survey.Route(told[i]), offer, new(wire.Records)) }) // the others pass it on
	survey, problems, err := h.awaitHealing(ctx, env, new(wire.Repair), concerned)
	if err != nil {
		return out, err
	}
	v = survey.View()
	for _, id := range ids {
		name := survey.Label(id)
		if !v.Healed(id) {
			why := slices.DeleteFunc(slices.Clone(problems), func(p string) bool { return !strings.Contains(p, name+" cannot be healed") })
			if len(why) == 0 {
				why = append([]string{name + " has yet to be adopted"}, problems...)
			}
			out.Problems = append(out.Problems, why...)
			continue
		}
		if out.Retired = append(out.Retired, name); v.WrittenOff(id) != nil {
			out.WrittenOff = append(out.WrittenOff, name+": "+v.WrittenOff(id).Lost)
		}
	}
	slices.SortFunc(out.Retired, report.CompareNames)
	slices.SortFunc(out.Problems, report.CompareNames)
	out.Problems = slices.Compact(out.Problems)
	return out, nil
}

// retirable finds the hubs that names stand for. Retiring cannot be undone, so it takes no guess.
func retirable(s *collect.Survey, names []string) (ids []ident.ID, err error) {
	v := s.View()
	for _, name := range names {
		found, err := s.Resolve([]string{name})
		if err != nil {
			return nil, err
		}
		bearers := ident.Sorted(found)
		if left := slices.DeleteFunc(slices.Clone(bearers), func(id ident.ID) bool { return v.Retired(id) && v.Healed(id) }); len(left) > 0 {
			bearers = left
		}
		if len(found) > 1 && (len(bearers) > 1 || s.Has(bearers[0])) {
			var lines []string
			for _, id := range ident.Sorted(found) {
				lines = append(lines, fmt.Sprintf("%s (%s)", id, map[bool]string{true: "running", false: "not running"}[s.Has(id)]))
			}
			return nil, fmt.Errorf("%d hubs are called %q, so give the id of one: %s", len(found), name, strings.Join(lines, ", "))
		}
		ids = append(ids, bearers[0])
	}
	slices.SortFunc(ids, ident.Compare)
	ids = slices.Compact(ids)
	if old := slices.DeleteFunc(slices.Clone(v.Holdouts), func(id ident.ID) bool { return !s.Has(id) }); len(old) > 0 {
		return nil, fmt.Errorf("retiring must wait until %s run this version; to retire one of them, switch it off first", labels(v, old))
	}
	staying := slices.DeleteFunc(s.Answered(), func(id ident.ID) bool { return roster.Contains(ids, id) || v.Retired(id) })
	if len(staying) < 2 && slices.ContainsFunc(ids, func(id ident.ID) bool { return s.Has(id) && !v.Retired(id) }) {
		return nil, errors.New("fewer than two hubs would be left to protect the readings")
	}
	return ids, nil
}

// labels lists the names of some hubs, and counts the rest.
func labels(v *roster.View, ids []ident.ID) string {
	var names []string
	for _, id := range ids {
		names = append(names, v.Label(id))
	}
	if slices.SortFunc(names, report.CompareNames); len(names) > 12 {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:10], ", "), len(names)-10)
	}
	return strings.Join(names, ", ")
}
