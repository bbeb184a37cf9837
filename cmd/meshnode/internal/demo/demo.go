// Package demo does meshnode's whole job on loopback, with real hubs and the
// real collector, and tells what happens.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"

	"meshnode/internal/input/file"
	"meshnode/node"
	"meshnode/node/report"
	"meshnode/testnet"
	"meshnode/topology"
)

const (
	maxHubs = 256
	// patience ends a demo that hangs; it allows for emulation and large graphs.
	patience = 5 * time.Minute
)

// Options are a demo's inputs. Without files it uses a street and simulated households.
type Options struct {
	Topology string
	Tolerate int
	Readings file.Options // Name is the file
}

type demo struct {
	out      io.Writer
	graph    *topology.Graph
	tolerate int
	mesh     *testnet.Local
}

func (d *demo) say(format string, args ...any) { fmt.Fprintf(d.out, format+"\n", args...) }

// Run returns an error if anything fails, or if what came back differs from what went in.
func Run(ctx context.Context, o Options, out io.Writer) (err error) {
	d := &demo{out: out, graph: street(8), tolerate: o.Tolerate}
	if o.Topology != "" {
		if d.graph, err = topology.ReadFile(o.Topology); err != nil {
			return err
		}
	}
	hubs := slices.SortedFunc(slices.Values(d.graph.Hubs()), report.CompareNames)
	if err := d.check(hubs); err != nil {
		return err
	}
	load, origin, err := loadFor(hubs, o.Readings)
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "meshnode-demo-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()

	links := 0
	for _, hub := range hubs {
		links += len(d.graph.Neighbours(hub))
	}
	d.say("1. Starting %d hubs on loopback, with %d of the %d possible links, to tolerate %d lost.",
		len(hubs), links/2, len(hubs)*(len(hubs)-1)/2, d.tolerate)
	d.mesh, err = testnet.StartLocal(d.graph, dir, func(c *node.Config) {
		c.Tolerate, c.Settle = d.tolerate, max(c.Settle, time.Duration(len(hubs))*30*time.Millisecond)
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.mesh.Close()) }()
	if err := d.mesh.Settle(ctx); err != nil {
		return err
	}
	d.showCode()

	d.say("\n3. Feeding them %s.", origin)
	if err := d.feed(ctx, load); err != nil {
		return err
	}
	d.showCost()

	victims := d.victims()
	d.say("\n4. Destroying %s, disks and all.", strings.Join(victims, " and "))
	if len(victims) < d.tolerate {
		d.say("   No more, since the other hubs have fewer than %d links.", d.tolerate)
	}
	for _, name := range victims {
		d.say("   %s held %s of its neighbours' parity.", name, humanize.Bytes(uint64(d.mesh.Hub(name).Status().ParityBytes)))
		if err := d.mesh.Destroy(name); err != nil {
			return err
		}
	}
	return d.collect(ctx, load, victims)
}

func (d *demo) check(hubs []string) error {
	if len(hubs) > maxHubs {
		return fmt.Errorf("the graph has %d hubs, and the demo runs at most %d in one process; `meshnode plan` takes any number", len(hubs), maxHubs)
	}
	if d.tolerate < 1 || d.tolerate >= len(hubs) {
		return fmt.Errorf("--tolerate %d: with %d hubs it must be from 1 to %d", d.tolerate, len(hubs), len(hubs)-1)
	}
	if n := len(d.parts(nil)); n > 1 {
		return fmt.Errorf("the graph falls into %d parts, which would be %[1]d meshes; `meshnode plan` shows them", n)
	}
	if len(d.promised()) == 0 {
		return fmt.Errorf("--tolerate %d: no hub has that many links, so none could be protected against it", d.tolerate)
	}
	return nil
}

// street is a row of houses, each in reach of those up to three doors along.
func street(houses int) *topology.Graph {
	g := topology.NewGraph()
	for a := range houses {
		for b := a + 1; b < min(a+4, houses); b++ {
			_ = g.AddLink(fmt.Sprint("n", a), fmt.Sprint("n", b)) // the names are sound and differ
		}
	}
	return g
}

func (d *demo) showCode() {
	s := d.mesh.Hub(d.mesh.Names()[0]).Status()
	names := map[string]string{}
	for _, h := range s.Hubs {
		names[h.ID] = h.Name
	}
	d.say("\n2. They agreed on plan %.8s:", s.Plan)
	table := tabwriter.NewWriter(d.out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "   hub\tdata symbols\tparity symbols\ttolerates\tits parity is held by")
	const shown = 16
	for _, h := range s.Hubs[:min(len(s.Hubs), shown)] {
		var holders []string
		for _, id := range h.Holders {
			holders = append(holders, names[id])
		}
		slices.SortFunc(holders, report.CompareNames)
		if len(holders) > 10 {
			holders = append(holders[:8], fmt.Sprintf("and %d more", len(holders)-8))
		}
		fmt.Fprintf(table, "   %s\t%d\t%d\t%d\t%s\n", h.Name, h.DataSymbols, h.ParitySymbols,
			d.mesh.Hub(h.Name).Status().Tolerates, strings.Join(holders, " "))
	}
	_ = table.Flush()
	if len(s.Hubs) > shown {
		d.say("   and %d more hubs", len(s.Hubs)-shown)
	}
}

func (d *demo) feed(ctx context.Context, load map[string][]node.Reading) error {
	group, putting := errgroup.WithContext(ctx)
	group.SetLimit(8)
	for name, readings := range load {
		group.Go(func() error {
			receipt, err := d.mesh.Hub(name).Put(putting, readings)
			if err != nil {
				return fmt.Errorf("putting readings at %s: %w", name, err)
			}
			return d.mesh.Hub(name).WaitProtected(putting, receipt)
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return d.mesh.Settle(ctx)
}

func (d *demo) showCost() {
	var readings, data, extra int64
	for _, name := range d.mesh.Names() {
		s := d.mesh.Hub(name).Status()
		readings, data, extra = readings+s.Readings, data+s.DataBytes, extra+s.ParityBytes+s.CopyBytes
	}
	r := int64(d.tolerate)
	d.say("   All are protected. They take %s, or %.2f bytes a reading.", humanize.Bytes(uint64(data)), float64(data)/float64(readings))
	d.say("   Parity adds %s, %.2f bytes a byte. Plain copies would add %s, %d bytes a byte.",
		humanize.Bytes(uint64(extra)), float64(extra)/float64(data), humanize.Bytes(uint64(r*data)), r)
}

// promised lists the hubs with enough links to be promised r losses.
func (d *demo) promised() []string {
	return slices.DeleteFunc(slices.Clone(d.graph.Hubs()), func(hub string) bool { return len(d.graph.Neighbours(hub)) < d.tolerate })
}

// victims picks the hard case among the promised: hubs that hold parity, for
// each other if they can, and otherwise the most.
func (d *demo) victims() (victims []string) {
	candidates, status := d.promised(), map[string]report.Status{}
	for _, name := range candidates {
		status[name] = d.mesh.Hub(name).Status()
	}
	holds := func(holder, source string) bool {
		return slices.ContainsFunc(status[source].Hubs, func(h report.Hub) bool {
			return h.ID == status[source].ID && slices.Contains(h.Holders, status[holder].ID)
		})
	}
	harm := func(name string) []int64 {
		var ties int64
		for _, v := range victims {
			if holds(name, v) || holds(v, name) {
				ties++
			}
		}
		return []int64{min(status[name].ParityBytes, 1), ties, status[name].ParityBytes}
	}
	for len(victims) < d.tolerate && len(candidates) > 0 {
		worst := slices.MaxFunc(candidates, func(a, b string) int { return slices.Compare(harm(a), harm(b)) })
		victims, candidates = append(victims, worst), slices.DeleteFunc(candidates, func(name string) bool { return name == worst })
	}
	slices.SortFunc(victims, report.CompareNames)
	return victims
}

// parts returns one hub of each connected part of the graph without the lost.
func (d *demo) parts(lost []string) (firsts []string) {
	seen := map[string]bool{}
	var visit func(string)
	visit = func(hub string) {
		if !seen[hub] && !slices.Contains(lost, hub) {
			seen[hub] = true
			for _, next := range d.graph.Neighbours(hub) {
				visit(next)
			}
		}
	}
	for _, hub := range slices.SortedFunc(slices.Values(d.graph.Hubs()), report.CompareNames) {
		if !seen[hub] && !slices.Contains(lost, hub) {
			firsts = append(firsts, hub)
			visit(hub)
		}
	}
	return firsts
}
