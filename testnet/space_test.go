package testnet_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"meshnode/node"
)

// A space is bytes, summed over the running hubs.
type space struct{ data, parity, stored, disk int64 }

func (f *fixture) space() (sum space) {
	for _, name := range f.running() {
		s := f.Hub(name).Status()
		sum.data, sum.parity, sum.disk = sum.data+s.DataBytes, sum.parity+s.ParityBytes, sum.disk+s.DiskBytes
		sum.stored += s.DataBytes + s.AdoptedBytes + s.ParityBytes + s.CopyBytes
	}
	return sum
}

func ratio(a, b int64) float64 { return float64(a) / float64(b) }

// outage switches a hub off until the others have healed it, and on again.
func (f *fixture) outage(name string) {
	f.t.Helper()
	f.must(f.Stop(name))
	f.awaitHealing(name)
	f.must(f.Start(name))
}

func TestSpaceComesBackAfterOutages(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		outages        int
		settle, retain time.Duration
		long           bool
	}{
		"two":                   {outages: 2, settle: 300 * time.Millisecond},
		"ten":                   {outages: 10, settle: 300 * time.Millisecond, long: true},
		"ten, retained":         {outages: 10, settle: 300 * time.Millisecond, retain: time.Hour, long: true},
		"three, default settle": {outages: 3, settle: node.DefaultSettle, long: true},
	} {
		t.Run(name, func(t *testing.T) {
			if c.long {
				needsLong(t)
			}
			t.Parallel()
			f := start(t, ring(8), func(cfg *node.Config) { cfg.RepairAfter, cfg.Settle, cfg.Retain = 2*time.Second, c.settle, c.retain })
			f.putEverywhere(8000)
			f.settle()
			fresh := f.space()
			peak := fresh
			for i := range c.outages {
				if i > 0 {
					f.awaitNoneLost()
				}
				f.outage(f.Names()[i%8])
				now := f.space()
				peak.stored, peak.disk = max(peak.stored, now.stored), max(peak.disk, now.disk)
			}
			returned, now := time.Now(), space{}
			f.await("space has come back", func() string {
				now = f.space()
				peak.disk = max(peak.disk, now.disk)
				if ratio(now.stored, fresh.stored) > 1.3 || c.long && now.disk >= peak.disk {
					return fmt.Sprintf("%+v, and fresh %+v", now, fresh)
				}
				return f.unsound()
			})
			t.Logf("%.1f s after the last return: %.2f times fresh, from %.2f; disks %d KiB, from %d, and %d fresh",
				time.Since(returned).Seconds(), ratio(now.stored, fresh.stored), ratio(peak.stored, fresh.stored), now.disk>>10, peak.disk>>10, fresh.disk>>10)
			f.collectsAll("n0", "n1")
			f.collectsAll("n1", "n2")
		})
	}
}

func TestAStreetsParityStaysNearItsPlansFigure(t *testing.T) {
	needsLong(t)
	t.Parallel()
	g := street12(t)
	f := start(t, g, nil)
	random := rand.New(rand.NewPCG(1, 2))
	for _, name := range f.Names() {
		f.putNoise(name, random, 2<<20)
	}
	f.settle()
	fresh := f.space()
	t.Logf("%.3f parity bytes a data byte, with %d KiB a hub", ratio(fresh.parity, fresh.data), fresh.data/12>>10)
	if ratio(fresh.parity, fresh.data) > 0.37 {
		t.Errorf("%+v", fresh)
	}

	// Each link is cut once at most, since one that keeps failing is not planned with.
	var links [][2]string
	for _, a := range f.Names() {
		for _, b := range g.Neighbours(a) {
			if a < b {
				links = append(links, [2]string{a, b})
			}
		}
	}
	random.Shuffle(len(links), func(i, j int) { links[i], links[j] = links[j], links[i] })
	plans := []string{f.Hub("n0").Status().Plan}
	for change := range 40 {
		link := links[change/2]
		f.must(f.SetLink(link[0], link[1], change%2 == 1))
		for _, name := range f.Names() {
			f.putNoise(name, random, 32<<10)
		}
		f.settle()
		if plan := f.Hub("n0").Status().Plan; !slices.Contains(plans, plan) {
			plans = append(plans, plan)
		}
	}
	changed, now := f.space(), space{}
	f.await("the parity is near the plan's figure", func() string {
		if now = f.space(); ratio(now.parity, now.data) > 0.42 {
			return fmt.Sprintf("%.3f", ratio(now.parity, now.data))
		}
		return f.unsound()
	})
	t.Logf("after 40 changes and %d plans %.3f, and then %.3f", len(plans), ratio(changed.parity, changed.data), ratio(now.parity, now.data))
	f.collectsAll("n5", "n6")
}

// putNoise puts about so many bytes that do not compress, which takes few readings.
func (f *fixture) putNoise(name string, random *rand.Rand, bytes int) {
	f.t.Helper()
	readings := f.readings(bytes / 128)
	for i := range readings {
		readings[i].Values = nil
		for v := range 16 {
			readings[i].Values = append(readings[i].Values, node.Value{Name: fmt.Sprint("v", v), Text: fmt.Sprint(random.Uint64N(1e18))})
		}
	}
	f.must(f.put(name, readings))
}
