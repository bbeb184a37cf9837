package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"meshnode/internal/api"
	"meshnode/internal/api/recent"
	"meshnode/internal/api/usage"
	"meshnode/internal/input/live"
	"meshnode/internal/input/obis"
	"meshnode/internal/output/export"
	"meshnode/internal/output/table"
	"meshnode/internal/segment"
	"meshnode/node"
	"meshnode/node/reading"
	"meshnode/node/report"
)

// servedHub fits a hub to the API, which lies below package node and cannot name its types.
type servedHub struct {
	*node.Hub
	recent recent.Log
	use    *usage.Book
	inputs *live.Inputs
	zone   *time.Location // nil without --tz
}

func (h *servedHub) Put(ctx context.Context, rs []reading.Reading) (uint64, error) {
	receipt, err := h.store(ctx, rs)
	if err == nil {
		h.inputs.Stored(rs)
	}
	return receipt, err
}

// store is Put for the hub's own inputs, which publish their readings themselves.
func (h *servedHub) store(ctx context.Context, rs []reading.Reading) (uint64, error) {
	receipt, err := h.Hub.Put(ctx, rs)
	switch {
	case errors.Is(err, node.ErrFull):
		return 0, api.Full(err)
	case errors.Is(err, node.ErrRetired):
		return 0, &api.Error{Code: http.StatusGone, Message: err.Error()}
	case err == nil:
		h.recent.Add(rs)
	}
	return uint64(receipt), err
}

func (h *servedHub) WaitProtected(ctx context.Context, put uint64) error {
	return h.Hub.WaitProtected(ctx, node.Receipt(put))
}

func (h *servedHub) Collect(ctx context.Context, q export.Query, sink export.Sink) (export.Answer, error) {
	answer, err := sourceOf(h.Hub.Collect)(ctx, q, sink)
	return answer, blameUnknownHub(err)
}

func (h *servedHub) Retire(ctx context.Context, hubs []string, writeOff bool) (report.Retirement, error) {
	outcome, err := h.Hub.Retire(ctx, hubs, writeOff)
	return outcome, blameUnknownHub(err)
}

// blameUnknownHub makes a name that nobody knows the request's fault.
func blameUnknownHub(err error) error {
	if errors.Is(err, node.ErrUnknownHub) {
		return &api.Error{Code: http.StatusBadRequest, Message: err.Error()}
	}
	return err
}

func (h *servedHub) Latest() []recent.Meter { return h.recent.Meters() }

func (h *servedHub) Use(ctx context.Context, q usage.Question) (usage.Page, error) {
	return h.use.Page(ctx, q)
}

func (h *servedHub) Inputs() []*live.Input { return h.inputs.All }

func (h *servedHub) Status() report.Status {
	status := h.Hub.Status()
	status.Problems = append(status.Problems, h.inputs.Problems()...)
	return status
}

// serve runs the hub's inputs and its API until ctx ends. Each tries again by itself after a failure.
func serve(ctx context.Context, hub *node.Hub, dataDir string, server *apiServer, inputs live.Config, log *slog.Logger) error {
	h := &servedHub{Hub: hub, use: usage.New(usage.Config{
		Own:    ownSource(hub),
		Stored: func() int64 { return hub.Status().Readings },
		Zone:   cmp.Or(inputs.Zone, time.Local),
		Usual:  usualStat,
		Path:   filepath.Join(dataDir, "use.cache"),
	})}
	h.zone = inputs.Zone
	h.recent.Seed(lastSegments(hub))
	group, ctx := errgroup.WithContext(ctx)
	h.inputs = live.Start(ctx, inputs, func(ctx context.Context, rs []reading.Reading) error {
		_, err := h.store(ctx, rs)
		return err
	}, log)
	group.Go(h.inputs.Wait)
	group.Go(func() error {
		h.use.Keep(ctx)
		return nil
	})
	group.Go(func() error {
		server.keepServing(ctx, h)
		return nil
	})
	return group.Wait()
}

// lastSegments are only for show, so what cannot be read is left out.
func lastSegments(hub *node.Hub) (segments []segment.Segment) {
	last, _ := hub.Recent(recent.Segments)
	for _, s := range last {
		if parsed, err := segment.Parse(s.Bytes()); err == nil {
			segments = append(segments, parsed)
		}
	}
	return segments
}

// sourceOf fits a hub's or a visitor's way of collecting to package export.
func sourceOf(collect func(context.Context, node.CollectOptions, node.Sink) (report.Collection, error)) export.Source {
	return func(ctx context.Context, q export.Query, sink export.Sink) (a export.Answer, err error) {
		options := node.CollectOptions{Without: q.Without, Hubs: q.Hubs, From: q.From, To: q.To, Meters: q.OfMeters}
		if q.Resume {
			options.State = new(node.State)
		}
		if q.Resume && q.State != nil {
			if err := json.Unmarshal(q.State, options.State); err != nil {
				return a, fmt.Errorf("--state: %w", err)
			}
		}
		a.Collection, err = collect(ctx, options, func(from node.Origin, s node.Segment) error {
			parsed, err := segment.Parse(s.Bytes())
			if err != nil {
				return err
			}
			return sink(from, parsed)
		})
		if err == nil && q.Resume {
			a.State, err = json.Marshal(options.State)
		}
		return a, err
	}
}

// usualStat returns the statistic that suits a value, if its kind is known.
func usualStat(name string) table.Stat {
	return map[obis.Kind]table.Stat{obis.Register: table.Delta, obis.Instant: table.Mean}[obis.KindOf(name)]
}
