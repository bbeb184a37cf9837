package main

import (
	"context"
	"time"

	"meshnode/internal/api"
	"meshnode/internal/output/export"
	"meshnode/node"
	"meshnode/node/report"
)

var _ api.Keeper = (*servedHub)(nil)

func (h *servedHub) Zone() *time.Location { return h.zone }

func (h *servedHub) CollectOwn(ctx context.Context, q export.Query, sink export.Sink) (export.Answer, error) {
	return ownSource(h.Hub)(ctx, q, sink)
}

// ownSource collects from the hub's own disk.
func ownSource(hub *node.Hub) export.Source {
	return sourceOf(func(ctx context.Context, o node.CollectOptions, sink node.Sink) (report.Collection, error) {
		return report.Collection{}, hub.Own(ctx, o, sink)
	})
}
