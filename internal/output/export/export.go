// Package export turns a collection's segments into readings, in bounded
// memory: it decodes them in parallel, filters them, drops repeats and hands
// them to a writer in the order in which they came.
package export

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"runtime"
	"slices"
	"time"

	"filippo.io/age"
	"golang.org/x/sync/errgroup"

	"meshnode/internal/ident"
	"meshnode/internal/output/dedup"
	"meshnode/internal/segment"
	"meshnode/node/reading"
	"meshnode/node/report"
)

// A Query says which segments to collect.
type Query struct {
	Without []string  `json:"without,omitempty"` // hubs to treat as lost
	Hubs    []string  `json:"hubs,omitempty"`    // if any, the only hubs wanted
	From    time.Time `json:"from,omitzero"`
	To      time.Time `json:"to,omitzero"` // the first instant that is not wanted
	// OfMeters are the job's Meters, so that a source may leave out segments that
	// have none of them. They are not in the JSON, which earlier hubs would refuse.
	OfMeters []string `json:"-"`
	// Resume asks for the collector's state, and State is that of an earlier
	// collection, whose segments are skipped.
	Resume bool            `json:"resume,omitempty"`
	State  json.RawMessage `json:"state,omitempty"`
}

// An Answer ends a collection.
type Answer struct {
	report.Collection
	State json.RawMessage `json:"state,omitempty"`
}

// A Sink takes each segment once, with its signature checked, and may keep it.
type Sink = func(reading.Origin, segment.Segment) error

// A Source collects: it is a visitor, a hub, or a hub's API.
type Source func(context.Context, Query, Sink) (Answer, error)

// A Writer takes valid readings of one hub, and does not keep them.
type Writer interface {
	Write(reading.Origin, []reading.Reading) error
}

// A Job is a collection from end to end.
type Job struct {
	Query
	Meters     []string       // if any, the only meters wanted
	Identities []age.Identity // that open sealed segments
	TempDir    string
	// Progress, if set, is told whose turn it is and how many readings are written.
	Progress func(hub string, readings int64)
	// Notice, if set, takes the notices of totals as they arise. They may be too many for a Result.
	Notice func(string)
	// ListMeters, if set, lets totals name the meters that have no reading in the period.
	ListMeters func(context.Context) (report.Meters, error)

	// wanted, if set, chooses among the segments that come.
	wanted func(segment.Header) bool
	// seen, if set, holds the readings of earlier runs, which are repeats too.
	seen *dedup.Set
}

// Result says what a job wrote and what it could not.
type Result struct {
	Answer
	Written int64
	Repeats int64 // left out because an equal reading was written
	Unread  []Unread
	// AbsentMeters were asked for and had no reading.
	AbsentMeters []string
	// Uncovered counts the spans written whose coverage is more than 1% from 1.
	Uncovered int64
}

// Unread counts the readings of a hub that arrived but could not be decoded.
type Unread struct {
	Hub      reading.Origin
	Readings int64
	Sealed   bool  // to none of the job's identities
	Err      error // of the first such segment

	segments segments
}

// Whole reports whether every protected reading that was asked for was written.
func (r *Result) Whole() bool { return r.Complete && len(r.Unread) == 0 }

// A piece is a segment on its way through the pipeline.
type piece struct {
	origin  reading.Origin
	segment segment.Segment
	decoded chan struct{}
	decoder *segment.Decoder // whose memory holds the readings
	batches iter.Seq[[]reading.Reading]
	err     error
}

// maxDecoders bounds memory. More would only wait for the one writer.
const maxDecoders = 3

// Run collects into w, which it leaves open.
func (j Job) Run(ctx context.Context, source Source, w Writer) (Result, error) {
	var (
		result   Result
		decoders = min(runtime.GOMAXPROCS(0), maxDecoders)
		toDecode = make(chan *piece, decoders)
		inOrder  = make(chan *piece, decoders+1)
		// Segments are small until decoded, so the network may run well ahead.
		fetched = make(chan *piece, 16)
		written = make(chan struct{})
		// One is being written from, and each of the others is at work.
		idle = make(chan *segment.Decoder, decoders+1)
	)
	for range cap(idle) {
		idle <- new(segment.Decoder)
	}
	j.OfMeters = j.Meters
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() (err error) {
		defer close(fetched)
		result.Answer, err = source(ctx, j.Query, func(origin reading.Origin, s segment.Segment) error {
			if j.wanted != nil && !j.wanted(s.Header) {
				return nil
			}
			select {
			case fetched <- &piece{origin: origin, segment: s, decoded: make(chan struct{})}:
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		})
		return err
	})
	group.Go(func() error {
		defer close(toDecode)
		defer close(inOrder)
		for p := range fetched {
			select {
			case p.decoder = <-idle:
				inOrder <- p
				toDecode <- p
			case <-written:
				return nil
			}
		}
		return nil
	})
	for range decoders {
		group.Go(func() error {
			for p := range toDecode {
				p.batches, p.err = p.decoder.Batches(p.segment, j.Identities)
				close(p.decoded)
			}
			return nil
		})
	}
	group.Go(func() error {
		defer close(written)
		return j.write(inOrder, idle, w, &result)
	})
	err := group.Wait()
	return result, err
}

func (j Job) filter(rs []reading.Reading) []reading.Reading {
	if len(j.Meters) == 0 && j.From.IsZero() && j.To.IsZero() {
		return rs
	}
	return slices.DeleteFunc(rs, func(r reading.Reading) bool {
		return r.Time.Before(j.From) || !j.To.IsZero() && !r.Time.Before(j.To) ||
			len(j.Meters) > 0 && !slices.Contains(j.Meters, r.Meter)
	})
}

func (j Job) write(pieces <-chan *piece, idle chan<- *segment.Decoder, w Writer, result *Result) error {
	seen := j.seen
	if seen == nil {
		seen = dedup.New(j.TempDir)
		defer seen.Close()
	}
	result.AbsentMeters = slices.Clone(j.Meters)
	unread := map[ident.ID]int{}
	for p := range pieces {
		<-p.decoded
		hub := p.segment.Hub
		if p.err != nil {
			if _, known := unread[hub]; !known {
				unread[hub] = len(result.Unread)
				result.Unread = append(result.Unread, Unread{Hub: p.origin, Sealed: errors.Is(p.err, segment.ErrSealed), Err: p.err})
			}
			result.Unread[unread[hub]].Readings += int64(p.segment.Count)
			result.Unread[unread[hub]].segments.add(segmentsOf(p.segment.Header))
			idle <- p.decoder
			continue
		}
		for batch := range p.batches {
			batch = j.filter(batch)
			fresh, err := seen.Filter(hub, batch)
			if err != nil {
				return fmt.Errorf("looking for repeated readings: %w", err)
			}
			if err := w.Write(p.origin, fresh); err != nil {
				return err
			}
			result.Written += int64(len(fresh))
			result.Repeats += int64(len(batch) - len(fresh))
			result.AbsentMeters = slices.DeleteFunc(result.AbsentMeters, func(meter string) bool {
				return slices.ContainsFunc(fresh, func(r reading.Reading) bool { return r.Meter == meter })
			})
		}
		idle <- p.decoder
		if j.Progress != nil {
			j.Progress(p.origin.Name, result.Written)
		}
	}
	return nil
}
