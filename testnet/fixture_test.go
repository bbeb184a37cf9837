package testnet_test

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"meshnode/internal/household"
	"meshnode/node"
	"meshnode/testnet"
	"meshnode/topology"
)

// graphOf links the hubs n0, n1, ... for which linked is true.
func graphOf(n int, linked func(a, b int) bool) *topology.Graph {
	g := topology.NewGraph()
	for a := range n {
		for b := a + 1; b < n; b++ {
			if linked(a, b) {
				_ = g.AddLink(fmt.Sprint("n", a), fmt.Sprint("n", b))
			}
		}
	}
	return g
}

func complete(n int) *topology.Graph { return graphOf(n, func(int, int) bool { return true }) }

// A fixture is a mesh of real hubs, and all that has been put into it.
type fixture struct {
	*testnet.Local
	t    *testing.T
	ctx  context.Context
	want map[string]bool
	puts uint64
}

func start(t *testing.T, g *topology.Graph, configure func(*node.Config)) *fixture {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 4*time.Minute)
	t.Cleanup(cancel)
	l, err := testnet.StartLocal(g, t.TempDir(), configure)
	if err != nil {
		t.Fatal(err)
	}
	f := &fixture{Local: l, t: t, ctx: ctx, want: map[string]bool{}}
	t.Cleanup(func() { f.must(l.Close()) })
	f.settle()
	return f
}

func (f *fixture) must(errs ...error) {
	f.t.Helper()
	for _, err := range errs {
		if err != nil {
			f.t.Fatal(err)
		}
	}
}

func (f *fixture) settle() {
	f.t.Helper()
	f.must(f.Settle(f.ctx))
}

func line(hub string, r node.Reading) string {
	return fmt.Sprint(hub, " ", r.Meter, " ", r.Time.UnixNano(), r.Values)
}

// readings are new ones each time.
func (f *fixture) readings(n int) []node.Reading {
	f.puts++
	start := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	return slices.Collect(household.Readings(f.puts, fmt.Sprint("meter-", f.puts), start, 30*time.Minute, n))
}

func (f *fixture) tryPut(name string, n int) error {
	readings := f.readings(n)
	receipt, err := f.Hub(name).Put(f.ctx, readings)
	if err != nil {
		return err
	}
	for _, r := range readings {
		f.want[line(name, r)] = true
	}
	return f.Hub(name).WaitProtected(f.ctx, receipt)
}

func (f *fixture) running() []string {
	return slices.DeleteFunc(f.Names(), func(name string) bool { return f.Hub(name) == nil })
}

func (f *fixture) putEverywhere(n int) {
	f.t.Helper()
	for _, name := range f.running() {
		f.must(f.tryPut(name, n))
	}
}

// collectsAll enters at the first running hub, and requires exactly what was put.
func (f *fixture) collectsAll(without ...string) node.Collection {
	f.t.Helper()
	got := map[string]bool{}
	peers := f.Hub(f.running()[0]).Status().Addrs[:1]
	c, err := node.Visit(f.ctx, f.Key(), peers, node.CollectOptions{Without: without}, func(from node.Origin, s node.Segment) error {
		readings, err := s.Readings(nil)
		for _, r := range readings {
			got[line(from.Name, r)] = true
		}
		return err
	})
	if err != nil || !c.Complete || !maps.Equal(got, f.want) {
		f.t.Fatalf("without %v: %d readings of %d, error %v, %+v", without, len(got), len(f.want), err, c)
	}
	return c
}

func (f *fixture) survivesAnyOne() {
	f.t.Helper()
	for _, name := range f.running() {
		f.collectsAll(name)
	}
}

func (f *fixture) survivesAnyTwo() {
	f.t.Helper()
	names := f.running()
	for i, a := range names {
		for _, b := range names[:i] {
			f.collectsAll(a, b)
		}
	}
}
