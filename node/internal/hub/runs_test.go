package hub

import (
	"crypto/ed25519"
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"meshnode/internal/household"
	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/store/storetest"
)

func TestRunsStayInOrderHoweverOftenAHubStarts(t *testing.T) {
	cfg := Config{
		Key:  ident.Key{Private: ed25519.NewKeyFromSeed(make([]byte, 32)), Scheme: ident.Ed25519{}},
		Name: "a", Tolerate: 1, CellSize: 96, Level: roster.Level, Settle: time.Second, RepairAfter: time.Hour,
		Random: rand.New(rand.NewPCG(1, 1)).Uint64, Log: slog.New(slog.DiscardHandler),
	}
	now := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	bodies, err := segment.Pack(slices.Collect(household.Readings(1, "meter", now, time.Minute, 1)), nil)
	if err != nil {
		t.Fatal(err)
	}
	for name, earlier := range map[string]struct{ starts, run uint64 }{
		"few starts":                     {3, 3<<48 | 1<<47},
		"where the count widens":         {0xeffd, 0xeffd<<48 | 1<<47},
		"a release's, about to wrap":     {0xfffe, 0xfffe<<48 | 1<<47},
		"a release's, that has wrapped":  {0x10005, 0xffff<<48 | 1<<47},
		"a disk that went back in time":  {3, 9<<48 | 1<<47},
		"a year of failing to come up":   {6 << 20, 100 << 48},
		"the same, counted by a release": {6<<20 + 5, 0xffff << 48},
	} {
		disk, last := storetest.New(t), earlier.run
		for start := range 6 {
			disk = storetest.Open(t, disk.Map)
			h, err := New(cfg, disk.Store, now)
			if err != nil {
				t.Fatal(err)
			}
			if start == 0 {
				h.memory.Starts, h.source.Run = earlier.starts, earlier.run
			} else if h.Run() <= last {
				t.Errorf("%s: run %x follows %x", name, h.Run(), last)
			}
			// A run that stores nothing has its place too, since it signs summaries.
			if last = h.Run(); start%2 == 0 {
				if _, err := h.Put(bodies); err != nil {
					t.Fatal(err)
				}
			}
			h.Stop()
			disk.Sync()
		}
	}
}
