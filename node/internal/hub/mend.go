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

// mender finds damage in this hub's column, and rebuilds what it lacks.
type mender struct {
	*jobs
	source    *source.Source
	holder    *holder.Holder
	retry     retry
	scrubbing bool
}

func (d *mender) needsMending() bool { return d.source.Wanting() || len(d.holder.Faults()) > 0 }

func (d *mender) mendIfDue() {
	if !d.needsMending() {
		d.retry = retry{}
		d.notices.set("mend", "")
		return
	}
	d.attempt(&d.retry, func(ctx context.Context, env effect.Env) error {
		_, err := d.mend(ctx, env)
		return err
	}, func(err error) { d.notices.setError("mend", "rebuilding this hub's column", err) })
}

// A mending is the job that rebuilds what this hub is known to lack, as a collector would.
type mending struct {
	*collect.Survey
	mender  *mender
	env     effect.Env
	horizon *roster.Horizon
}

// mend reports whether it could ask every hub that might have helped.
func (d *mender) mend(ctx context.Context, env effect.Env) (thorough bool, err error) {
	// The wants come first, so that the survey is newer than what they rest on.
	j := &mending{mender: d, env: env}
	var wants []source.Want
	if err := env.Do(func() { wants, j.horizon = d.source.Wants(), d.now.Horizon }); err != nil {
		return false, err
	}
	if j.Survey, err = d.surveyAbout(ctx, env, d.self); err != nil {
		return false, err
	}
	for _, w := range wants {
		if err := j.restore(ctx, w); err != nil {
			return false, err
		}
	}
	var damaged span.Set
	var faults []holder.Fault
	if err := env.Do(func() { damaged, faults = d.source.Damaged(), d.holder.Faults() }); err != nil {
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
		d.cfg.Log.Warn(line)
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
	return j.Find(ctx, j.mender.self, wanted, nil, func(seg segment.Segment) error {
		if !wanted.Has(store.SpanOf(seg)) {
			return nil
		}
		return try(j.env, func() error { return j.mender.source.Keep([]segment.Segment{seg}) })
	})
}

func (j *mending) restore(ctx context.Context, w source.Want) error {
	me, _ := w.Plan.Index(j.mender.self)
	walk := func(from uint64, extent collect.Extent) (span.Ranges, error) {
		batch := batcher[source.Found]{env: j.env}
		batch.store = func(found []source.Found) error { return j.mender.source.Restore(w, extent.Mark, found) }
		holes, err := j.Walk(ctx, w.Plan, me, from, extent, func(at span.Range, seg segment.Segment) error {
			return batch.add(source.Found{Offset: at.From, Segment: seg}, seg)
		})
		return holes, errors.Join(err, batch.flush())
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
	return j.env.Do(func() { j.mender.source.Restored(w, searched) })
}

// takeBack fetches this hub's readings from those who adopted them, and reports
// whether that makes up for the holes in a stream. While the hub counted as
// healed, the parity for those may have expired.
func (j *mending) takeBack(ctx context.Context, p *roster.Plan, holes span.Ranges) (bool, error) {
	d := j.mender
	end := j.View().Covered(d.self, func(by ident.ID) bool { return by != d.self })[p.Name]
	if len(holes) == 0 || !end.Final || len(holes.Minus(span.Of(0, end.Offset))) > 0 {
		return false, nil
	}
	wanted := j.Listed(d.self)
	narrow := func() { wanted = d.source.Forgotten(wanted) }
	if err := j.env.Do(narrow); err != nil {
		return false, err
	}
	err := errors.Join(j.find(ctx, wanted), j.env.Do(narrow))
	return len(wanted) == 0 && j.isThorough(), err
}

// eachWindow reads a range of one of this hub's parity symbols piece by piece.
func (d *mender) eachWindow(env effect.Env, p *roster.Plan, index int, r span.Range, visit func(*wire.Equation) error) error {
	for at := r.From; at < r.To; {
		var eq *wire.Equation
		err := try(env, func() (err error) {
			eq, err = d.holder.Equation(p, index, span.Range{From: at, To: min(at+parityWindow, r.To)})
			d.noticeDamage()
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
func (d *mender) noticeDamage() {
	if len(d.holder.Faults()) > 0 {
		d.stepWithin(d.tick)
	}
}

func (j *mending) mendParity(ctx context.Context, fault holder.Fault) error {
	d, p := j.mender, j.View().Plan(fault.Plan)
	if p == nil {
		return nil
	}
	me, _ := p.Index(d.self)
	var length uint64
	if err := j.env.Do(func() { length = d.holder.Lengths(p)[fault.Index] }); err != nil {
		return err
	}
	for _, r := range fault.Ranges {
		err := d.eachWindow(j.env, p, fault.Index, holder.Chunks(r, length), func(eq *wire.Equation) error {
			right, err := j.Parity(ctx, p, p.Matrix.Hubs[me].Parity[fault.Index], eq)
			if err != nil {
				return err
			}
			return try(j.env, func() error { return d.holder.Mend(p, fault.Index, eq, right) })
		})
		if err != nil {
			return err
		}
	}
	return nil
}
