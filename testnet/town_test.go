package testnet_test

import (
	"fmt"
	"testing"
	"time"

	"meshnode/node"
)

func TestThreeLossesFarApartCostNothing(t *testing.T) {
	t.Parallel()
	f := start(t, ring(18), nil)
	f.putEverywhere(200)
	f.must(f.Destroy("n2"), f.Destroy("n8"), f.Destroy("n14"))
	f.collectsAll()
}

func TestALossInARingOfCellsIsLocal(t *testing.T) {
	needsLong(t)
	t.Parallel()
	f := start(t, ring(32), func(cfg *node.Config) { cfg.CellSize, cfg.RepairAfter = 8, time.Second })
	f.putEverywhere(200)
	f.settle()
	before, cells := map[string]string{}, map[string]int{}
	for _, name := range f.Names() {
		before[name] = f.Hub(name).Status().Plan
		cells[before[name]]++
	}
	for plan, hubs := range cells {
		if hubs > 8 {
			t.Errorf("%d hubs write under plan %s", hubs, plan)
		}
	}

	f.must(f.Destroy("n0"))
	f.awaitHealing("n0")
	f.settle()
	changed := 0
	for i := 1; i < 32; i++ {
		name := fmt.Sprint("n", i)
		if f.Hub(name).Status().Plan == before[name] {
			continue
		}
		if changed++; i >= 13 && i <= 19 {
			t.Errorf("%s, on the far side, has a new plan", name)
		}
	}
	t.Logf("%d cells; the loss changed the plan of %d hubs", len(cells), changed)

	// Each pair cuts the ring, so the collector enters each of the parts.
	f.putEverywhere(200)
	for _, name := range []string{"n5", "n6", "n15", "n16", "n25", "n26"} {
		f.must(f.Destroy(name))
	}
	if _, c := f.collect(node.CollectOptions{}); c.Complete {
		t.Errorf("complete from one part alone: %+v", c)
	}
	f.entries = []string{"n1", "n10", "n20"}
	f.collectsAll()
}
