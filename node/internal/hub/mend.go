package hub

import (
	"context"
	"errors"
	"slices"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/holder"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/source"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

// parityWindow is how much of a parity symbol is checked or mended at once.
const parityWindow = 128 << 10

func (h *Hub) needsMending() bool { return h.source.Wanting() || len(h.holder.Damaged()) > 0 }

// mend rebuilds what this hub is known to lack, as a collector would. It
// reports whether it could ask every hub that might have helped.
func (h *Hub) mend(ctx context.Context) (thorough bool, err error) {
	// The wants come first, so that the survey is newer than what they rest on.
	wants := h.source.Wants()
	survey, err := h.Collector().Survey(ctx)
	if err == nil {
		err = h.mendFrom(ctx, survey, wants)
	}
	if err != nil {
		return false, err
	}
	return h.isThorough(survey), nil
}

func (h *Hub) isThorough(survey *collect.Survey) bool {
	v := h.roster.View()
	return !survey.Shaken() && !slices.ContainsFunc(v.Known(), func(id ident.ID) bool { return !survey.Has(id) && !v.Healed(id) })
}

func (h *Hub) mendFrom(ctx context.Context, survey *collect.Survey, wants []source.Want) error {
	for _, w := range wants {
		if err := h.restore(ctx, survey, w); err != nil {
			return err
		}
	}
	if damaged := h.source.Damaged(); len(damaged) > 0 {
		err := survey.Find(ctx, h.self, damaged, nil, func(seg segment.Segment) error {
			if !damaged.Has(store.SpanOf(seg)) {
				return nil
			}
			return h.source.Keep([]segment.Segment{seg})
		})
		if err != nil {
			return err
		}
	}
	for id, ranges := range h.holder.Damaged() {
		if p := h.roster.View().Plan(id.Plan); p != nil {
			if err := h.mendParity(ctx, survey, p, id.Index, ranges); err != nil {
				return err
			}
		}
	}
	for _, line := range survey.Notices() {
		h.cfg.Log.Warn(line)
	}
	return nil
}

func (h *Hub) restore(ctx context.Context, survey *collect.Survey, w source.Want) error {
	me, _ := w.Plan.Index(h.self)
	walk := func(from uint64, extent collect.Extent) (span.Ranges, error) {
		var batch []source.Found
		fits := store.Budget(wire.MaxWrite)
		flush := func() error {
			found := batch
			if batch, fits = nil, store.Budget(wire.MaxWrite); len(found) == 0 {
				return nil
			}
			if err := h.store.Room(); err != nil {
				return err
			}
			return h.source.Restore(w, extent.Mark, found)
		}
		holes, err := survey.Walk(ctx, w.Plan, me, from, extent, func(at span.Range, seg segment.Segment) error {
			if batch = append(batch, source.Found{Offset: at.From, Segment: seg}); fits(seg) {
				return nil
			}
			return flush()
		})
		return holes, errors.Join(err, flush())
	}
	for _, r := range w.Broken {
		if _, err := walk(r.From, collect.Extent{Mark: r.To, End: r.To}); err != nil {
			return err
		}
	}
	var searched func(ident.ID) bool
	if w.Forgotten {
		extent := survey.Extent(w.Plan, me)
		holes, err := walk(w.Mark, extent)
		if err != nil {
			return err
		}
		if len(holes) == 0 && !extent.Unknown && !survey.Shaken() {
			searched = survey.Has
		} else if w.Adopted, err = h.takeBack(ctx, survey, w.Plan, holes); err != nil {
			return err
		}
	}
	h.source.Restored(w, searched)
	return nil
}

// takeBack fetches this hub's readings from those who adopted them, and reports
// whether that makes up for the holes in a stream. While the hub counted as
// healed, the parity for those may have expired.
func (h *Hub) takeBack(ctx context.Context, survey *collect.Survey, p *roster.Plan, holes span.Ranges) (bool, error) {
	end := h.roster.View().Covered(h.self, func(by ident.ID) bool { return by != h.self })[p.Name]
	if len(holes) == 0 || !end.Final || len(holes.Minus(span.Of(0, end.Offset))) > 0 {
		return false, nil
	}
	wanted := h.source.Forgotten(survey.Listed(h.self))
	err := survey.Find(ctx, h.self, wanted, nil, func(seg segment.Segment) error {
		if !wanted.Has(store.SpanOf(seg)) {
			return nil
		}
		if err := h.store.Room(); err != nil {
			return err
		}
		return h.source.Keep([]segment.Segment{seg})
	})
	return len(h.source.Forgotten(wanted)) == 0 && h.isThorough(survey), err
}

// eachWindow reads a range of one of this hub's parity symbols piece by piece.
func (h *Hub) eachWindow(p *roster.Plan, index int, r span.Range, visit func(*wire.Equation) error) error {
	for at := r.From; at < r.To; {
		eq, err := h.holder.Equation(p, index, span.Range{From: at, To: min(at+parityWindow, r.To)})
		if err == nil {
			err = visit(eq)
		}
		if err != nil {
			return err
		}
		at = eq.Range.To
	}
	return nil
}

func (h *Hub) mendParity(ctx context.Context, survey *collect.Survey, p *roster.Plan, index int, ranges span.Ranges) error {
	me, _ := p.Index(h.self)
	for _, r := range ranges {
		whole := holder.Chunks(r, h.holder.Lengths(p)[index])
		err := h.eachWindow(p, index, whole, func(eq *wire.Equation) error {
			right, err := survey.Parity(ctx, p, p.Matrix.Hubs[me].Parity[index], eq)
			if err != nil {
				return err
			}
			return h.holder.Mend(p, index, eq, right)
		})
		if err != nil {
			return err
		}
	}
	return nil
}
