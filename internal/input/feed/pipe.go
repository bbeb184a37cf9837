package feed

import (
	"context"
	"io"
	"time"

	"meshnode/internal/input/lines"
)

// patience is how long a pipe may take over lines.SlowBytes before it counts as a live feed.
const patience = time.Second

// A pipe is an input that may keep its reader waiting. It says when it does,
// and can be interrupted, so that the rows its reader holds back come out.
type pipe struct {
	r    io.Reader
	stop context.Context
	live bool // may return lines.ErrIdle

	buf     []byte
	pending chan chunk // the read under way, if any
	chunk              // what is left of the last
	// What has come and how long it took, since the pipe last proved fast or idle.
	given  int
	waited time.Duration
}

type chunk struct {
	bytes []byte
	err   error
}

func (p *pipe) Read(b []byte) (int, error) {
	if len(p.bytes) == 0 && p.err == nil {
		if err := p.wait(); err != nil {
			return 0, err
		}
	}
	n := copy(b, p.bytes)
	p.bytes = p.bytes[n:]
	if len(p.bytes) > 0 {
		return n, nil
	}
	return n, p.err
}

func (p *pipe) wait() error {
	if p.pending == nil {
		if p.stop.Err() != nil {
			return lines.ErrStopped
		}
		if p.buf == nil {
			p.buf = make([]byte, 64<<10)
		}
		p.pending = make(chan chunk, 1)
		go func(done chan<- chunk) {
			n, err := p.r.Read(p.buf)
			done <- chunk{p.buf[:n], err}
		}(p.pending)
	}
	var idle <-chan time.Time
	start := time.Now()
	if p.live && p.given > 0 {
		idle = time.After(patience - p.waited)
	}
	select {
	case p.chunk = <-p.pending:
	case <-idle:
		p.given, p.waited = 0, 0
		return lines.ErrIdle
	case <-p.stop.Done():
		select {
		case p.chunk = <-p.pending:
		default:
			return lines.ErrStopped
		}
	}
	p.pending = nil
	if idle != nil {
		p.waited += time.Since(start)
	}
	p.given += len(p.bytes)
	if p.given > lines.SlowBytes {
		p.given, p.waited = 1, 0
	}
	return nil
}

// seekable reports whether input is a file, which never keeps a reader waiting.
func seekable(input io.Reader) bool {
	s, ok := input.(io.Seeker)
	if ok {
		_, err := s.Seek(0, io.SeekCurrent)
		ok = err == nil
	}
	return ok
}
