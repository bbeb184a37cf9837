package api

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"meshnode/internal/output/export"
	"meshnode/internal/segment"
	"meshnode/node/reading"
)

// A collection travels as frames: a kind, a length of four bytes, and a body.
// Only the last frame says that it is whole.
const streamType = "application/vnd.meshnode.segments.v1"

const (
	frameOrigin  = 'o' // JSON: the hub of the segments that follow
	frameSegment = 's'
	frameAlive   = '.' // empty: the hub is still at work
	frameEnd     = 'e' // JSON: an ending
)

const maxFrameBytes = 2 * export.MaxStateBytes

type ending struct {
	export.Answer
	Error string `json:"error,omitempty"`
}

type streamWriter struct {
	origin reading.Origin

	mu    sync.Mutex
	w     io.Writer
	flush func()
	err   error
}

func (s *streamWriter) frame(kind byte, body []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, part := range [][]byte{binary.BigEndian.AppendUint32([]byte{kind}, uint32(len(body))), body} {
		if s.err == nil {
			_, s.err = s.w.Write(part)
		}
	}
	if kind == frameAlive {
		s.flush()
	}
	return s.err
}

func (s *streamWriter) segment(origin reading.Origin, seg segment.Segment) error {
	if origin != s.origin {
		s.origin = origin
		body, _ := json.Marshal(origin) // strings cannot fail
		_ = s.frame(frameOrigin, body)  // the next frame returns the error
	}
	return s.frame(frameSegment, seg.Bytes())
}

// keepAlive lets the client tell a slow radio from a hub that hangs.
func (s *streamWriter) keepAlive(every time.Duration) (stop func()) {
	var running sync.WaitGroup
	done := make(chan struct{})
	running.Go(func() {
		for tick := time.Tick(every); ; {
			select {
			case <-tick:
				_ = s.frame(frameAlive, nil)
			case <-done:
				return
			}
		}
	})
	return func() {
		close(done)
		running.Wait()
	}
}

// end may fail in silence: a stream without its end is an error at the client.
func (s *streamWriter) end(answer export.Answer, failure error) {
	e := ending{Answer: answer}
	if failure != nil {
		e = ending{Error: failure.Error()}
	}
	if body, err := json.Marshal(e); err == nil {
		_ = s.frame(frameEnd, body)
	}
}

// readStream checks each segment's signature again, since HTTP vouches for nothing.
func readStream(stream io.Reader, sink export.Sink) (export.Answer, error) {
	var (
		r      = bufio.NewReaderSize(stream, 64<<10)
		origin reading.Origin
		signer string
		last   segment.Segment
	)
	for {
		kind, body, err := readFrame(r)
		if err != nil {
			return export.Answer{}, fmt.Errorf("the collection was cut short: %w", err)
		}
		switch kind {
		case frameAlive:
		case frameOrigin:
			err = json.Unmarshal(body, &origin)
		case frameSegment:
			var seg segment.Segment
			if seg, err = segment.Parse(body); err == nil {
				err = seg.Verify()
			}
			if err != nil {
				break
			}
			if signer == "" || seg.Hub != last.Hub {
				signer, last = seg.Hub.String(), seg
			}
			if signer != origin.ID {
				err = fmt.Errorf("a segment of %s came as one of %q", signer, origin.ID)
			} else if err := sink(origin, seg); err != nil {
				return export.Answer{}, err
			}
		case frameEnd:
			var e ending
			if err = json.Unmarshal(body, &e); err != nil {
				break
			}
			if e.Error != "" {
				return export.Answer{}, errors.New(e.Error)
			}
			return e.Answer, nil
		default:
			err = fmt.Errorf("unknown frame %q", kind)
		}
		if err != nil {
			return export.Answer{}, fmt.Errorf("the hub's answer is damaged: %w", err)
		}
	}
}

func readFrame(r io.Reader) (kind byte, body []byte, err error) {
	var head [5]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return 0, nil, err
	}
	size := binary.BigEndian.Uint32(head[1:])
	if size > maxFrameBytes {
		return 0, nil, fmt.Errorf("a frame has %d bytes, and the limit is %d", size, maxFrameBytes)
	}
	// Beyond a segment's size, memory is taken as bytes arrive and not on the word of the length.
	buf := bytes.NewBuffer(make([]byte, 0, min(size, segment.MaxBytes)+bytes.MinRead))
	_, err = io.CopyN(buf, r, int64(size))
	return head[0], buf.Bytes(), err
}
