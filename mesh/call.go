package mesh

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/semaphore"

	"meshnode/mesh/internal/tcp"
)

const (
	// A call without a deadline may stand still for stallTimeout. Beyond its first
	// link it cannot be seen to move, so each further hop adds to that.
	stallTimeout = 30 * time.Second
	stallPerHop  = 2 * time.Minute

	// maxCalls run at once on a session, and as many again that are routed, so
	// that a collection cannot hold up a neighbour's pushes. More wait their turn.
	maxCalls = 16
	// maxBackground of them leave turns for the others.
	maxBackground = maxCalls / 2
	// maxStreams leaves room for gossip, and for streams that are being reset.
	maxStreams = 2*maxCalls + 16
)

var errStalled = fmt.Errorf("it stood still: %w", context.DeadlineExceeded)

type backgroundKey struct{}

// Background returns a context that marks calls as bulk work that can wait. On
// every hop such calls and their answers take no more of the link, all together,
// than one other call does. A hub of release 947aae2 does not know the mark.
func Background(ctx context.Context) context.Context {
	return context.WithValue(ctx, backgroundKey{}, true)
}

func isBackground(ctx context.Context) bool { return ctx.Value(backgroundKey{}) != nil }

// Call sends request to the last hub of route and returns its answer. The first
// is a link, or a hub that a visitor entered at, and each passes the request to
// the next over a link. A call that fails may still have been served; the error
// is a *RemoteError if a hub sent it back.
//
// A link that dies fails its calls, so on a slow radio it is best to set no
// deadline in ctx. The call then lasts as long as bytes move, and fails with
// context.DeadlineExceeded once it has stood still for 30 s, and 2 min more for
// each hop after the first, up to 10 min.
func (m *Mesh) Call(ctx context.Context, route []peer.ID, request []byte) (answer []byte, err error) {
	switch {
	case len(route) == 0 || len(route) > maxRoute:
		return nil, fmt.Errorf("a route has 1 to %d hubs, not %d", maxRoute, len(route))
	case len(request) > MaxMessage:
		return nil, fmt.Errorf("a request of %d bytes is over the limit of %d", len(request), MaxMessage)
	}
	c := &call{request: request}
	if len(route) > 1 {
		c.path = append([]peer.ID{m.id}, route[1:]...)
	}
	if _, ok := ctx.Deadline(); !ok {
		c.patience = min(stallTimeout+time.Duration(len(route)-1)*stallPerHop, serveTimeout)
	}
	failed := false
	c.take = func(h header, body io.Reader) (err error) {
		failed = h.failed
		answer, err = readBody(body, h)
		return err
	}
	switch err := m.send(ctx, route[0], c); {
	case err != nil:
		return nil, err
	case failed:
		return nil, m.decodeFailure(answer)
	}
	return answer, nil
}

// call is a request on its way over one link.
type call struct {
	path     []peer.ID // as in header
	request  []byte
	take     func(h header, body io.Reader) error // reads the answer
	patience time.Duration                        // how long it may stand still; zero is for ever
	moved    atomic.Int64                         // its bytes that have gone or come
}

func (m *Mesh) send(ctx context.Context, next peer.ID, c *call) error {
	s, err := m.firstHop(ctx, next)
	if err != nil {
		return err
	}
	queues := []*semaphore.Weighted{s.background, s.direct}
	if len(c.path) > 0 {
		queues = []*semaphore.Weighted{s.routedBackground, s.routed}
	}
	if !isBackground(ctx) {
		queues = queues[1:]
	}
	for _, queue := range queues {
		if err := queue.Acquire(ctx, 1); err != nil {
			return fmt.Errorf("call to %q: %w", s.name, err)
		}
		defer queue.Release(1)
	}

	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	if c.patience > 0 {
		defer time.AfterFunc(c.patience/stallChecks, func() { s.supervise(ctx, c, cancel) }).Stop()
	}
	began := time.Now()
	switch err = s.call(ctx, c); {
	case err == nil:
		return nil
	case errors.Is(context.Cause(ctx), errStalled):
		err = errStalled
		m.log.Debug("call stood still", "hub", s.name)
	case ctx.Err() != nil:
		err = ctx.Err()
		// A forwarder sees its caller's deadline only as a cancellation.
		doubt := errors.Is(err, context.DeadlineExceeded) || time.Since(began) > probeTimeout
		if doubt && s.socket.silence() >= min(time.Since(began), probeTimeout) && m.begin() {
			go func() {
				defer m.work.Done()
				s.probe(probeTimeout)
			}()
		}
	case s.IsClosed():
		s.end(errors.New("the connection closed"))
		err = context.Cause(s.ctx)
	}
	return fmt.Errorf("call to %q: %w", s.name, err)
}

// stallChecks is how often a call is looked at within its patience.
const stallChecks = 10

// supervise cancels a call that stands still. It does not while the link is
// busy, since the call may be waiting for its turn at either end.
func (s *session) supervise(ctx context.Context, c *call, cancel context.CancelCauseFunc) {
	own, link, ownAt := c.moved.Load(), s.socket.moved(), time.Now()
	moving := func() bool {
		ownNow, linkNow := c.moved.Load(), s.socket.moved()
		if ownNow != own {
			ownAt = time.Now()
		} else if linkNow-link < tcp.MinChunk || time.Since(ownAt) > serveTimeout {
			return false
		}
		own, link = ownNow, linkNow
		return true
	}
	for still := 1; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(c.patience / stallChecks):
		}
		still++
		if still == stallChecks {
			// The pong comes after any of the answer that the radio is still repeating.
			if !s.probe(pingTimeout) {
				return
			}
		}
		if moving() {
			still = 0
		} else if still == stallChecks {
			cancel(errStalled)
			return
		}
	}
}

// call takes the short cut of a datagram if it can.
func (s *session) call(ctx context.Context, c *call) error {
	h := header{size: len(c.request), path: c.path, background: s.lean && isBackground(ctx)}
	if s.datagrams == nil || len(h.path) > 0 || h.background {
		return s.callOnStream(ctx, c, h, c.request)
	}
	claimed := false
	answer, taken, err := s.datagrams.Call(ctx, c.request, s.datagramWait(), func(number uint64, request []byte) ([]byte, error) {
		claimed = true
		return nil, s.callOnStream(ctx, c, header{size: len(request), claim: number}, request)
	})
	switch {
	case !taken:
		return s.callOnStream(ctx, c, h, c.request)
	case claimed:
		return err
	}
	return c.take(header{size: len(answer)}, bytes.NewReader(answer))
}

// datagramWait allows for a sync to an SD card, and for queues on the way.
func (s *session) datagramWait() time.Duration { return time.Second + 4*s.socket.stats().RTT }
