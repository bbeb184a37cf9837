package simulation

import (
	"context"
	"errors"
	"slices"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/driver"
	"meshnode/node/internal/wire"
)

var errOff = errors.New("the hub is off")

// A port is one run of a hub: its driver, and the effect.Env of its jobs.
type port struct {
	*driver.Core
	world   *world
	site    *site
	disk    *disk
	dead    bool
	lies    bool // in what it serves of its own data symbols
	links   []*port
	since   []time.Duration // when each link came up
	cramped bool            // its disk refuses data
	wake    time.Time       // of the timer that is set
	waiting []*put          // to be protected
	ctx     context.Context
	stop    context.CancelFunc
	tasks   []*task
}

func (p *port) alive() bool { return p != nil && !p.dead }

// Do runs an event, and does what the hub then asks for.
func (p *port) Do(event func()) error {
	w := p.world
	if p.dead {
		return errOff
	}
	w.steps++
	if w.steps == w.stepLimit && w.current == nil {
		w.fatalf("the hubs never rest")
	} else if w.steps == w.stepLimit {
		w.steps--
	}
	p.watchRoom()
	r, err := p.Step(w.now(), event)
	if p.dead {
		return errOff
	}
	if err != nil {
		p.site.cramped = w.elapsed
	}
	p.watchRoom()
	for _, call := range r.Calls {
		w.radio.call(p, call.Route, call.Request, func(reply []byte, err error) {
			if err == nil {
				err = wire.DecodeReply(reply, call.Reply)
			}
			_ = p.Do(func() { call.Then(err) })
		})
	}
	for _, job := range r.Jobs {
		p.start(func() { job(p.ctx, p) })
	}
	if !r.Wake.IsZero() && (p.wake.IsZero() || r.Wake.Before(p.wake)) {
		p.wake = r.Wake
		w.after(r.Wake.Sub(w.now()), func() {
			if p.wake.Equal(r.Wake) {
				p.wake = time.Time{}
				_ = p.Do(nil)
			}
		})
	}
	if len(p.waiting) > 0 {
		p.waiting = slices.DeleteFunc(p.waiting, p.notePromise)
	}
	return err
}

// watchRoom tells the hub when its own writes have filled or freed its disk, as the real driver's poll does.
func (p *port) watchRoom() {
	cramped := p.disk.Room() != nil
	if cramped || p.cramped {
		p.site.cramped = p.world.elapsed
	}
	if cramped != p.cramped && p.disk.size > 0 {
		p.world.after(time.Second, func() { _ = p.Do(p.Hub.DiskChanged) })
	}
	p.cramped = cramped
}

func (p *port) start(work func()) *task {
	t := &task{work: work}
	p.tasks = append(slices.DeleteFunc(p.tasks, func(t *task) bool { return t.done }), t)
	p.world.after(0, func() {
		if t.waits == 0 {
			p.world.resume(t)
		}
	})
	return t
}

// run has the test wait for a job.
func (p *port) run(job func(context.Context)) {
	w := p.world
	for t, limit := p.start(func() { job(p.ctx) }), w.elapsed+3*settleLimit; !t.done; w.next() {
		if p.dead {
			p.unwind()
			return
		}
		if w.elapsed > limit || len(w.events) == 0 {
			w.fatalf("a job at %s does not end", p.site.name)
		}
	}
}

// unwind lets the jobs of a hub that is off run into their errors.
func (p *port) unwind() {
	for p.stop(); len(p.tasks) > 0; p.tasks = p.tasks[:len(p.tasks)-1] {
		for t := p.tasks[len(p.tasks)-1]; !t.done; {
			p.world.resume(t)
		}
	}
}

func (p *port) Call(ctx context.Context, route []ident.ID, request wire.Request) (reply []byte, err error) {
	if p.dead || ctx.Err() != nil {
		return nil, errOff
	}
	if len(route) == 0 {
		return p.serve(ident.ID{}, false, wire.Encode(request))
	}
	err = errOff
	p.world.wait(func(wake func()) {
		p.world.radio.call(p, route, request, func(b []byte, failure error) {
			reply, err = b, failure
			wake()
		})
	})
	return reply, err
}

func (p *port) serve(from ident.ID, linked bool, request []byte) (reply []byte, err error) {
	if refusal := p.Do(func() { reply, err = p.Hub.Serve(from, linked, request) }); refusal != nil {
		return nil, refusal
	}
	return reply, err
}

func (p *port) Each(n, limit int, work func(int)) {
	next, running := 0, min(n, limit)
	take := func() {
		for next < n {
			next++
			work(next - 1)
		}
	}
	if running <= 1 || p.dead {
		take()
		return
	}
	p.world.wait(func(wake func()) {
		for range running {
			p.start(func() {
				take()
				running--
				if running == 0 {
					p.world.after(0, wake)
				}
			})
		}
	})
}

func (p *port) Sleep(_ context.Context, d time.Duration) {
	if !p.dead {
		p.world.wait(func(wake func()) { p.world.after(d, wake) })
	}
}
