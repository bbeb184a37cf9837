package testnet_test

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"meshnode/internal/household"
	"meshnode/internal/testenv"
	"meshnode/node"
	"meshnode/node/report"
	"meshnode/testnet"
	"meshnode/topology"
)

var long = flag.Bool("long", false, "run the long trials too; they mostly wait, so add -parallel 8")

func TestMain(m *testing.M) {
	testenv.RunAtOnce(4)
	m.Run()
}

func needsLong(t *testing.T) {
	if !*long {
		t.Skip("runs with -long")
	}
}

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

// ring gives each hub two neighbours on each side.
func ring(n int) *topology.Graph {
	return graphOf(n, func(a, b int) bool { return min(b-a, n+a-b) <= 2 })
}

// A fixture is a mesh of real hubs, and all that has been put into it.
type fixture struct {
	*testnet.Local
	t    *testing.T
	ctx  context.Context
	want map[string]bool
	puts uint64
	// entries are where collectors enter; with none, at the first running hub.
	entries []string
}

func start(t *testing.T, g *topology.Graph, configure func(*node.Config)) *fixture {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 8*time.Minute)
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

func (f *fixture) tryPut(name string, n int) error { return f.put(name, f.readings(n)) }

func (f *fixture) put(name string, readings []node.Reading) error {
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

func (f *fixture) collect(o node.CollectOptions) (map[string]bool, node.Collection) {
	f.t.Helper()
	got, entries := map[string]bool{}, f.entries
	if entries == nil {
		entries = f.running()[:1]
	}
	var peers []string
	for _, name := range entries {
		peers = append(peers, f.Hub(name).Status().Addrs[0])
	}
	c, err := node.Visit(f.ctx, f.Key(), peers, o, func(from node.Origin, s node.Segment) error {
		readings, err := s.Readings(nil)
		for _, r := range readings {
			got[line(from.Name, r)] = true
		}
		return err
	})
	f.must(err)
	return got, c
}

// collectsAll requires exactly what was put.
func (f *fixture) collectsAll(without ...string) node.Collection {
	f.t.Helper()
	got, c := f.collect(node.CollectOptions{Without: without})
	if !c.Complete || !maps.Equal(got, f.want) {
		f.t.Fatalf("without %v: %d readings of %d, %+v", without, len(got), len(f.want), c)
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

// await waits until nothing is in the way. The limit only stops a test that hangs.
func (f *fixture) await(what string, obstacle func() string) {
	f.t.Helper()
	for limit := time.Now().Add(90 * time.Second); ; time.Sleep(50 * time.Millisecond) {
		found := obstacle()
		if found == "" {
			return
		}
		if time.Now().After(limit) {
			f.t.Fatalf("gave up waiting until %s: %s", what, found)
		}
	}
}

// firstNot describes the first running hub whose status fails a test.
func (f *fixture) firstNot(passes func(node.Status) bool) string {
	for _, name := range f.running() {
		if s := f.Hub(name).Status(); !passes(s) {
			s.Hubs, s.Links = nil, nil
			return fmt.Sprintf("%+v", s)
		}
	}
	return ""
}

func (f *fixture) awaitEach(what string, passes func(node.Status) bool) {
	f.t.Helper()
	f.await(what, func() string { return f.firstNot(passes) })
}

// unsound describes a hub that is busy, or short of its margin.
func (f *fixture) unsound() string {
	return f.firstNot(func(s node.Status) bool { return s.Settled && s.Tolerates == 2 })
}

func entry(s node.Status, name string) (report.Hub, bool) {
	i := slices.IndexFunc(s.Hubs, func(h report.Hub) bool { return h.Name == name })
	if i < 0 {
		return report.Hub{}, false
	}
	return s.Hubs[i], true
}

func (f *fixture) awaitHealing(name string) {
	f.t.Helper()
	f.awaitEach(name+" is healed", func(s node.Status) bool {
		h, follows := entry(s, name)
		return (!follows || h.Healed) && s.Tolerates == 2
	})
}

func (f *fixture) awaitNoneLost() {
	f.t.Helper()
	f.awaitEach("no hub is lost", func(s node.Status) bool {
		return len(s.Neighbours) > 0 && !slices.ContainsFunc(s.Hubs, func(h report.Hub) bool { return h.Lost })
	})
}
