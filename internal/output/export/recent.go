package export

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"meshnode/internal/segment"
	"meshnode/node/reading"
	"meshnode/node/report"
)

// recentSegments keeps what a follower of totals has fetched, so that working out a
// span again costs the mesh only what is new. Its zero value is empty.
type recentSegments struct {
	tails map[string]*tail // by the hubs and meters that were asked for
	bytes int
}

// A tail is all of some hubs' segments from a time on.
type tail struct {
	asked    []string // names and ids
	hubs     []report.Outcome
	from     time.Time
	segments []held
}

type held struct {
	reading.Origin
	segment.Segment
}

// mostRecentBytes bounds memory. Beyond it all is forgotten, and fetched again as it is needed.
const mostRecentBytes = 64 << 20

func (r *recentSegments) keep(t *tail, s held) {
	const overhead = 300
	t.segments, r.bytes = append(t.segments, s), r.bytes+len(s.Bytes())+overhead
}

// adding returns a source of new segments that also adds them to the tails.
func (r *recentSegments) adding(source Source) Source {
	return func(ctx context.Context, q Query, sink Sink) (Answer, error) {
		return source(ctx, q, func(o reading.Origin, s segment.Segment) error {
			for _, t := range r.tails {
				if slices.Contains(t.asked, o.Name) || slices.Contains(t.asked, o.ID) {
					r.keep(t, held{o, s})
				}
			}
			if r.bytes > mostRecentBytes {
				*r = recentSegments{}
			}
			return sink(o, s)
		})
	}
}

// serving returns a source that asks the mesh only for what the tails lack.
func (r *recentSegments) serving(source Source) Source {
	return func(ctx context.Context, q Query, sink Sink) (Answer, error) {
		key := fmt.Sprintf("%q %q", q.Hubs, q.OfMeters)
		t, answer := r.tails[key], Answer{}
		if t == nil || q.From.Before(t.from) {
			var err error
			if t, answer, err = r.extend(ctx, source, q, t); err != nil {
				return answer, err
			}
			if t == nil {
				return source(ctx, q, sink)
			}
			if r.tails == nil {
				r.tails = map[string]*tail{}
			}
			r.tails[key] = t
		}
		for _, s := range t.segments {
			if s.Last.Before(q.From) || !q.To.IsZero() && !s.First.Before(q.To) {
				continue
			}
			if err := sink(s.Origin, s.Segment); err != nil {
				return answer, err
			}
		}
		answer.Complete, answer.Hubs = true, t.hubs
		return answer, nil
	}
}

var errTooLarge = errors.New("too much to keep")

// extend returns a tail that reaches back to the query's start, or nil if that would be incomplete or too large.
func (r *recentSegments) extend(ctx context.Context, source Source, q Query, old *tail) (*tail, Answer, error) {
	// Spans that are long past are worked out once, and all since then is not worth fetching for them.
	const longest = 45 * 24 * time.Hour
	t := &tail{asked: q.Hubs, from: q.From}
	switch {
	case old != nil:
		t.segments, q.To = slices.Clip(old.segments), old.from
	case !q.To.IsZero() && time.Since(q.To) > longest:
		return nil, Answer{}, nil
	default:
		q.To = time.Time{}
	}
	before := r.bytes
	answer, err := source(ctx, q, func(o reading.Origin, s segment.Segment) error {
		if r.keep(t, held{o, s}); r.bytes > mostRecentBytes {
			return errTooLarge
		}
		return nil
	})
	if r.bytes > mostRecentBytes {
		*r = recentSegments{}
		return nil, Answer{}, nil
	}
	if t.hubs = answer.Hubs; err != nil || !answer.Complete {
		r.bytes = before
		return nil, answer, err
	}
	return t, answer, nil
}
