package mesh

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multistream"
)

const (
	callTimeout = 30 * time.Second

	// maxCalls run at once on a session, and as many again that are routed, so
	// that a collection cannot hold up a neighbour's pushes. More wait their turn.
	maxCalls = 16
	// maxStreams leaves room for gossip, and for streams that are being reset.
	maxStreams = 2*maxCalls + 16
)

// callStream carries one call at a time, and is kept for the next.
type callStream struct {
	network.Stream
	in    *bufio.Reader
	fresh bool // its protocol is yet to be agreed
}

func newCallStream(s network.Stream) *callStream {
	return &callStream{Stream: s, in: bufio.NewReaderSize(s, 512), fresh: true}
}

// Call sends request to the last hub of route and returns its answer. The first
// is a link, or a hub that a visitor entered at, and each passes the request to
// the next over a link. Without a deadline in ctx a call may take 30 s. A call
// that fails may still have been served; the error is a *RemoteError if a hub
// sent it back.
func (m *Mesh) Call(ctx context.Context, route []peer.ID, request []byte) ([]byte, error) {
	switch {
	case len(route) == 0 || len(route) > maxRoute:
		return nil, fmt.Errorf("a route has 1 to %d hubs, not %d", maxRoute, len(route))
	case len(request) > MaxMessage:
		return nil, fmt.Errorf("a request of %d bytes is over the limit of %d", len(request), MaxMessage)
	}
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, callTimeout)
		defer cancel()
	}
	var path []peer.ID
	if len(route) > 1 {
		path = append([]peer.ID{m.id}, route[1:]...)
	}
	return m.send(ctx, route[0], path, request)
}

func (m *Mesh) send(ctx context.Context, next peer.ID, path []peer.ID, request []byte) ([]byte, error) {
	head, err := header{size: len(request), path: path}.encode()
	if err != nil {
		return nil, err
	}
	s, err := m.firstHop(ctx, next)
	if err != nil {
		return nil, err
	}
	turns := s.direct
	if len(path) > 0 {
		turns = s.routed
	}
	if err := turns.Acquire(ctx, 1); err != nil {
		return nil, fmt.Errorf("call to %q: %w", s.name, err)
	}
	defer turns.Release(1)

	began := time.Now()
	h, answer, err := s.call(ctx, head, request)
	switch {
	case err == nil && h.failed:
		return nil, m.decodeFailure(answer)
	case err == nil:
		return answer, nil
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
	return nil, fmt.Errorf("call to %q: %w", s.name, err)
}

func (s *session) call(ctx context.Context, head, request []byte) (header, []byte, error) {
	stream, err := s.takeStream(ctx)
	if err != nil {
		return header{}, nil, err
	}
	intact := context.AfterFunc(ctx, func() {
		_ = stream.SetDeadline(time.Now()) // a reset alone can wait behind a full socket
		_ = stream.Reset()
	})
	h, answer, err := stream.exchange(head, request)
	if !intact() {
		return h, answer, err
	}
	if err != nil {
		_ = stream.Reset()
		return h, nil, err
	}
	s.mu.Lock()
	s.idle = append(s.idle, stream)
	s.mu.Unlock()
	return h, answer, nil
}

func (s *session) takeStream(ctx context.Context) (*callStream, error) {
	s.mu.Lock()
	if last := len(s.idle) - 1; last >= 0 {
		stream := s.idle[last]
		s.idle = s.idle[:last]
		s.mu.Unlock()
		return stream, nil
	}
	s.mu.Unlock()
	stream, err := s.conn.NewStream(ctx)
	if err != nil {
		return nil, err
	}
	return newCallStream(stream), nil
}

func (c *callStream) exchange(head, request []byte) (header, []byte, error) {
	if c.fresh {
		if err := multistream.SelectProtoOrFail(callProtocol, c); err != nil {
			return header{}, nil, err
		}
		c.fresh = false
	}
	if err := writeMessage(c, head, request); err != nil {
		return header{}, nil, err
	}
	h, err := readHeader(c.in)
	if err != nil {
		return header{}, nil, err
	}
	answer, err := readBody(c.in, h)
	return h, answer, err
}
