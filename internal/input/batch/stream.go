package batch

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

// Counters tell how one stream is doing, while it runs.
type Counters struct {
	Readings atomic.Int64
	Bad      atomic.Int64 // telegrams or messages that could not be read
	Up       atomic.Bool
	// Role is what the log calls the stream, if not an input.
	Role  string
	fault atomic.Pointer[string]
	doubt atomic.Pointer[string]
}

// Doubt notes what is amiss with a stream that works, or with "" that nothing is. It reports whether that is news.
func (c *Counters) Doubt(notice string) (news bool) {
	if c.Doubted() == notice {
		return false
	}
	c.doubt.Store(&notice)
	return true
}

// Doubted returns that notice.
func (c *Counters) Doubted() string {
	if doubt := c.doubt.Load(); doubt != nil {
		return *doubt
	}
	return ""
}

// Explain notes why the stream gives nothing.
func (c *Counters) Explain(fault error) { c.fault.Store(new(fault.Error())) }

// Fault returns the last such reason, or "".
func (c *Counters) Fault() string {
	if fault := c.fault.Load(); fault != nil {
		return *fault
	}
	return ""
}

// After dates a reading that has no time of its own, given the last one so
// dated. Those that come together get a millisecond each: otherwise they would
// lose their order, and equal ones would be collected as one.
func After(last, now time.Time) time.Time {
	now = now.UTC().Truncate(time.Millisecond)
	// Further ahead than that, the clock was put back.
	if ahead := last.Sub(now); ahead >= 0 && ahead < time.Hour {
		return last.Add(time.Millisecond)
	}
	return now
}

// A Throttle keeps a fault that repeats from flooding the log. It allows one
// line, then waits a minute, and twice as long each time up to an hour.
type Throttle struct {
	mu   sync.Mutex
	last time.Time
	gap  time.Duration
}

// Allow reports whether to log the fault this time.
func (t *Throttle) Allow() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch since := time.Since(t.last); {
	case since < t.gap:
		return false
	case since > 2*time.Hour:
		t.gap = time.Minute
	default:
		t.gap = min(2*t.gap, time.Hour)
	}
	t.last = time.Now()
	return true
}

// Persist calls connect again whenever it returns, until ctx ends. The stream
// calls up, with attributes for the log, once it works. Pauses grow while it
// does not, but stay short: a meter does not repeat what nobody heard.
func (c *Counters) Persist(ctx context.Context, log *slog.Logger, connect func(up func(attrs ...any)) error) {
	const shortest, longest = 250 * time.Millisecond, 5 * time.Second
	var throttle Throttle
	role := cmp.Or(c.Role, "input")
	pause, announce := shortest, true
	for {
		began := time.Now()
		err := connect(func(attrs ...any) {
			if !c.Up.Swap(true) && announce {
				log.Info(role+" working", attrs...)
				announce = false
			}
		})
		if c.Up.Swap(false) && time.Since(began) > pause {
			pause = shortest
		}
		if ctx.Err() != nil {
			return
		}
		c.Explain(err)
		if throttle.Allow() {
			log.Warn(role+" down; trying again", "error", err)
			announce = true
		}
		select {
		case <-time.After(pause):
			pause = min(2*pause, longest)
		case <-ctx.Done():
			return
		}
	}
}
