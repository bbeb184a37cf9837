package export

import (
	"cmp"
	"context"
	"errors"
	"time"

	"meshnode/internal/output"
	"meshnode/internal/output/dedup"
	"meshnode/internal/output/table"
)

// A Destination keeps readings together with the place that they reach, so that
// it gains both or neither.
type Destination interface {
	// Begin returns the place that was last committed for this scope.
	Begin(ctx context.Context, scope string) (*Place, output.Writer, error)
	// Commit comes after the Writer is closed.
	Commit(context.Context, *Place) error
	// Abort discards what was begun. After Commit it does nothing.
	Abort()
}

// A lastingError would not go away by trying again.
type lastingError struct{ error }

func (e lastingError) Unwrap() error { return e.error }

// Deliver brings a destination up to date, wholly or not at all: with totals if the shape has a span.
func (j Job) Deliver(ctx context.Context, source Source, shape table.Shape, to Destination) (Result, error) {
	return j.deliver(ctx, source, &renewer{shape: shape}, to)
}

func (j Job) deliver(ctx context.Context, source Source, totals *renewer, to Destination) (result Result, _ error) {
	defer to.Abort()
	place, w, err := to.Begin(ctx, j.scopeOf(totals.shape))
	if err != nil {
		return result, err
	}
	if totals.shape.Every.IsZero() {
		result, err = j.advance(ctx, source, place, w)
	} else {
		j.seen = nil // a span needs all its readings, each time
		result, err = totals.round(ctx, j, source, place, w)
	}
	if err = cmp.Or(err, w.Close()); err != nil {
		return result, err
	}
	result.Notices = append(result.Notices, output.Notices(w)...)
	return result, to.Commit(ctx, place)
}

// remembered is about how many readings a follower knows again if they are put twice.
const remembered = 500_000

// Follow delivers, pauses and delivers again until ctx ends, and tells the outcome
// of each round. A failure ends it in the first round, where a wrong setting is
// the likely cause, and later only if a file cannot be written.
func (j Job) Follow(ctx context.Context, source Source, shape table.Shape, to Destination, pause time.Duration,
	tell func(Result, error)) error {
	totals := &renewer{shape: shape, follow: true}
	j.seen = dedup.New(j.TempDir)
	defer func() { j.seen.Close() }()
	for first, written := true, int64(0); ctx.Err() == nil; first = false {
		result, err := j.deliver(ctx, source, totals, to)
		switch {
		case errors.As(err, new(lastingError)):
			return err
		case err != nil && ctx.Err() != nil:
			return nil
		case err != nil && first:
			return err
		}
		tell(result, err)
		if err != nil {
			totals.forget()
		}
		// The readings of a failed round must not pass for repeats in the next.
		if written += result.Written; err != nil || written > remembered {
			j.seen.Close()
			j.seen, written = dedup.New(j.TempDir), 0
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
	return nil
}
