package mesh

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"meshnode/mesh/internal/tcp"
)

const (
	// Requests over smallRequest are read only while they fit in these budgets.
	smallRequest        = 16 << 10
	sessionRequestBytes = 2 * MaxMessage
	meshRequestBytes    = 6 * MaxMessage

	// transferTimeout is how long one chunk of a message may take.
	transferTimeout = 5 * time.Minute
	// serveTimeout is for a caller that never gives up.
	serveTimeout = 10 * time.Minute
)

// sortStream gives a new stream to the handler of its protocol.
func (m *Mesh) sortStream(raw network.Stream) {
	first := make([]byte, 1)
	if _, err := io.ReadFull(raw, first); err != nil {
		_ = raw.Reset()
		return
	}
	if first[0] == leanCalls && sessionOf(raw.Conn()).lean {
		m.serveStream(raw)
		return
	}
	name, handle, err := m.stack.host.Mux().Negotiate(struct {
		io.Reader
		io.WriteCloser
	}{io.MultiReader(bytes.NewReader(first), raw), raw})
	if err != nil || raw.SetProtocol(name) != nil || handle(name, raw) != nil {
		_ = raw.Reset()
	}
}

// serveStream answers a stream's calls in turn. It keeps reading while a call is
// served, and so learns at once when the caller gives up and resets the stream.
func (m *Mesh) serveStream(raw network.Stream) {
	defer func() { _ = raw.Reset() }()
	if !m.begin() {
		return
	}
	defer m.work.Done()
	s, stream := sessionOf(raw.Conn()), newCallStream(raw, raw)
	if !s.streams.TryAcquire(1) {
		return
	}
	defer s.streams.Release(1)
	ctx, cancel := context.WithCancel(m.ctx)
	defer cancel()
	defer context.AfterFunc(s.ctx, cancel)()
	defer context.AfterFunc(ctx, func() { _ = raw.SetDeadline(time.Now()) })()

	answered := make(chan struct{}, 1)
	answered <- struct{}{}
	for {
		h, err := readHeader(stream.in)
		if err != nil {
			return
		}
		<-answered
		release, err := m.reserve(ctx, s, h.size)
		if err != nil {
			return
		}
		body, done := unlessSlow(stream.in, cancel)
		request, err := readBody(body, h)
		done()
		if err != nil {
			release()
			return
		}
		m.work.Go(func() {
			defer func() { answered <- struct{}{} }()
			defer release()
			ctx := ctx
			if h.background {
				ctx = Background(ctx)
			}
			err := m.answer(ctx, s, h, request, func(h header, body io.Reader) error {
				body, done := unlessSlow(body, cancel)
				defer done()
				return s.write(ctx, stream, header{size: h.size, failed: h.failed}, body)
			})
			if err != nil {
				cancel()
			}
		})
	}
}

// unlessSlow returns r, and until done calls giveUp if a chunk of it takes too long.
func unlessSlow(r io.Reader, giveUp func()) (_ io.Reader, done func() bool) {
	slow, unread := time.AfterFunc(transferTimeout, giveUp), tcp.MinChunk
	return watched{r, func(n int) {
		unread -= n
		if unread <= 0 {
			unread = tcp.MinChunk
			slow.Reset(transferTimeout)
		}
	}}, slow.Stop
}

// reserve waits until a request of that size may be read.
func (m *Mesh) reserve(ctx context.Context, s *session, size int) (release func(), err error) {
	if err := s.serving.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	if size <= smallRequest {
		return func() { s.serving.Release(1) }, nil
	}
	bytes := int64(size)
	if err = s.requests.Acquire(ctx, bytes); err == nil {
		if err = m.requests.Acquire(ctx, bytes); err == nil {
			return func() {
				m.requests.Release(bytes)
				s.requests.Release(bytes)
				s.serving.Release(1)
			}, nil
		}
		s.requests.Release(bytes)
	}
	s.serving.Release(1)
	return nil, err
}

// answer calls reply once. A forwarded answer goes on as it arrives, so that its
// links work at the same time; if it breaks off, so must the caller's stream.
func (m *Mesh) answer(ctx context.Context, s *session, h header, request []byte, reply func(header, io.Reader) error) error {
	var answer []byte
	var err error
	switch {
	case h.claim != 0 && s.datagrams != nil:
		answer, err = s.datagrams.Claim(ctx, h.claim, func() ([]byte, error) { return m.serve(ctx, s.RemotePeer(), s.linked, request) })
	case len(h.path) == 0:
		answer, err = m.serve(ctx, s.RemotePeer(), s.linked, request)
	case len(h.path) == 1:
		answer, err = m.serve(ctx, h.path[0], false, request)
	case slices.Contains(h.path[1:], m.id):
		err = fmt.Errorf("the route passes %q twice", m.cfg.Name)
	default:
		next, begun := h.path[1], false
		onward := &call{path: slices.Delete(h.path, 1, 2), request: request, patience: serveTimeout}
		onward.take = func(h header, body io.Reader) error {
			begun = true
			return reply(h, body)
		}
		if err = m.send(ctx, next, onward); begun {
			return err
		}
	}
	if err != nil {
		answer = m.encodeFailure(err)
	}
	return reply(header{size: len(answer), failed: err != nil}, bytes.NewReader(answer))
}

func (m *Mesh) serve(ctx context.Context, from peer.ID, linked bool, request []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, serveTimeout)
	defer cancel()
	answer, err := m.handler.Serve(ctx, from, linked, request)
	if err == nil && len(answer) > MaxMessage {
		return nil, errors.New("the answer is over the size limit")
	}
	return answer, err
}
