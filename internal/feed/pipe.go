package feed

import (
	"context"
	"io"
	"sync/atomic"
	"time"
)

// holdTime is how long a pipe may be looked at before its rows count as held back.
const holdTime = 3 * time.Second

// A pipe is an input that may be slow. The layout of a CSV is settled from many
// rows, so none comes out of a slow one for a long time. An interruption must
// not cost those rows, so until then it ends the input as its writer could have.
type pipe struct {
	r       io.Reader
	stop    context.Context
	settled atomic.Bool // readings have begun to come out
	begun   atomic.Bool
	held    atomic.Bool // for at least a moment: it is slow
	cut     atomic.Bool // the interruption ended it
	last    byte
}

func (p *pipe) holding() bool { return p.begun.Load() && !p.settled.Load() }

// cutting reports, after an interruption, whether the reader will end by itself.
func (p *pipe) cutting() bool { return p.held.Load() && (p.holding() || p.cut.Load()) }

func (p *pipe) Read(b []byte) (int, error) {
	if p.stop.Err() == nil && p.settled.Load() {
		p.last = 0 // not followed from here on
		return p.r.Read(b)
	}
	type chunk struct {
		bytes []byte
		err   error
	}
	read := make(chan chunk, 1)
	if p.stop.Err() == nil {
		go func(own []byte) {
			n, err := p.r.Read(own)
			read <- chunk{own[:n], err}
		}(make([]byte, len(b)))
	}
	select {
	case c := <-read:
		if len(c.bytes) > 0 {
			p.last = c.bytes[len(c.bytes)-1]
			p.begun.Store(true)
		}
		return copy(b, c.bytes), c.err
	case <-p.stop.Done():
		if p.cut.Store(true); p.held.Load() && p.last == '\n' { // half a line could read as another number
			return 0, io.EOF
		}
		return 0, context.Cause(p.stop)
	}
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
