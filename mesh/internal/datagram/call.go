package datagram

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// After a second call in a row goes unanswered, as behind a firewall, datagrams
// are left alone for a time that doubles.
const firstRest, longestRest = 15 * time.Second, 30 * time.Minute

type caller struct {
	number  atomic.Uint64 // of the latest call
	replies chan reply

	turn      sync.Mutex // held from a call's start until it is answered or claimed
	shared    history    // empty unless the last call was answered
	misses    int
	restUntil time.Time
}

type reply struct {
	number uint64
	held   bool
	body   []byte
}

// A Claim finishes over TCP the call of that number. The request is nil if the
// other end is known to have it.
type Claim func(number uint64, request []byte) ([]byte, error)

// Call sends a request, and turns to claim if the answer has not come within
// wait. If the channel cannot take the call now, nothing is sent and taken is false.
func (c *Channel) Call(ctx context.Context, request []byte, wait time.Duration, claim Claim) (answer []byte, taken bool, err error) {
	if len(request) > MaxBody || !c.takeTurn() {
		return nil, false, nil
	}
	defer c.turn.Unlock()
	r, replied := c.exchange(ctx, kindRequest, c.shared.shorten(request), c.shared, wait)
	if h := c.shared.then(request); replied && !r.held {
		if answer, ok := h.restore(r.body); ok {
			c.shared = h.then(answer)
			return answer, true, nil
		}
	}
	if c.shared = nil; replied {
		answer, err = claim(r.number, nil)
	} else {
		answer, err = claim(c.number.Load(), request)
	}
	if err != nil && ctx.Err() != nil {
		c.send(kindPing, c.number.Add(1), nil, nil)
	}
	return answer, true, err
}

// Ping reports whether the other end has answered within wait.
func (c *Channel) Ping(ctx context.Context, wait time.Duration) bool {
	if !c.takeTurn() {
		return false
	}
	defer c.turn.Unlock()
	_, replied := c.exchange(ctx, kindPing, nil, nil, wait)
	return replied
}

func (c *caller) takeTurn() bool {
	if !c.turn.TryLock() {
		return false
	}
	if time.Now().Before(c.restUntil) {
		c.turn.Unlock()
		return false
	}
	return true
}

func (c *Channel) exchange(ctx context.Context, kind byte, body []byte, cited history, wait time.Duration) (r reply, replied bool) {
	number := c.number.Add(1)
	c.send(kind, number, body, cited)
	for late := time.After(wait); ; {
		select {
		case r := <-c.replies:
			if c.misses = 0; r.number == number {
				return r, true
			}
		case <-late:
			if c.misses++; c.misses > 1 {
				c.restUntil = time.Now().Add(min(firstRest<<min(c.misses-2, 10), longestRest))
			}
			return reply{}, false
		case <-ctx.Done():
			return reply{}, false
		}
	}
}

// takeReply replaces any that nobody has waited for. Only Serve calls it.
func (c *caller) takeReply(r reply) {
	select {
	case <-c.replies:
	default:
	}
	c.replies <- r
}
