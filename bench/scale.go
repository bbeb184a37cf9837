package main

import (
	"context"
	"io"
	"math"
	"os"
	"time"

	"meshnode/node"
	"meshnode/testnet"
	"meshnode/topology"
)

func printScale(ctx context.Context, s settings, sizes string, out io.Writer) error {
	return printSizes(ctx, s, "scale", "Hubs", sizes, []column{
		{"To form, kB a hub", "form"}, {"For a loss, kB a hub", "loss"}, {"For a join, kB a hub", "join"},
		{"To form, s", "seconds"}, {"Memory, MiB a hub", "memory"},
	}, out)
}

// town is a triangular grid, in which an inner hub has six links.
func town(n int) *topology.Graph {
	g, width := topology.NewGraph(), int(math.Ceil(math.Sqrt(float64(n))))
	for a := range n {
		for _, b := range []int{a + 1, a + width, a + width + 1} {
			if b < n && b%width >= a%width {
				_ = g.AddLink(hubName(a), hubName(b)) // the names are sound and differ
			}
		}
	}
	return g
}

// scaleTrial runs real hubs, with libp2p and Badger, in one process.
func scaleTrial(ctx context.Context, s settings, _ starter) (figures, error) {
	// The hubs share this machine's cores, so large meshes need longer to fall quiet.
	settle := max(node.DefaultSettle, time.Duration(s.Size)*60*time.Millisecond)
	f, counted, began := figures{}, loopbackBytes(), time.Now()
	l, err := testnet.StartLocal(town(s.Size), s.Dir, func(c *node.Config) { c.Settle = settle })
	if err != nil {
		return nil, err
	}
	defer l.Close()
	middle := hubName(s.Size/2 + int(math.Sqrt(float64(s.Size)))/2)
	for _, event := range []struct {
		name string
		make func(string) error
	}{{"form", func(string) error { return nil }}, {"loss", l.Destroy}, {"join", l.Start}} {
		if err := event.make(middle); err != nil {
			return nil, err
		}
		if err := l.Settle(ctx); err != nil {
			return nil, err
		}
		if event.name == "form" {
			f["seconds"] = time.Since(began).Seconds()
		}
		// For the rosters to be compared once more.
		if err := pause(ctx, 3*time.Second); err != nil {
			return nil, err
		}
		now := loopbackBytes()
		f[event.name], counted = (now-counted)/float64(s.Size)/1e3, now
	}
	f["memory"] = mebibytes([]int{os.Getpid()}, "VmHWM") / float64(s.Size)
	return f, nil
}
