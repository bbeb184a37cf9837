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
			sums = append(sums, p.Roster)
			if p.Busy {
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
		h.losses.startRound(round)
	}
	if round != 0 && h.losses.hurried {
		h.hurry()
		return &wire.Progress{Busy: true}
	}
	m, state := &h.now, h.source.State()
	out := &wire.Progress{Roster: h.roster.Sum()}
	if m.View.Retired(h.self) {
		out.Busy = !h.said.Leaving || m.View.Healed(h.self) && !m.View.HandedOver(h.self) && len(h.links.up) > 0
		return out
	}
	orphans, problems := h.adoptions.progress()
	adopting := len(orphans) > 0
	namesGone := slices.ContainsFunc(h.said.Neighbours(), func(id ident.ID) bool {
		return m.IsGone(id) && (h.announcer.mayUnname(id) || h.links.find(id) != nil)
	})
	out.Busy = !m.planned || adopting || state.Healing || !h.roster.IsAt(m.View) || state.Sound && !state.Short && namesGone
	if len(m.View.PlanLinks(h.self)) == 0 {
		out.Busy, problems = adopting && state.Adopted == 0, append(problems, h.whyNoPlan())
	} else if len(state.Problems) > 0 {
		out.Busy, problems = out.Busy && state.Lacking, append(problems, state.Problems...)
	}
	text := strings.Join(problems, "; ")
	out.Problem = strings.ToValidUTF8(text[:min(len(text), 2000)], "")
	return out
}

func (h *Hub) whyNoPlan() string {
	isFull := func(id ident.ID) bool { return h.now.View.Hubs[id].Full }
	switch links := h.now.View.Links(h.self); {
	case h.now.full != nil:
		return "its disk is full"
	case slices.ContainsFunc(links, isFull):
		return "its neighbours' disks are full"
	}
	return "it has no link to plan with"
}
