package gctune

import (
	"context"
	"math"
	"runtime"
	"runtime/debug"
	"testing"
	"testing/synctest"
	"time"
)

func TestTheLimitFollowsTheLiveHeap(t *testing.T) {
	t.Setenv("GOGC", "")
	t.Setenv("GOMEMLIMIT", "")
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(math.MaxInt64))
	synctest.Test(t, func(t *testing.T) {
		go Govern(t.Context())
		limit := func() int64 {
			runtime.GC()
			time.Sleep(3 * tick)
			synctest.Wait()
			return debug.SetMemoryLimit(-1)
		}
		needed := make([]byte, 4*floor)
		if got := limit(); got <= int64(len(needed)) {
			t.Errorf("with %d bytes live, the limit is %d", len(needed), got)
		}
		runtime.KeepAlive(needed)
		if got := limit(); got != floor {
			t.Errorf("with nothing live, the limit is %d", got)
		}
	})
}

func TestTheUsersLimitIsLeftAlone(t *testing.T) {
	t.Setenv("GOMEMLIMIT", "1GiB")
	before := debug.SetMemoryLimit(-1)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if Govern(ctx); debug.SetMemoryLimit(-1) != before {
		t.Error("the limit was changed")
	}
}
