package datagram

import (
	"context"
	"errors"
	"sync"
)

// maxHandlers leaves room for those that are slow to notice that they were withdrawn.
const maxHandlers = 8

var errWithdrawn = errors.New("the call was withdrawn")

type server struct {
	mu       sync.Mutex
	latest   uint64  // the highest number that has come, by either way
	parcel   *parcel // its call, if that came as a datagram and is not yet claimed
	handlers int
	answered history // up to the last answer that was sent
}

// parcel is a call that came as a datagram, and its outcome.
type parcel struct {
	number uint64
	ctx    context.Context
	cancel context.CancelFunc
	done   chan struct{}
	answer []byte
	err    error
}

func (s *server) nextEndingIn(low uint64) uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := s.latest + 1
	return next + (low-next)&numberMask
}

func (s *server) remembered() history {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.answered
}

// advance withdraws the call before number. It is called with s.mu held.
func (s *server) advance(number uint64) {
	if s.parcel != nil {
		s.parcel.cancel()
	}
	s.latest, s.parcel = number, nil
}

// begin returns nil if the datagram is to be passed over.
func (s *server) begin(ctx context.Context, number uint64) *parcel {
	s.mu.Lock()
	defer s.mu.Unlock()
	if number <= s.latest || s.handlers == maxHandlers {
		return nil
	}
	s.advance(number)
	s.handlers++
	s.parcel = &parcel{number: number, done: make(chan struct{})}
	s.parcel.ctx, s.parcel.cancel = context.WithCancel(ctx)
	return s.parcel
}

func (c *Channel) answer(p *parcel, kind byte, request []byte, h history, handle Handler) {
	if kind == kindRequest {
		p.answer, p.err = handle(p.ctx, request)
	}
	p.cancel()
	close(p.done)
	held := p.err != nil || len(p.answer) > MaxBody
	c.mu.Lock()
	if c.handlers--; kind == kindRequest && !held && p.number == c.latest {
		c.answered = h.then(p.answer)
	}
	c.mu.Unlock()
	if held {
		c.send(kindHeld, p.number, nil, nil)
	} else {
		c.send(kindAnswer, p.number, h.shorten(p.answer), nil)
	}
}

// Claim answers a numbered call that has come over TCP: with the outcome of its
// datagram, or if that never came, by calling serve.
func (c *Channel) Claim(ctx context.Context, number uint64, serve func() ([]byte, error)) ([]byte, error) {
	c.mu.Lock()
	p, unseen := c.parcel, number > c.latest
	if unseen {
		c.advance(number)
	} else if number == c.latest {
		c.parcel = nil
	}
	c.mu.Unlock()
	switch {
	case unseen:
		return serve()
	case p == nil || p.number != number:
		return nil, errWithdrawn
	}
	defer context.AfterFunc(ctx, p.cancel)()
	<-p.done
	return p.answer, p.err
}
