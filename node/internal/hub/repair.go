package hub

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"meshnode/internal/ident"
	"meshnode/node/internal/wire"
	"meshnode/node/report"
)

// Repair has every reachable hub treat what is lost now as lost for good, and
// waits until they have healed all that they can.
func (h *Hub) Repair(ctx context.Context) (report.Repair, error) {
	request := &wire.Repair{Round: h.cfg.Random() | 1}
	for idle := 0; ; sleep(ctx, h.tick) {
		m := h.now.Load()
		ids := ident.Sorted(m.Reachable)
		replies := make([]wire.Progress, len(ids))
		var group errgroup.Group
		group.SetLimit(8)
		for i, id := range ids {
			group.Go(func() error {
				if err := wire.Call(ctx, loopback{h}, m.Reachable.To(id), request, &replies[i]); err != nil {
					replies[i] = wire.Progress{Problem: fmt.Sprintf("does not answer: %v", err)}
				}
				return nil
			})
		}
		_ = group.Wait()
		if err := ctx.Err(); err != nil {
			return report.Repair{}, err
		}
		if idle++; slices.ContainsFunc(replies, func(p wire.Progress) bool { return p.Busy }) {
			idle = 0
			continue
		}
		// A hub that has yet to hear of an adoption has work ahead of it.
		sum := h.roster.Sum()
		if idle >= 10 || idle >= 2 && !slices.ContainsFunc(replies, func(p wire.Progress) bool { return p.Roster != sum }) {
			return h.repaired(ids, replies), nil
		}
	}
}

func (h *Hub) repaired(ids []ident.ID, replies []wire.Progress) report.Repair {
	m := h.now.Load()
	out := report.Repair{Healed: []string{}, Problems: []string{}}
	for i, p := range replies {
		if p.Problem == "" {
			continue
		}
		name := m.View.Label(ids[i])
		if ids[i] == h.self {
			name = h.cfg.Name // a hub that has met nobody has announced none
		}
		out.Problems = append(out.Problems, name+": "+p.Problem)
	}
	for _, id := range m.View.Known() {
		if m.Reachable.Has(id) {
			continue
		}
		if m.View.Healed(id) {
			out.Healed = append(out.Healed, m.View.Label(id))
		} else {
			out.Problems = append(out.Problems, m.View.Label(id)+" is lost and not healed")
		}
	}
	slices.SortFunc(out.Healed, report.CompareNames)
	slices.SortFunc(out.Problems, report.CompareNames)
	return out
}

func (h *Hub) progress(round uint64) *wire.Progress {
	if !h.losses.hurry(round) {
		h.wake.raise()
		return &wire.Progress{Busy: true}
	}
	m, state := h.now.Load(), h.source.State()
	adopting, problems := h.upkeep.adopting(m)
	out := &wire.Progress{Roster: h.roster.Sum()}
	out.Busy = !m.planned || adopting || state.Healing || m.View != h.roster.View() || state.Sound && h.mourns(m)
	if len(m.View.PlanLinks(h.self)) == 0 {
		out.Busy, problems = false, append(problems, "it has no link to plan with")
	} else if len(state.Problems) > 0 {
		out.Busy, problems = out.Busy && state.Lacking, append(problems, state.Problems...)
	}
	text := strings.Join(problems, "; ")
	out.Problem = strings.ToValidUTF8(text[:min(len(text), 2000)], "")
	return out
}

// mourns reports whether the hub still announces a healed hub as a neighbour.
func (h *Hub) mourns(m *moment) bool {
	a := m.View.Hubs[h.self]
	return a != nil && slices.ContainsFunc(a.Silent, func(id ident.ID) bool { return !m.Reachable.Has(id) && m.View.Healed(id) })
}
