package testnet

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"meshnode/mesh"
	"meshnode/node"
	"meshnode/node/report"
	"meshnode/topology"
)

// A Local is a mesh in this process. Its methods are not for concurrent use;
// those of its hubs are.
type Local struct {
	dir       string
	key       mesh.Key
	configure func(*node.Config)
	names     []string
	links     map[[2]string]bool
	hubs      map[string]*node.Hub
	configs   map[string]node.Config // as each was last started
}

// StartLocal starts a hub for each in the graph, with its data under dir.
// Configure, unless nil, adjusts a hub's settings each time that it starts.
func StartLocal(g *topology.Graph, dir string, configure func(*node.Config)) (*Local, error) {
	l := &Local{
		dir: dir, configure: configure, names: slices.Clone(g.Hubs()),
		links: map[[2]string]bool{}, hubs: map[string]*node.Hub{}, configs: map[string]node.Config{},
	}
	_, _ = rand.Read(l.key[:]) // it never fails
	slices.SortFunc(l.names, report.CompareNames)
	for _, a := range l.names {
		for _, b := range g.Neighbours(a) {
			l.links[[2]string{a, b}] = true
		}
	}
	for _, name := range l.names {
		if err := l.Start(name); err != nil {
			return nil, errors.Join(err, l.Close())
		}
	}
	return l, nil
}

// Names lists the graph's hubs.
func (l *Local) Names() []string { return slices.Clone(l.names) }

// Hub returns a running hub, or nil.
func (l *Local) Hub(name string) *node.Hub { return l.hubs[name] }

// Key is the mesh key.
func (l *Local) Key() mesh.Key { return l.key }

// Dir is a hub's data folder.
func (l *Local) Dir(name string) string {
	// By number, since a name is any text.
	return filepath.Join(l.dir, fmt.Sprintf("hub-%d", slices.Index(l.names, name)))
}

func (l *Local) neighbours(name string) []string {
	return slices.DeleteFunc(l.Names(), func(other string) bool { return !l.links[[2]string{name, other}] || l.hubs[other] == nil })
}

// Start starts a hub that is stopped.
func (l *Local) Start(name string) error {
	if !slices.Contains(l.names, name) || l.hubs[name] != nil {
		return fmt.Errorf("there is no stopped hub %q", name)
	}
	cfg := node.Config{
		DataDir: l.Dir(name), MeshKey: l.key, Name: name,
		Listen: []string{"/ip4/127.0.0.1/tcp/0"}, Settle: 300 * time.Millisecond,
	}
	for _, other := range l.neighbours(name) {
		cfg.Peers = append(cfg.Peers, l.hubs[other].Status().Addrs[0])
	}
	if l.configure != nil {
		l.configure(&cfg)
	}
	h, err := node.Start(cfg)
	if err != nil {
		return fmt.Errorf("starting %s: %w", name, err)
	}
	l.hubs[name], l.configs[name] = h, cfg
	return nil
}

// Stop stops a hub, and keeps its disk.
func (l *Local) Stop(name string) error {
	h := l.hubs[name]
	if h == nil {
		return fmt.Errorf("there is no running hub %q", name)
	}
	delete(l.hubs, name)
	id, err := h.Status().ID, h.Close()
	// Its port may go to anyone now.
	for _, other := range l.neighbours(name) {
		err = errors.Join(err, l.hubs[other].RemovePeer(id))
	}
	return err
}

// Destroy stops a hub and deletes its disk. If started again it is a new hub.
func (l *Local) Destroy(name string) error {
	if err := l.Stop(name); err != nil {
		return err
	}
	return os.RemoveAll(l.Dir(name))
}

// SetLink makes or cuts the link between two running hubs.
func (l *Local) SetLink(a, b string, up bool) error {
	if l.hubs[a] == nil || l.hubs[b] == nil || a == b {
		return fmt.Errorf("%q and %q are not two running hubs", a, b)
	}
	l.links[[2]string{a, b}], l.links[[2]string{b, a}] = up, up
	if up {
		return l.hubs[a].AddPeer(l.hubs[b].Status().Addrs[0])
	}
	// Either may redial until both have been told.
	idA, idB := l.hubs[a].Status().ID, l.hubs[b].Status().ID
	return errors.Join(l.hubs[a].RemovePeer(idB), l.hubs[b].RemovePeer(idA), l.hubs[a].RemovePeer(idB))
}

// Settle waits until each running hub has the graph's links, a plan that fits
// them, and nothing left to do. Its error says what was still awaited.
func (l *Local) Settle(ctx context.Context) error {
	ticker := time.NewTicker(20 * time.Millisecond)
	defer ticker.Stop()
	// Twice, since the hubs are not asked at one moment.
	for quiet := 0; ; {
		awaited := l.awaited()
		quiet++
		if awaited != "" {
			quiet = 0
		} else if quiet == 2 {
			return nil
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return fmt.Errorf("the mesh did not settle: %s: %w", awaited, ctx.Err())
		}
	}
}

func (l *Local) awaited() string {
	plans := map[string]string{}
	for _, name := range l.names {
		if l.hubs[name] == nil {
			continue
		}
		s, want := l.hubs[name].Status(), l.neighbours(name)
		if !slices.Equal(s.Neighbours, want) {
			return fmt.Sprintf("%s has the neighbours %q, not %q", name, s.Neighbours, want)
		}
		if !s.Settled && len(want) > 0 {
			return fmt.Sprintf("%s is not done, with %d readings unprotected and the problems %q", name, s.UnprotectedReadings, s.Problems)
		}
		steady := steadyLinks(s)
		for _, other := range want {
			if plan, asked := plans[other]; asked && plan != s.Plan && l.sharePlan(name, other) {
				return fmt.Sprintf("%s and %s follow different plans", name, other)
			}
			if !slices.Contains(steady, other) {
				return fmt.Sprintf("the link between %s and %s is not yet steady", name, other)
			}
		}
		plans[name] = s.Plan
	}
	return ""
}

// sharePlan reports whether two neighbours must come to write under one plan.
// They need not in a mesh of several cells, or if they keep readings for different times.
func (l *Local) sharePlan(a, b string) bool {
	x, y := l.configs[a], l.configs[b]
	return x.Retain == y.Retain && len(l.names) <= cmp.Or(min(x.CellSize, y.CellSize), node.DefaultCellSize)
}

// steadyLinks names the neighbours whose links to the hub both ends announce.
func steadyLinks(s node.Status) (names []string) {
	ends := map[string]bool{}
	for _, k := range s.Links {
		if k.Up && (k.A == s.ID || k.B == s.ID) {
			ends[k.A], ends[k.B] = true, true
		}
	}
	for _, h := range s.Hubs {
		if ends[h.ID] && h.ID != s.ID {
			names = append(names, h.Name)
		}
	}
	return names
}

// Close stops every hub. It leaves their folders.
func (l *Local) Close() (err error) {
	for name, h := range l.hubs {
		err = errors.Join(err, h.Close())
		delete(l.hubs, name)
	}
	return err
}
