package dockernet

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"meshnode/internal/household"
	"meshnode/internal/input/file"
	"meshnode/internal/output"
	"meshnode/node/reading"
)

// Load is readings that are shared out among hubs and wait to be put.
type Load struct {
	// BadRows were left out.
	BadRows int64
	shares  []*share
}

// share waits in a file, so that memory does not grow with the load.
type share struct {
	hub      Hub
	file     *os.File
	writer   output.Writer
	readings int64
}

// NewLoad returns an empty load for those hubs. Close it afterwards.
func NewLoad(hubs []Hub) (*Load, error) {
	if len(hubs) == 0 {
		return nil, errors.New("no hub is running")
	}
	l := &Load{}
	for _, h := range hubs {
		s := &share{hub: h}
		var err error
		if s.file, err = os.CreateTemp("", "meshnode-feed-"); err == nil {
			l.shares = append(l.shares, s)
			s.writer, err = output.New(s.file, "jsonl")
		}
		if err != nil {
			l.Close()
			return nil, err
		}
	}
	return l, nil
}

func (s *share) add(r reading.Reading) error {
	s.readings++
	return s.writer.Write(reading.Origin{}, []reading.Reading{r})
}

// Simulate gives each hub a household's half-hourly readings, carrying on from
// as many as it has, so that a second load brings new ones.
func (l *Load) Simulate(ctx context.Context, days int) error {
	const step = 30 * time.Minute
	return each(l.shares, func(_ int, s *share) error {
		status, err := s.hub.status(ctx)
		if err != nil {
			return fmt.Errorf("feed %s: %w", s.hub.Name, err)
		}
		start := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC).Add(time.Duration(status.Readings%1e6) * step)
		for r := range household.Readings(uint64(s.hub.order+1), "house-"+s.hub.Name, start, step, days*48) {
			if err := s.add(r); err != nil {
				return err
			}
		}
		return nil
	})
}

// Deal gives the meters of a file to the hubs in turn.
func (l *Load) Deal(ctx context.Context, o file.Options) error {
	f, err := os.Open(o.Name)
	if err != nil {
		return err
	}
	defer f.Close()
	in, err := file.Open(f, o)
	if err != nil {
		return err
	}
	defer in.Close()
	meters := map[string]*share{}
	for ctx.Err() == nil {
		r, err := in.Next()
		switch {
		case errors.Is(err, io.EOF) && len(meters) == 0:
			return fmt.Errorf("%s has no readings", o.Name)
		case errors.Is(err, io.EOF):
			return nil
		case errors.As(err, new(*file.RowError)):
			l.BadRows++
			continue
		case err != nil:
			return err
		case meters[r.Meter] == nil:
			meters[r.Meter] = l.shares[len(meters)%len(l.shares)]
		}
		if err := meters[r.Meter].add(r); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// Fed is what came of one hub's share.
type Fed struct {
	Hub      string
	Readings int64
	Err      error // nil once they are protected
}

// Put gives each hub its share, and waits at most patience for its protection.
func (l *Load) Put(ctx context.Context, patience time.Duration) []Fed {
	fed := make([]Fed, len(l.shares))
	_ = each(l.shares, func(i int, s *share) error {
		fed[i] = Fed{s.hub.Name, s.readings, s.writer.Close()}
		if s.readings > 0 && fed[i].Err == nil {
			_, fed[i].Err = s.hub.ask(ctx, io.NewSectionReader(s.file, 0, 1<<62),
				"put", "--format=jsonl", "--wait", "--timeout="+patience.String(), "-")
		}
		return nil
	})
	return fed
}

// Close removes the load's files.
func (l *Load) Close() {
	for _, s := range l.shares {
		s.file.Close()
		os.Remove(s.file.Name())
	}
}
