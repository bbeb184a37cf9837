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
	"meshnode/node/internal/source"
	"meshnode/node/internal/wire"
	"meshnode/node/report"
)

// Retire is the job that takes hubs out for good. It returns once their readings
// are protected elsewhere, or as many of them as can be.
func (h *Hub) Retire(ctx context.Context, env effect.Env, names []string, writeOff bool) (report.Retirement, error) {
	out := report.Retirement{Retired: []string{}, WrittenOff: []string{}, Unrebuildable: []string{}, Problems: []string{}}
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
		holdout := v.Cannot(id, roster.Retire)
		offer.Offer = append(offer.Offer, roster.Sign(h.cfg.Key, &roster.Retirement{Hub: id, Holdout: holdout, WriteOff: writeOff}))
	}
	told := slices.DeleteFunc(survey.Answered(), func(id ident.ID) bool { return !concerned(survey, id) })
	env.Each(len(told), 8, func(i int) { _ = wire.Call(ctx, env, survey.Route(told[i]), offer, new(wire.Records)) }) // the others pass it on
	// Hubs that are lost may need a live one's column, so they are healed while it is still there.
	request, running := new(wire.Repair), survey.Has
	if slices.ContainsFunc(ids, running) {
		_ = env.Do(func() { request.Round = h.cfg.Random() | 1 }) // it commits nothing
	}
	survey, problems, err := h.awaitHealing(ctx, env, request, concerned)
	if err != nil {
		return out, err
	}
	v = survey.View()
	for _, id := range ids {
		name := survey.Label(id)
		if !v.Healed(id) || survey.Has(id) && !v.HandedOver(id) {
			why := slices.DeleteFunc(slices.Clone(problems), func(p string) bool { return !strings.Contains(p, name+" cannot be healed") })
			if len(why) == 0 {
				why = append([]string{name + " has yet to be adopted"}, problems...)
			}
			out.Problems = append(out.Problems, why...)
			if survey.IsUnrebuildable(ctx, id) {
				out.Unrebuildable = append(out.Unrebuildable, name)
			}
			continue
		}
		if why := whyNeeded(ctx, survey, id); why != "" && (running(id) || survey.Has(id)) {
			out.Problems = append(out.Problems, fmt.Sprintf("keep %s running: %s", name, why))
			continue
		}
		out.Retired = append(out.Retired, name)
		if v.WrittenOff(id) != nil {
			out.WrittenOff = append(out.WrittenOff, name+": "+v.WrittenOff(id).Lost)
		}
	}
	// A hub is healed once it is adopted, but the margin of those around it is not back until they have moved.
	for _, problem := range problems {
		if strings.Contains(problem, source.NoRoomToHeal) {
			out.Problems = append(out.Problems, problem)
		}
	}
	slices.SortFunc(out.Retired, report.CompareNames)
	slices.SortFunc(out.Problems, report.CompareNames)
	out.Problems = slices.Compact(out.Problems)
	return out, nil
}

// whyNeeded says why a hub that has handed over may not be switched off yet, or "".
func whyNeeded(ctx context.Context, s *collect.Survey, id ident.ID) string {
	if !s.Has(id) {
		return "it has stopped answering, so what still rests on it is not known"
	}
	if n := s.OnlyAt(id).Size(); n > 0 {
		return fmt.Sprintf("no other hub in reach has %d of its readings", n)
	}
	if waiting := s.Dependants(ctx, id); len(waiting) > 0 {
		return fmt.Sprintf("the readings of %s still rest on it", labels(s.View(), waiting))
	}
	return ""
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
