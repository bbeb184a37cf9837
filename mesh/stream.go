package mesh

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/multiformats/go-multistream"

	"meshnode/mesh/internal/tcp"
)

// callStream carries one call at a time, and is kept for the next.
type callStream struct {
	raw network.Stream
	in  *bufio.Reader
	out io.Writer
	// opening goes before the first message.
	opening []byte
}

func newCallStream(raw network.Stream, agreed io.ReadWriter) *callStream {
	return &callStream{raw: raw, in: bufio.NewReaderSize(agreed, 512), out: agreed}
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
	raw, err := s.conn.NewStream(ctx)
	if err != nil {
		return nil, err
	}
	if s.lean {
		stream := newCallStream(raw, raw)
		stream.opening = []byte{leanCalls}
		return stream, nil
	}
	// The first request does not wait for the protocol to be confirmed.
	return newCallStream(raw, multistream.NewMSSelect(raw, callProtocol)), nil
}

func (s *session) callOnStream(ctx context.Context, c *call, h header, request []byte) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	stream, err := s.takeStream(ctx)
	if err != nil {
		return err
	}
	intact := context.AfterFunc(ctx, func() {
		_ = stream.raw.SetDeadline(time.Now()) // a reset alone can wait behind a full socket
		_ = stream.raw.Reset()
	})
	count := func(n int) { c.moved.Add(int64(n)) }
	if err = s.write(ctx, stream, h, watched{bytes.NewReader(request), count}); err == nil {
		if h, err = readHeader(stream.in); err == nil {
			err = c.take(h, watched{stream.in, count})
		}
	}
	if !intact() {
		return err
	}
	if err != nil {
		_ = stream.raw.Reset()
		return err
	}
	s.mu.Lock()
	s.idle = append(s.idle, stream)
	s.mu.Unlock()
	return nil
}

// write sends a message. A small one goes at once, in one packet, unless it is
// in the background; any other goes in chunks, as the link has room.
func (s *session) write(ctx context.Context, stream *callStream, h header, body io.Reader) error {
	chunk, err := h.encode()
	if err != nil {
		return err
	}
	chunk, stream.opening = append(stream.opening, chunk...), nil
	background := isBackground(ctx)
	for left, next := h.size, tcp.MinChunk; ; chunk = chunk[:0] {
		size := min(left, next)
		chunk = append(chunk, make([]byte, size)...)
		if _, err := io.ReadFull(body, chunk[len(chunk)-size:]); err != nil {
			return err
		}
		if background || h.size > tcp.MinChunk {
			if next, err = s.pacer.Wait(ctx, len(chunk), background); err != nil {
				return err
			}
		}
		if _, err := stream.out.Write(chunk); err != nil {
			return err
		}
		left -= size
		if left == 0 {
			return nil
		}
	}
}

// watched is a reader that tells of each read.
type watched struct {
	io.Reader
	read func(n int)
}

func (w watched) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	w.read(n)
	return n, err
}
