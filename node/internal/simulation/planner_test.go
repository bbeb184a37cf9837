package simulation

import (
	"context"

	"meshnode/topology"
)

func fit(ctx context.Context, g *topology.Graph, o topology.Options) (*topology.Plan, error) {
	return topology.Fit(ctx, g, o)
}
