// Package feed moves the readings of a file or a pipe to a hub in batches,
// parsing the next batch while the last one is being stored.
package feed

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"meshnode/internal/input/file"
	"meshnode/node/reading"
)

// A batch is large enough to compress well and to spread the cost of a sync,
// and small enough for the memory of a hub.
const (
	batchReadings = 16 << 10
	batchBytes    = 2 << 20
)

// DefaultFlush is how long a reading from a slow pipe waits for company.
const DefaultFlush = time.Second

// graceTime is how long an interrupted job may take to store what it has read.
const graceTime = 10 * time.Second

// weight is roughly the memory that a reading takes.
func weight(r *reading.Reading) int {
	n := 64 + len(r.Meter)
	for _, v := range r.Values {
		n += 32 + len(v.Name) + len(v.Text)
	}
	return n
}

// Cut splits the first batch off rs.
func Cut(rs []reading.Reading) (batch, rest []reading.Reading) {
	n := 0
	for bytes := 0; n < len(rs) && !full(n, bytes); n++ {
		bytes += weight(&rs[n])
	}
	return rs[:n], rs[n:]
}

func full(readings, bytes int) bool { return readings >= batchReadings || bytes >= batchBytes }

// A Job reads one input.
type Job struct {
	file.Options
	// Flush is the longest that a reading waits for its batch to fill.
	Flush time.Duration
	// Store takes the batches, in order and one at a time. It may not keep the
	// slice. If it is nil, the job is a dry run.
	Store func(context.Context, []reading.Reading) error
	// BadRow, if set, is told of each row that cannot be read.
	BadRow func(*file.RowError)
	// Progress, if set, is told after each batch how many readings there have been.
	Progress func(readings int64)
	// Live, if set, makes a slow pipe a live feed, whose layout is settled from
	// the rows so far. It is told once what was understood, as no end may come.
	Live func(file.Summary)
}

// Result says how far a job got.
type Result struct {
	Stored int64 `json:"stored"`
	// Summary is nil unless the input was understood and read to its end.
	Summary *file.Summary `json:"summary,omitempty"`
}

// An InputError is a fault of the input, as opposed to one of the hub.
type InputError struct{ error }

func (e InputError) Unwrap() error { return e.error }

// Run stores all that it can read. When ctx ends or the input fails, it still
// stores what it has read by then: a pipe cannot give that again. If it returns
// before the input has ended, one read of the input may still be under way.
func (j Job) Run(ctx context.Context, input io.Reader) (Result, error) {
	q := newQueue()
	defer q.abandon()
	piped := !seekable(input)
	if piped {
		input = &pipe{r: input, stop: ctx, live: j.Live != nil}
	}
	var (
		summary file.Summary
		readErr error
		ended   = make(chan struct{})
	)
	go func() {
		defer close(ended)
		summary, readErr = j.read(input, q)
	}()

	storeCtx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(graceTime, cancel) })()

	var (
		result      Result
		read        int64
		batch       []reading.Reading
		due         <-chan time.Time
		interrupted = ctx.Done()
	)
	for done := false; !done; {
		select {
		case <-q.begun:
			due = time.After(j.Flush)
			continue
		case <-q.filled:
		case <-due:
		case <-ended:
			done = true
		case <-interrupted:
			interrupted = nil
			if piped {
				continue // the pipe ends now, and the rows held back come out
			}
			q.abandon()
			done = true
		case <-storeCtx.Done():
			return result, context.Cause(ctx)
		}
		batch, due = q.swap(batch), nil
		if len(batch) > 0 && j.Store != nil {
			if err := j.Store(storeCtx, batch); err != nil {
				return result, err
			}
			result.Stored += int64(len(batch))
		}
		read += int64(len(batch))
		if j.Progress != nil && !done {
			j.Progress(read)
		}
	}
	switch {
	case interrupted == nil, piped && ctx.Err() != nil:
		return result, context.Cause(ctx)
	case readErr != nil:
		return result, InputError{readErr}
	}
	result.Summary = &summary
	return result, nil
}

func (j Job) read(input io.Reader, q *queue) (file.Summary, error) {
	r, err := file.Open(input, j.Options)
	if err != nil {
		return file.Summary{}, err
	}
	defer r.Close()
	for {
		next, err := r.Next()
		if err == nil {
			if !q.add(next) {
				return file.Summary{}, nil
			}
			if j.Live != nil && r.Slow() {
				j.Live(r.Summary())
				j.Live = nil
			}
		} else if bad, ok := errors.AsType[*file.RowError](err); ok {
			if j.BadRow != nil {
				j.BadRow(bad)
			}
		} else if errors.Is(err, io.EOF) {
			return r.Summary(), nil
		} else {
			return file.Summary{}, err
		}
	}
}

// A queue holds the batch that is filling.
type queue struct {
	begun, filled chan struct{}

	mu        sync.Mutex
	room      sync.Cond
	batch     []reading.Reading
	bytes     int
	abandoned bool
}

func newQueue() *queue {
	q := &queue{begun: make(chan struct{}, 1), filled: make(chan struct{}, 1)}
	q.room.L = &q.mu
	return q
}

// add waits for room, and reports whether the reading is still wanted.
func (q *queue) add(r reading.Reading) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	for full(len(q.batch), q.bytes) && !q.abandoned {
		q.room.Wait()
	}
	if q.abandoned {
		return false
	}
	q.batch, q.bytes = append(q.batch, r), q.bytes+weight(&r)
	if len(q.batch) == 1 {
		q.begun <- struct{}{}
	}
	if full(len(q.batch), q.bytes) {
		q.filled <- struct{}{}
	}
	return true
}

// swap takes the batch, and leaves the memory of an earlier one to be filled.
func (q *queue) swap(spare []reading.Reading) []reading.Reading {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, signal := range []chan struct{}{q.begun, q.filled} {
		select {
		case <-signal:
		default:
		}
	}
	batch := q.batch
	q.batch, q.bytes = spare[:0], 0
	q.room.Signal()
	return batch
}

func (q *queue) abandon() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.abandoned = true
	q.room.Signal()
}
