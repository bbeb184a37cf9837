package hub

import (
	"cmp"
	"context"
	"time"

	"meshnode/internal/segment"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

// jobs runs the slow work that needs a collector, one piece at a time.
type jobs struct {
	*basics
	busy bool
}

// start runs a job, and then an event with its error.
func (j *jobs) start(work func(context.Context, effect.Env) error, done func(error)) {
	j.busy = true
	j.out.Start(func(ctx context.Context, env effect.Env) {
		err := work(ctx, env)
		_ = env.Do(func() { // a refusal is told already
			j.busy = false
			done(err)
			j.hurry()
		})
	})
}

// A retry spaces out attempts at something, until what is lost changes.
type retry struct {
	shifts uint64
	tries  int
	next   time.Time
}

// isDue needs the timer set for r.next.
func (b *basics) isDue(r *retry) bool { return r.shifts != b.now.shifts || !b.out.Now.Before(r.next) }

func (b *basics) begin(r *retry) {
	if r.shifts != b.now.shifts {
		*r = retry{shifts: b.now.shifts}
	}
}

func (b *basics) tried(r *retry) {
	r.next = b.out.Now.Add(policy.Backoff(b.tick, r.tries, time.Hour))
	r.tries++
}

// attempt starts a job if its time has come and no other runs.
func (j *jobs) attempt(r *retry, work func(context.Context, effect.Env) error, done func(error)) {
	if j.busy || !j.isDue(r) {
		j.out.WakeAt(r.next)
		return
	}
	j.begin(r)
	j.start(work, func(err error) {
		j.tried(r)
		done(err)
	})
}

// try runs an event that can fail.
func try(env effect.Env, event func() error) error {
	var err error
	refusal := env.Do(func() { err = event() })
	return cmp.Or(err, refusal)
}

// A pacer holds background work to a rate, in bytes a second.
type pacer struct {
	env        effect.Env
	rate, debt int
}

func (p *pacer) pause(ctx context.Context, bytes int) error {
	p.debt += bytes
	if p.rate > 0 && p.debt >= p.rate/4 {
		p.env.Sleep(ctx, time.Duration(p.debt)*time.Second/time.Duration(p.rate))
		p.debt = 0
	}
	return ctx.Err()
}

// A batcher hands a job's finds to the hub a commit's worth at a time.
type batcher[T any] struct {
	env   effect.Env
	store func([]T) error // an event
	items []T
	fits  func(segment.Segment) bool
}

func (b *batcher[T]) add(item T, seg segment.Segment) error {
	if len(b.items) == 0 {
		b.fits = store.Budget(wire.MaxWrite)
	}
	if b.items = append(b.items, item); b.fits(seg) {
		return nil
	}
	return b.flush()
}

func (b *batcher[T]) flush() error {
	items := b.items
	if b.items = nil; len(items) == 0 {
		return nil
	}
	return try(b.env, func() error { return b.store(items) })
}
