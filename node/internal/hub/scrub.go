package hub

import (
	"bytes"
	"cmp"
	"context"
	"fmt"

	"meshnode/erasure"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/holder"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
	"meshnode/node/report"
)

// backgroundScrubRate, in bytes a second, leaves a Pi's card and core to the hub's work.
const backgroundScrubRate = 256 << 10

func (d *mender) scrubIfDue() {
	if d.cfg.ScrubEvery == 0 || d.scrubbing {
		return
	}
	if due := d.memory.born.Add(d.memory.Scrubbed).Add(d.cfg.ScrubEvery); d.out.Now.Before(due) {
		d.out.WakeAt(due)
		return
	}
	d.scrubbing = true
	d.out.Start(d.backgroundScrub)
}

// backgroundScrub leaves it to mendIfDue to mend what it finds as it goes.
func (d *mender) backgroundScrub(ctx context.Context, env effect.Env) {
	_, err := d.check(ctx, &pacer{env: env, rate: backgroundScrubRate}, func() error { return nil })
	_ = env.Do(func() { // it commits nothing
		d.scrubbing = false
		d.memory.scrubbed()
		d.notices.setError("scrub", "scrubbing", err)
		d.hurry()
	})
}

// Scrub is the job that checks the whole column, and mends what it can.
func (h *Hub) Scrub(ctx context.Context, env effect.Env) (report.Scrub, error) {
	return h.mender.scrub(ctx, env)
}

func (d *mender) scrub(ctx context.Context, env effect.Env) (out report.Scrub, err error) {
	// It takes a job's turn, or damage might be mended before it is counted.
	for turn := false; ; env.Sleep(ctx, d.tick/4) {
		err := env.Do(func() { turn, d.busy = !d.busy, true })
		if turn {
			break
		}
		if err = cmp.Or(ctx.Err(), err); err != nil {
			return out, err
		}
	}
	thorough := false
	out, err = d.check(ctx, &pacer{env: env}, func() (err error) {
		thorough, err = d.mend(ctx, env)
		return err
	})
	refusal := env.Do(func() {
		d.busy = false
		d.hurry()
		if err == nil {
			d.memory.scrubbed()
		}
		// Only on command, so that somebody is told.
		if err != nil || !thorough {
			return
		}
		if lost := d.source.WriteOff(); lost > 0 {
			line := fmt.Sprintf("%d readings were damaged before they were protected, and are lost: put them again if you can", lost)
			d.cfg.Log.Error(line)
			out.Problems = append(out.Problems, line)
		}
	})
	return out, cmp.Or(err, refusal)
}

func (d *mender) check(ctx context.Context, pace *pacer, mend func() error) (out report.Scrub, err error) {
	env := pace.env
	out.Problems = []string{}
	var m moment
	var index, copies, dropped, faults int
	var shelved span.Set
	err = try(env, func() error {
		if err := d.store.Refusal(); err != nil {
			return err
		}
		m, index, shelved = d.now, d.store.MendIndex(), d.source.Shelved()
		copies, dropped = d.holder.ScrubCopies(m.View, m.Reachable.Has)
		d.hurry()
		return nil
	})
	if err == nil {
		out.Segments, err = d.checkSegments(ctx, pace, shelved)
	}
	var unchecked uint64
	for _, p := range m.View.Plans {
		if err == nil {
			err = d.checkPlan(ctx, pace, &m, p, &out.ParityBytes, &unchecked)
		}
	}
	count := func() { faults = d.parityFaults() + d.source.Faults() }
	needed := false
	if err = cmp.Or(err, env.Do(count), env.Do(func() { needed = d.needsMending() })); err != nil {
		return out, err
	}
	out.Damaged = index + copies + faults
	if out.Damaged > 0 {
		d.cfg.Log.Warn("the scrub found damage", "places", out.Damaged)
	}
	if needed {
		if err := cmp.Or(mend(), env.Do(count)); err != nil {
			return out, err
		}
	}
	left := copies - dropped + faults
	out.Mended = max(out.Damaged-left, 0)
	if left > 0 {
		out.Problems = append(out.Problems, fmt.Sprintf("%d damaged places cannot be mended from the hubs in reach", left))
	}
	if unchecked > 0 {
		out.Problems = append(out.Problems, fmt.Sprintf("%d bytes of parity were checked by checksum only, since a source is lost or damaged", unchecked))
	}
	return out, nil
}

func (d *mender) checkSegments(ctx context.Context, pace *pacer, left span.Set) (checked int64, err error) {
	for len(left) > 0 && err == nil {
		var read *wire.Fetched
		if err := pace.env.Do(func() { read = d.source.Fetch(&wire.Fetch{Set: left.First(1024), Period: wire.Always}) }); err != nil {
			return checked, err
		}
		size, forged := 0, span.Set{}
		for _, raw := range read.Segments {
			if seg, err := store.Genuine(raw, d.cfg.Key.Scheme); err != nil {
				forged.Add(store.SpanOf(seg))
			}
			checked, size = checked+1, size+len(raw)
		}
		left = left.Minus(read.Passed)
		err = cmp.Or(pace.env.Do(func() { d.source.NoteDamage(forged) }), pace.pause(ctx, size))
	}
	return checked, err
}

// checkPlan checks the hub's places and parity under a plan.
func (d *mender) checkPlan(ctx context.Context, pace *pacer, m *moment, p *roster.Plan, checked *int64, unchecked *uint64) error {
	var lengths []uint64
	for at, more := uint64(0), true; more; {
		err := pace.env.Do(func() {
			at, more = d.source.CheckPlaces(p.Name, at)
			lengths = d.holder.Lengths(p)
		})
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
	}
	for index, length := range lengths {
		err := d.eachWindow(pace.env, p, index, span.Range{To: length}, func(eq *wire.Equation) error {
			if d.checkParity(ctx, pace.env, m, p, index, eq) {
				*checked += int64(eq.Range.Size())
			} else {
				*unchecked += eq.Range.Size()
			}
			return pace.pause(ctx, int(eq.Range.Size()))
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (d *mender) parityFaults() (n int) {
	for _, fault := range d.holder.Faults() {
		n += len(fault.Ranges)
	}
	return n
}

// checkParity compares a window of parity with its sources' sketches, and
// reports whether there is nothing more to be done about it.
func (d *mender) checkParity(ctx context.Context, env effect.Env, m *moment, p *roster.Plan, index int, eq *wire.Equation) bool {
	if !eq.Parity.Known.Covers(eq.Range) {
		return true // the holder has noted the damage, or dropped the plan
	}
	me, _ := p.Index(d.self)
	sum := make([]byte, wire.SketchSize)
	for i, t := range p.Matrix.Hubs[me].Parity[index] {
		r, source := span.Range{From: eq.Range.From, To: min(eq.Range.To, eq.Terms[i].Folded)}, p.Members[t.Hub]
		if r.From >= r.To {
			continue
		}
		if !m.Reachable.Has(source) {
			// Nothing rests on the parity of a healed hub any longer.
			return m.View.Healed(source)
		}
		var sketch wire.Bytes
		request := &wire.ReadSymbol{Plan: p.Name, Symbol: t.Symbol, Range: r, Sketch: true}
		err := wire.Call(ctx, env, m.Reachable.To(source), request, &sketch)
		if err != nil || !sketch.Known.Covers(r) || len(sketch.Data) != wire.SketchSize {
			return false
		}
		erasure.Fold(sum, sketch.Data, t.Coefficient)
	}
	if bytes.Equal(sum, wire.Sketch(eq.Parity.Data)) {
		return true
	}
	return env.Do(func() {
		d.holder.Suspect(holder.ParityID{Plan: p.Name, Index: index}, span.Ranges{eq.Range})
		d.noticeDamage()
	}) == nil
}
