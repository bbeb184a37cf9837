package tcp

import (
	"context"
	"time"
)

const (
	// MinChunk fills three segments, with its framing.
	MinChunk = 4200
	// MaxChunk fits one frame of the layers below.
	MaxChunk = 15 * MinChunk
	// queueFor is how much of the link's time bulk data may take up ahead of a small message.
	queueFor = 250 * time.Millisecond
)

// A Pacer deals a connection to large messages a chunk at a time, and no faster
// than it delivers. Otherwise the kernel would take minutes' worth at once, and
// everything else would wait behind that.
//
// Senders take turns, and those in the background share one turn between them.
type Pacer struct {
	stats            func() Stats
	turn, background chan struct{}

	// The rest belongs to whoever has the turn.
	dealt  int64 // what Acked comes to once all chunks have arrived
	window int64 // what the link delivers in a period
	since  time.Time
	acked  int64 // at since
}

// NewPacer paces by stats. While those are not Known, nobody waits.
func NewPacer(stats func() Stats) *Pacer {
	return &Pacer{stats: stats, turn: make(chan struct{}, 1), background: make(chan struct{}, 1)}
}

// Wait returns when a chunk of that size may be written, with the size for the next.
func (p *Pacer) Wait(ctx context.Context, size int, background bool) (next int, err error) {
	queues := []chan struct{}{p.background, p.turn}
	if !background {
		queues = queues[1:]
	}
	for _, queue := range queues {
		select {
		case queue <- struct{}{}:
			defer func() { <-queue }()
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	}
	for waited := time.Duration(0); ; {
		s := p.stats()
		if !s.Known {
			return MaxChunk, nil
		}
		p.measure(time.Now(), s)
		// The last chunk may still be on its way to the kernel, but not after a pause.
		if written := s.Acked + s.Unacked; waited > 0 || written > p.dealt {
			p.dealt = written
		}
		if p.dealt-s.Acked <= max(p.window, MinChunk/2) {
			p.dealt += int64(size)
			return int(min(max(p.window/2/MinChunk, 1)*MinChunk, MaxChunk)), nil
		}
		pause := min(time.Millisecond+waited/2, queueFor/10)
		select {
		case <-time.After(pause):
			waited += pause
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	}
}

// measure lets the window grow with each acknowledgement, and starts afresh each period.
func (p *Pacer) measure(now time.Time, s Stats) {
	period, elapsed, delivered := queueFor+s.MinRTT, now.Sub(p.since), s.Acked-p.acked
	if elapsed < period {
		p.window = max(p.window, delivered)
		return
	}
	p.window = int64(float64(delivered) * period.Seconds() / elapsed.Seconds())
	p.since, p.acked = now, s.Acked
}
