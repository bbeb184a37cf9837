package mesh

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

const (
	// Requests over smallRequest are read only while they fit in these budgets.
	smallRequest        = 16 << 10
	sessionRequestBytes = 2 * MaxMessage
	meshRequestBytes    = 6 * MaxMessage

	// transferTimeout lets a whole message cross a link of 150 kbit/s.
	transferTimeout = 2 * time.Minute
	// serveTimeout is for a caller that never gives up.
	serveTimeout = 10 * time.Minute
)

// serveStream answers a stream's calls in turn. It keeps reading while a call is
// served, and so learns at once when the caller gives up and resets the stream.
func (m *Mesh) serveStream(raw network.Stream) {
	defer func() { _ = raw.Reset() }()
	if !m.begin() {
		return
	}
	defer m.work.Done()
	s, stream := sessionOf(raw.Conn()), newCallStream(raw)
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
		slow := time.AfterFunc(transferTimeout, cancel)
		request, err := readBody(stream.in, h)
		if !slow.Stop() || err != nil {
			release()
			return
		}
		m.work.Go(func() {
			defer func() { answered <- struct{}{} }()
			defer release()
			answer, err := m.serve(ctx, s, h, request)
			defer time.AfterFunc(transferTimeout, cancel).Stop()
			if m.writeAnswer(stream, answer, err) != nil {
				cancel()
			}
		})
	}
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

func (m *Mesh) serve(ctx context.Context, s *session, h header, request []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, serveTimeout)
	defer cancel()
	switch len(h.path) {
	case 0:
		return m.handler.Serve(ctx, s.RemotePeer(), s.linked, request)
	case 1:
		return m.handler.Serve(ctx, h.path[0], false, request)
	}
	if slices.Contains(h.path[1:], m.id) {
		return nil, fmt.Errorf("the route passes %q twice", m.cfg.Name)
	}
	next := h.path[1]
	return m.send(ctx, next, slices.Delete(h.path, 1, 2), request)
}

func (m *Mesh) writeAnswer(stream *callStream, answer []byte, failure error) error {
	if failure == nil && len(answer) > MaxMessage {
		failure = errors.New("the answer is over the size limit")
	}
	if failure != nil {
		answer = m.encodeFailure(failure)
	}
	head, err := header{size: len(answer), failed: failure != nil}.encode()
	if err != nil {
		return err
	}
	return writeMessage(stream, head, answer)
}
