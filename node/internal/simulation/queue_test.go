package simulation

import (
	"iter"
	"time"
)

var epoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

// A queue is the simulation's clock, and all that is yet to happen.
type queue struct {
	elapsed time.Duration
	events  []event // a heap
	count   uint64
	current *task // the one that is running, if any
	idle    []*fibre
}

type event struct {
	at     time.Duration
	number uint64 // orders the events of one instant
	run    func()
}

func (e event) before(f event) bool { return e.at < f.at || e.at == f.at && e.number < f.number }

func (q *queue) now() time.Time { return epoch.Add(q.elapsed) }

func (q *queue) after(d time.Duration, run func()) {
	q.count++
	q.events = append(q.events, event{q.elapsed + max(d, 0), q.count, run})
	for i := len(q.events) - 1; i > 0 && q.events[i].before(q.events[(i-1)/2]); i = (i - 1) / 2 {
		q.events[i], q.events[(i-1)/2] = q.events[(i-1)/2], q.events[i]
	}
}

func (q *queue) next() {
	e, last := q.events[0], len(q.events)-1
	q.events[0], q.events[last] = q.events[last], event{}
	q.events = q.events[:last]
	for i, child := 0, 1; child < last; i, child = child, 2*child+1 {
		if child+1 < last && q.events[child+1].before(q.events[child]) {
			child++
		}
		if !q.events[child].before(q.events[i]) {
			break
		}
		q.events[i], q.events[child] = q.events[child], q.events[i]
	}
	q.elapsed = e.at
	e.run()
}

// sleep lets time pass. It is for the test itself, not for a task.
func (q *queue) sleep(d time.Duration) {
	until := q.elapsed + d
	for len(q.events) > 0 && q.events[0].at <= until {
		q.next()
	}
	q.elapsed = until
}

// A task is straight-line code that runs only when an event resumes it, and
// until it next waits.
type task struct {
	*fibre // nil until it first runs
	work   func()
	done   bool
	waits  uint64 // counts its waits, so that a late wake-up is told from the right one
}

// A fibre runs one task after another, since growing a new stack for each is slow.
type fibre struct {
	next  func() (struct{}, bool)
	yield func(struct{}) bool
	stop  func()
}

func (q *queue) takeFibre() *fibre {
	if n := len(q.idle) - 1; n >= 0 {
		f := q.idle[n]
		q.idle = q.idle[:n]
		return f
	}
	f := new(fibre)
	f.next, f.stop = iter.Pull(func(yield func(struct{}) bool) {
		f.yield = yield
		for more := true; more; more = yield(struct{}{}) {
			t := q.current
			t.work()
			t.done, q.idle = true, append(q.idle, f)
		}
	})
	return f
}

func (q *queue) stopFibres() {
	for _, f := range q.idle {
		f.stop()
	}
	q.idle = nil
}

func (q *queue) resume(t *task) {
	if t.done {
		return
	}
	if t.fibre == nil {
		t.fibre = q.takeFibre()
	}
	outer := q.current
	q.current = t
	t.waits++
	t.next()
	q.current = outer
}

// wait suspends the running task until start's argument is called, which must be
// from a later event.
func (q *queue) wait(start func(wake func())) {
	t := q.current
	waits := t.waits
	start(func() {
		if t.waits == waits && !t.done {
			q.resume(t)
		}
	})
	t.yield(struct{}{})
}
