package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"time"

	"meshnode/node"
	"meshnode/testnet"
	"meshnode/topology"
)

func printScale(ctx context.Context, s settings, sizes string, out io.Writer) error {
	return printSizes(ctx, s, "scale", "Hubs", sizes, []column{
		{"To form, kB a hub", "form"}, {"A loss, kB", "loss"}, {"A join, kB", "join"},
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

// scaleTrial has real hubs, with libp2p and Badger in one process, do what those of the
// simulation's BenchmarkTown do. It counts every packet, and takes idle traffic off a change's.
func scaleTrial(ctx context.Context, s settings, _ starter) (figures, error) {
	// The links are made last, or the first hubs would form a mesh that the rest join.
	g, unlinked := town(s.Size), topology.NewGraph()
	for _, name := range g.Hubs() {
		unlinked.AddHub(name)
	}
	// The hubs share this machine's cores, so large meshes need longer to fall quiet.
	settle := max(5*time.Second, time.Duration(s.Size)*25*time.Millisecond)
	// A window outlasts what a change sets off, and is a whole number of a link's pings.
	window := (2 * settle).Truncate(30*time.Second) + 30*time.Second
	// They end with the trial's process, since closing hundreds takes minutes.
	l, err := testnet.StartLocal(unlinked, s.Dir, func(c *node.Config) { c.Settle = settle })
	if err != nil {
		return nil, err
	}
	began := time.Now()
	for _, a := range g.Hubs() {
		for _, b := range g.Neighbours(a) {
			if a < b {
				err = errors.Join(err, l.SetLink(a, b, true))
			}
		}
	}
	// sent returns the kB and the seconds from a change until the mesh has settled.
	sent := func(change func() error) (kB, seconds float64) {
		before, began := loopbackBytes(), time.Now()
		err = cmp.Or(err, change(), pause(ctx, window), l.Settle(ctx))
		return (loopbackBytes() - before) / 1e3, time.Since(began).Seconds()
	}
	if err = cmp.Or(err, l.Settle(ctx)); err != nil {
		return nil, err
	}
	f := figures{"seconds": time.Since(began).Seconds(), "form": loopbackBytes() / 1e3 / float64(s.Size)}
	fmt.Fprintf(os.Stderr, "formed in %.0f s\n", f["seconds"])
	// Some windows have an audit in them, and the first has few pings.
	var idle []float64
	for range 5 {
		kB, seconds := sent(func() error { return nil })
		idle = append(idle, kB/seconds)
	}
	changes := min(s.Rounds, s.Size)
	for _, n := range rand.New(rand.NewPCG(1, 1)).Perm(s.Size)[:changes] {
		for _, event := range []struct {
			name string
			make func(string) error
		}{{"loss", l.Destroy}, {"join", l.Start}} {
			kB, seconds := sent(func() error { return event.make(hubName(n)) })
			if err != nil {
				return nil, err
			}
			kB -= median(idle) * seconds
			fmt.Fprintf(os.Stderr, "%s of %s: %.0f kB\n", event.name, hubName(n), kB)
			f[event.name] += kB / float64(changes)
		}
	}
	f["memory"] = mebibytes([]int{os.Getpid()}, "VmHWM") / float64(s.Size)
	return f, nil
}
