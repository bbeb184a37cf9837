package testnet_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/node"
)

func (f *fixture) retire(at, name string) {
	f.t.Helper()
	done, err := f.Hub(at).Retire(f.ctx, []string{name}, false)
	if err != nil || !slices.Equal(done.Retired, []string{name}) || len(done.Problems)+len(done.WrittenOff) > 0 {
		f.t.Fatalf("retiring %s gave %+v, %v", name, done, err)
	}
}

// awaitForgotten waits until the other hubs neither show one nor take it for a neighbour.
func (f *fixture) awaitForgotten(name string) {
	f.t.Helper()
	f.awaitEach(name+" is forgotten", func(s node.Status) bool {
		_, shown := entry(s, name)
		return s.Name == name || !shown && !slices.Contains(s.Neighbours, name) && len(s.Silent) == 0 && s.Tolerates == 2
	})
}

func TestRetiringALiveHubALostOneAndALaptop(t *testing.T) {
	t.Parallel()
	f := start(t, complete(7), nil)
	f.must(f.Stop("n6")) // the laptop, which never had readings
	f.putEverywhere(300)
	f.retire("n0", "n6")
	f.awaitForgotten("n6")

	f.retire("n0", "n5")
	if _, err := f.Hub("n5").Put(f.ctx, f.readings(1)); !errors.Is(err, node.ErrRetired) {
		t.Errorf("a put at a retired hub gave %v", err)
	}
	f.must(f.Destroy("n5"))
	f.collectsAll("n1", "n2")

	f.must(f.Stop("n4"))
	f.retire("n1", "n4")
	f.awaitForgotten("n4")
	f.awaitForgotten("n5")
	f.survivesAnyTwo()

	// It was off when it was retired, and is told when it turns up.
	f.must(f.Start("n4"))
	f.await("n4 knows that it is retired", func() string {
		if s := f.Hub("n4").Status(); !s.Retired {
			return fmt.Sprintf("%+v", s)
		}
		return ""
	})
	if _, err := f.Hub("n4").Put(f.ctx, f.readings(1)); !errors.Is(err, node.ErrRetired) {
		t.Errorf("a put at a retired hub that is back gave %v", err)
	}
	f.awaitForgotten("n4")
	f.collectsAll("n1", "n2")
}

func TestAWriteOffBringsBackMarginAndExpiry(t *testing.T) {
	t.Parallel()
	var retain, repairAfter time.Duration
	f := start(t, ring(12), func(cfg *node.Config) {
		cfg.Retain, cfg.RetainDelay, cfg.RepairAfter = retain, time.Millisecond, repairAfter
	})
	f.putEverywhere(1000)
	f.settle()
	lost := []string{"n5", "n6", "n7", "n8", "n9"}
	for _, name := range lost {
		f.must(f.Destroy(name))
	}
	before, c := f.collect(node.CollectOptions{})
	if c.Complete || len(before) == len(f.want) {
		t.Fatalf("%d readings of %d, %+v", len(before), len(f.want), c)
	}
	if done, err := f.Hub("n0").Retire(f.ctx, lost, false); err != nil || len(done.Problems) == 0 || len(done.WrittenOff) > 0 {
		t.Fatalf("retiring without a write-off gave %+v, %v", done, err)
	}
	if _, c := f.collect(node.CollectOptions{}); c.Complete {
		t.Fatalf("complete before the write-off: %+v", c)
	}
	done, err := f.Hub("n0").Retire(f.ctx, lost, true)
	if err != nil || !slices.Equal(done.Retired, lost) || len(done.WrittenOff) == 0 || len(done.Problems) > 0 {
		t.Fatalf("the write-off gave %+v, %v", done, err)
	}
	t.Logf("%d readings of %d are left; written off: %q", len(before), len(f.want), done.WrittenOff)
	f.await("the margin is back", f.unsound)
	for _, without := range [][]string{nil, {"n3", "n4"}, {"n10", "n11"}} {
		got, c := f.collect(node.CollectOptions{Without: without})
		if !c.Complete || !maps.Equal(got, before) || !strings.Contains(strings.Join(c.Notices, "\n"), "n7 were written off") {
			t.Fatalf("without %v: %d readings of %d, %+v", without, len(got), len(before), c)
		}
	}

	if !*long {
		return
	}
	retain = 2 * time.Second
	for _, name := range f.running() {
		f.must(f.Stop(name), f.Start(name))
	}
	f.awaitEach("their own readings have expired", func(s node.Status) bool { return s.Readings == 0 && s.Settled })
	// Their bytes are terms of parity that waits 30 times as long for a written-off hub to turn up.
	repairAfter = 500 * time.Millisecond
	for _, name := range f.running() {
		f.must(f.Stop(name), f.Start(name))
	}
	f.awaitEach("their own readings have expired and are deleted", func(s node.Status) bool { return s.DataBytes == 0 })
}

func TestAHubsOwnRetentionIsItsAlone(t *testing.T) {
	t.Parallel()
	f := start(t, complete(6), func(cfg *node.Config) {
		if cfg.RepairAfter = time.Second; cfg.Name == "n3" {
			cfg.Retain = 3 * time.Second
		}
	})
	state := new(node.State)
	f.must(f.tryPut("n0", 100))
	if got, c := f.collect(node.CollectOptions{State: state}); !c.Complete || len(got) != 100 || len(c.Notices) > 0 {
		t.Fatalf("%d readings, %+v", len(got), c)
	}
	f.putEverywhere(500)
	f.awaitEach("n3 alone has deleted its readings", func(s node.Status) bool {
		if s.Name == "n3" {
			return s.Readings+s.ExpiredReadings+s.DataBytes == 0
		}
		return s.Readings >= 500
	})
	maps.DeleteFunc(f.want, func(line string, _ bool) bool { return strings.HasPrefix(line, "n3 ") })

	got, c := f.collect(node.CollectOptions{State: state})
	if !c.Complete || len(got) != 2500 || len(c.Notices) != 1 || !strings.HasPrefix(c.Notices[0], "500 readings of n3 expired") {
		t.Errorf("%d readings, %+v", len(got), c)
	}
	if got, c := f.collect(node.CollectOptions{State: state}); !c.Complete || len(got)+len(c.Notices) > 0 {
		t.Errorf("a further collection gave %d readings, %+v", len(got), c)
	}

	f.must(f.Destroy("n3"))
	f.awaitHealing("n3")
	f.await("the margin is back", f.unsound)
	f.collectsAll("n1", "n2")
}
