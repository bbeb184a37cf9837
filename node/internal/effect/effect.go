// Package effect is what a hub's state machines ask of their driver. They do no
// I/O but to read the store, start no goroutine and read no clock.
package effect

import (
	"context"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/wire"
)

// A Call is a request to send. Once Reply is filled in, or the call has failed,
// Then is the event that tells the machine.
type Call struct {
	Route   []ident.ID
	Request wire.Request
	Reply   codec.Value
	Then    func(error)
}

// A Job is straight-line work, such as a collection, that runs beside the hub.
// It touches the hub only through its Env.
type Job func(ctx context.Context, env Env)

// An Env is all that a job may wait for, so that a driver can schedule it exactly.
type Env interface {
	wire.Network
	// Do runs an event of the hub, and returns once its commits are synced. It
	// fails if they are refused, or if the hub has stopped.
	Do(event func()) error
	Sleep(ctx context.Context, d time.Duration)
}

// A List gathers the effects of events, and knows the time of the present one.
type List struct {
	Now   time.Time
	Calls []Call
	Jobs  []Job
	// Wake is the earliest time that was asked about and has not come.
	Wake time.Time
}

// Reached reports whether a time has come, and if not sets the timer for it. So
// a machine cannot wait for a time and forget to be woken.
func (l *List) Reached(t time.Time) bool {
	if !l.Now.Before(t) {
		return true
	}
	l.WakeAt(t)
	return false
}

// WakeAt sets the timer for a time that has not come.
func (l *List) WakeAt(t time.Time) {
	if l.Now.Before(t) && (l.Wake.IsZero() || t.Before(l.Wake)) {
		l.Wake = t
	}
}

// Elapsed is Reached for the end of a period. One that never began has elapsed.
func (l *List) Elapsed(since time.Time, period time.Duration) bool {
	return since.IsZero() || l.Reached(since.Add(period))
}

// Call asks for a request to be sent.
func (l *List) Call(route []ident.ID, request wire.Request, reply codec.Value, then func(error)) {
	l.Calls = append(l.Calls, Call{route, request, reply, then})
}

// Start asks for a job to be run.
func (l *List) Start(job Job) { l.Jobs = append(l.Jobs, job) }

// Soon sets the timer for the next instant, for work that goes on a little at a time.
func (l *List) Soon() { l.WakeAt(l.Now.Add(time.Millisecond)) }
