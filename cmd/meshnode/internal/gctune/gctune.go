// Package gctune keeps a hub's process small enough for the least Raspberry Pi.
package gctune

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// floor is the limit on all of Go's memory while little of the heap is live.
	floor = 28 << 20
	// A hub that allocates less than quiet in a tick is idle, and one that is
	// idle gives back its spare memory once there is more than slack of it.
	quiet = 256 << 10
	slack = 2 << 20
	tick  = time.Second
)

// Govern steers the garbage collector until ctx ends, unless GOMEMLIMIT or GOGC does.
//
// A fixed limit low enough for a Pi would have a hub collect without pause
// whenever it really needs more, as in planning for a town. So the limit
// follows the live heap. And Go takes minutes to return what a burst has used.
func Govern(ctx context.Context) {
	if os.Getenv("GOMEMLIMIT") != "" || os.Getenv("GOGC") != "" {
		return
	}
	last := measure()
	for ticks := time.Tick(tick); ; {
		debug.SetMemoryLimit(last.limit())
		select {
		case <-ticks:
		case <-ctx.Done():
			return
		}
		now := measure()
		if now.wasteful(last) {
			debug.FreeOSMemory()
			now = measure()
		}
		last = now
	}
}

// usage is in bytes.
type usage struct {
	allocated int64 // ever
	live      int64 // at the last collection
	objects   int64 // live or not
	free      int64 // and still resident
	overhead  int64 // stacks, the runtime's own and fragments
}

func measure() usage {
	samples := []metrics.Sample{
		{Name: "/gc/heap/allocs:bytes"},
		{Name: "/gc/heap/live:bytes"},
		{Name: "/memory/classes/heap/objects:bytes"},
		{Name: "/memory/classes/heap/free:bytes"},
		{Name: "/memory/classes/heap/released:bytes"},
		{Name: "/memory/classes/total:bytes"},
	}
	metrics.Read(samples)
	n := func(i int) int64 { return int64(samples[i].Value.Uint64()) }
	return usage{allocated: n(0), live: n(1), objects: n(2), free: n(3), overhead: n(5) - n(4) - n(3) - n(2)}
}

func (u usage) limit() int64 { return max(floor, u.overhead+u.live*3/2) }

func (u usage) wasteful(before usage) bool {
	return u.allocated-before.allocated < quiet && u.objects-u.live+u.free > slack
}
