package hub

import (
	"context"
	"errors"
	"slices"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/holder"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/source"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

// parityWindow is how much of a parity symbol is checked or mended at once.
const parityWindow = 128 << 10

func (h *Hub) needsMending() bool { return h.source.Wanting() || len(h.holder.Faults()) > 0 }

// A mending is the job that rebuilds what this hub is known to lack, as a collector would.
type mending struct {
	*collect.Survey
	hub     *Hub
	env     effect.Env
	horizon *roster.Horizon
}

// mend reports whether it could ask every hub that might have helped.
func (h *Hub) mend(ctx context.Context, env effect.Env) (thorough bool, err error) {
	// The wants come first, so that the survey is newer than what they rest on.
	j := &mending{hub: h, env: env}
	var wants []source.Want
	if err := env.Do(func() { wants, j.horizon = h.source.Wants(), h.now.horizon }); err != nil {
		return false, err
	}
	if j.Survey, err = h.surveyAbout(ctx, env, h.self); err != nil {
		return false, err
	}
	for _, w := range wants {
		if err := j.restore(ctx, w); err != nil {
			return false, err
		}
	}
	var damaged span.Set
	var faults []holder.Fault
	if err := env.Do(func() { damaged, faults = h.source.Damaged(), h.holder.Faults() }); err != nil {
		return false, err
	}
	if err := j.find(ctx, damaged); err != nil {
		return false, err
	}
	for _, fault := range faults {
		if err := j.mendParity(ctx, fault); err != nil {
			return false, err
		}
	}
	for _, line := range j.Notices() {
		h.cfg.Log.Warn(line)
	}
	return j.isThorough(), nil
}

func (j *mending) isThorough() bool {
	return !j.Shaken() && !slices.ContainsFunc(j.View().Known(), func(id ident.ID) bool {
		return j.horizon.Has(id) && !j.Has(id) && !j.View().Healed(id)
	})
}

// find stores segments of this hub's from wherever else they are.
func (j *mending) find(ctx context.Context, wanted span.Set) error {
	if len(wanted) == 0 {
		return nil
	}
	return j.Find(ctx, j.hub.self, wanted, nil, func(seg segment.Segment) error {
		if !wanted.Has(store.SpanOf(seg)) {
			return nil
		}
		return try(j.env, func() error { return j.hub.source.Keep([]segment.Segment{seg}) })
	})
}

func (j *mending) restore(ctx context.Context, w source.Want) error {
	me, _ := w.Plan.Index(j.hub.self)
	walk := func(from uint64, extent collect.Extent) (span.Ranges, error) {
		var batch []source.Found
		fits := store.Budget(wire.MaxWrite)
		flush := func() error {
			found := batch
			batch, fits = nil, store.Budget(wire.MaxWrite)
			if len(found) == 0 {
				return nil
			}
			return try(j.env, func() error { return j.hub.source.Restore(w, extent.Mark, found) })
		}
		holes, err := j.Walk(ctx, w.Plan, me, from, extent, func(at span.Range, seg segment.Segment) error {
			batch = append(batch, source.Found{Offset: at.From, Segment: seg})
			if fits(seg) {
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
		extent := j.Extent(w.Plan, me)
		holes, err := walk(w.Mark, extent)
		if err != nil {
			return err
		}
		if !j.Shaken() {
			searched, w.Solved = j.Has, len(holes) == 0 && !extent.Unknown
		}
		if w.TakenBack, err = j.takeBack(ctx, w.Plan, holes); err != nil {
			return err
		}
	}
	return j.env.Do(func() { j.hub.source.Restored(w, searched) })
}

// takeBack fetches this hub's readings from those who adopted them, and reports
// whether that makes up for the holes in a stream. While the hub counted as
// healed, the parity for those may have expired.
func (j *mending) takeBack(ctx context.Context, p *roster.Plan, holes span.Ranges) (bool, error) {
	h := j.hub
	end := j.View().Covered(h.self, func(by ident.ID) bool { return by != h.self })[p.Name]
	if len(holes) == 0 || !end.Final || len(holes.Minus(span.Of(0, end.Offset))) > 0 {
		return false, nil
	}
	wanted := j.Listed(h.self)
	narrow := func() { wanted = h.source.Forgotten(wanted) }
	if err := j.env.Do(narrow); err != nil {
		return false, err
	}
	err := errors.Join(j.find(ctx, wanted), j.env.Do(narrow))
	return len(wanted) == 0 && j.isThorough(), err
}

// eachWindow reads a range of one of this hub's parity symbols piece by piece.
func (h *Hub) eachWindow(env effect.Env, p *roster.Plan, index int, r span.Range, visit func(*wire.Equation) error) error {
	for at := r.From; at < r.To; {
		var eq *wire.Equation
		err := try(env, func() (err error) {
			eq, err = h.holder.Equation(p, index, span.Range{From: at, To: min(at+parityWindow, r.To)})
			h.noticeDamage()
			return err
		})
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

// noticeDamage follows a read of parity, which is what finds it damaged.
func (h *Hub) noticeDamage() {
	if len(h.holder.Faults()) > 0 {
		h.stepWithin(h.tick)
	}
}

func (j *mending) mendParity(ctx context.Context, fault holder.Fault) error {
	h, p := j.hub, j.View().Plan(fault.Plan)
	if p == nil {
		return nil
	}
	me, _ := p.Index(h.self)
	var length uint64
	if err := j.env.Do(func() { length = h.holder.Lengths(p)[fault.Index] }); err != nil {
		return err
	}
	for _, r := range fault.Ranges {
		err := h.eachWindow(j.env, p, fault.Index, holder.Chunks(r, length), func(eq *wire.Equation) error {
			right, err := j.Parity(ctx, p, p.Matrix.Hubs[me].Parity[fault.Index], eq)
			if err != nil {
				return err
			}
			return try(j.env, func() error { return h.holder.Mend(p, fault.Index, eq, right) })
		})
		if err != nil {
			return err
		}
	}
	return nil
}
