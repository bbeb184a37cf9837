// Package batch gathers the readings of streams, such as a P1 port or a
// broker, and stores them together: a segment a reading would wear out an SD
// card and fill the radio with headers.
package batch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"meshnode/node/reading"
)

// DefaultFlush is how long a reading may wait to be stored.
const DefaultFlush = 10 * time.Second

// Sizes are of memory, as sizeOf reckons it.
const (
	fullBatch = 2 << 20  // stored without waiting
	maxHeld   = 16 << 20 // while the store refuses: two hours of a meter that reports each second
	// maxRetry keeps a long flush interval from delaying the retries too.
	maxRetry = 10 * time.Second
)

// ErrClosed is returned for readings that come after Close.
var ErrClosed = errors.New("the hub is stopping")

// A Store returns nil once the readings are on disk. It must not change them.
type Store func(context.Context, []reading.Reading) error

// A batch is what goes to the store in one call.
type batch struct {
	readings []reading.Reading
	size     int
	stored   chan struct{}
	sealed   bool // it takes no more readings
}

// A Batcher may be used from many goroutines.
type Batcher struct {
	store         Store
	flush         time.Duration
	log           *slog.Logger
	refused       Throttle
	dropping      Throttle
	begun, hurry  chan struct{}
	stop, stopped chan struct{}

	mu      sync.Mutex
	changed sync.Cond
	refusal error    // the store's last answer
	queue   []*batch // oldest first
	held    int
	dropped int64
	closed  bool
}

// Start returns a Batcher that stores each reading within flush, or
// DefaultFlush if that is zero. Close it after the streams have stopped.
func Start(store Store, flush time.Duration, log *slog.Logger) *Batcher {
	b := &Batcher{store: store, flush: cmp.Or(flush, DefaultFlush), log: log,
		begun: make(chan struct{}, 1), hurry: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan struct{})}
	b.changed.L = &b.mu
	go b.run()
	return b
}

// Add takes over readings from a stream that will not repeat them. It waits for
// a store that is slow; but if the store has refused so much that there is no
// room, they are dropped and counted.
func (b *Batcher) Add(readings []reading.Reading) {
	if _, err := b.submit(context.Background(), readings, false); err != nil {
		b.drop(len(readings), err)
	}
}

// Submit takes over readings, waiting for room if need be. The channel is
// closed once they are stored. An error means that none was taken.
func (b *Batcher) Submit(ctx context.Context, readings []reading.Reading) (stored <-chan struct{}, err error) {
	return b.submit(ctx, readings, true)
}

func (b *Batcher) submit(ctx context.Context, readings []reading.Reading, patient bool) (<-chan struct{}, error) {
	size, now := 0, time.Now()
	for i := range readings {
		r := &readings[i]
		// The store would refuse the whole batch, for good.
		if err := r.Validate(); err != nil {
			return nil, fmt.Errorf("meter %.40q: %w", r.Meter, err)
		}
		size += sizeOf(r)
		if r.Received.IsZero() {
			r.Received = now
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.held >= maxHeld {
		defer context.AfterFunc(ctx, func() { b.change(func() {}) })()
	}
	for ; b.held >= maxHeld && !b.closed; b.changed.Wait() {
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		if b.refusal != nil && !patient {
			return nil, fmt.Errorf("no more can be kept in memory: %w", b.refusal)
		}
	}
	if b.closed {
		return nil, ErrClosed
	}
	if len(b.queue) == 0 || b.queue[len(b.queue)-1].sealed {
		b.queue = append(b.queue, &batch{stored: make(chan struct{})})
		signal(b.begun)
	}
	last := b.queue[len(b.queue)-1]
	last.readings = append(last.readings, readings...)
	last.size, b.held = last.size+size, b.held+size
	if last.size >= fullBatch {
		last.sealed = true
		b.Hurry()
	}
	return last.stored, nil
}

// change alters the state, and has those who wait for room look again.
func (b *Batcher) change(alter func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	alter()
	b.changed.Broadcast()
}

func sizeOf(r *reading.Reading) int {
	const readingBytes, valueBytes = 96, 40
	size := readingBytes + len(r.Meter) + cap(r.Values)*valueBytes
	for _, v := range r.Values {
		size += len(v.Name) + len(v.Text)
	}
	return size
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Hurry stores what has been gathered without waiting for the interval.
func (b *Batcher) Hurry() { signal(b.hurry) }

// Dropped counts the readings that were taken and will never be stored.
func (b *Batcher) Dropped() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.dropped
}

func (b *Batcher) drop(n int, why error) {
	b.mu.Lock()
	b.dropped += int64(n)
	total := b.dropped
	b.mu.Unlock()
	if b.dropping.Allow() {
		b.log.Error("dropping readings", "error", why, "dropped", total)
	}
}

func (b *Batcher) run() {
	defer close(b.stopped)
	for b.wait(b.begun, nil) && b.wait(b.hurry, time.After(b.flush)) {
		err := b.storeAll()
		if err == nil {
			continue
		}
		for ; err != nil; err = b.storeAll() {
			if b.refused.Allow() {
				b.log.Error("cannot store readings; keeping them in memory and trying again", "error", err)
			}
			if !b.wait(nil, time.After(min(b.flush, maxRetry))) {
				return
			}
		}
		b.log.Info("storing readings again", "dropped", b.Dropped())
	}
}

// wait reports false if the Batcher is closed first.
func (b *Batcher) wait(signalled <-chan struct{}, due <-chan time.Time) bool {
	select {
	case <-signalled:
	case <-due:
	case <-b.stop:
		return false
	}
	return true
}

// storeAll stores the batches that are queued now. A failed call may have
// stored a part, which is harmless: equal readings are collected once.
func (b *Batcher) storeAll() error {
	b.mu.Lock()
	n := len(b.queue)
	b.mu.Unlock()
	for range n {
		b.mu.Lock()
		first := b.queue[0]
		first.sealed = true
		b.mu.Unlock()
		if err := b.store(context.Background(), first.readings); err != nil {
			b.change(func() { b.refusal = err })
			return err
		}
		b.change(func() {
			b.queue[0] = nil
			b.queue, b.held, b.refusal = b.queue[1:], b.held-first.size, nil
		})
		close(first.stored)
	}
	return nil
}

// Close stores what is left, or says how much could not be. Call it once.
func (b *Batcher) Close() error {
	b.change(func() { b.closed = true })
	close(b.stop)
	<-b.stopped
	err := b.storeAll()
	if err == nil {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	lost := 0
	for _, left := range b.queue {
		lost += len(left.readings)
	}
	b.dropped += int64(lost)
	return fmt.Errorf("the last readings (%d) were not stored: %w", lost, err)
}
