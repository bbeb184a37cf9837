package hub

import (
	"context"
	"errors"
	"maps"
	"slices"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
)

// An adoption is whole as far as the hubs in reach could tell. One that was away
// may have more: if a disk had gone back in time unnoticed, or after a write-off. So the
// adopter looks again whenever such a hub comes into reach, and once after each start.

// informants lists the hubs in reach that may hold something of a lost one.
func (h *Hub) informants(id ident.ID) []ident.ID {
	ids := slices.Clone(h.now.View.Neighbours(id))
	for _, p := range h.now.View.PlansOf(id) {
		ids = append(ids, p.Members...)
	}
	return slices.DeleteFunc(ids, func(other ident.ID) bool { return other == id || !h.now.Reachable.Has(other) })
}

// noteInformants has the adoptions rechecked that a hub in reach had no part in.
func (u *upkeep) noteInformants() {
	h := u.hub
	maps.DeleteFunc(u.asked, func(id ident.ID, _ []ident.ID) bool { return h.now.View.Adopted(id) == nil && u.adoptions[id] == nil })
	maps.DeleteFunc(u.rechecks, func(id ident.ID, _ bool) bool { return !h.isHomeOf(id) })
	for _, id := range h.losses.orphans {
		unasked := func(other ident.ID) bool { return !slices.Contains(u.asked[id], other) }
		if h.isHomeOf(id) && slices.ContainsFunc(h.informants(id), unasked) {
			u.rechecks[id] = true
		}
	}
}

func (h *Hub) isHomeOf(id ident.ID) bool {
	home, _ := h.home(id)
	return home == h.self && h.now.View.Healed(id)
}

// recheck is the job that adopts what can now be rebuilt of a healed hub beyond its covers.
// Intact says that none of the hub's parity has been dropped.
func (h *Hub) recheck(ctx context.Context, env effect.Env, claim roster.Claim, intact bool) (out rescued, err error) {
	id := claim.Hub
	survey, err := h.surveyAbout(ctx, env, id)
	if err != nil {
		return out, err
	}
	v := survey.View()
	if survey.Has(id) || v.ClaimOn(id, h.self) != claim {
		return rescued{thorough: true}, env.Do(func() { h.learnAll(survey.RecordsOf(id)) })
	}
	solved := map[roster.Name]uint64{}
	for plan, end := range v.Covered(id, roster.Anyone) {
		solved[plan] = end.Offset
	}
	var known span.Set
	if err := env.Do(func() { known = h.source.Known() }); err != nil {
		return out, err
	}
	keep, spares := h.keeper(ctx, env, func() {}), v.AdoptedSpares(id)
	found, err := survey.Adopt(ctx, id, solved, spares, func(seg segment.Segment) error {
		if known.Has(store.SpanOf(seg)) {
			return nil
		}
		return keep.add(seg)
	})
	if err := errors.Join(err, keep.flush(), env.Do(func() { h.introduce(survey, id, keep.seen) })); err != nil {
		return out, err
	}
	if found.Unsure != "" || !survey.IsThorough(id) {
		return out, nil
	}
	out.thorough = true
	ends := slices.DeleteFunc(found.Ends, func(e roster.End) bool { return e.Offset == 0 })
	if len(ends) > 0 || !found.Spares.Within(spares) {
		ends = ends[:min(len(ends), roster.MaxEnds)]
		out.cover = &roster.Cover{Hub: id, Number: claim.Number, Whole: true, Ends: ends, Spares: found.Spares.Union(spares)}
	}
	if loss := v.WrittenOff(id); loss != nil && intact && found.Flawless {
		out.loss = &roster.Retirement{Hub: id, Holdout: loss.Holdout, Number: claim.Number}
	}
	return out, nil
}
