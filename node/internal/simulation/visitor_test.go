package simulation

import (
	"context"
	"runtime"
	"slices"
	"testing"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/hub"
	"meshnode/node/internal/wire"
	"meshnode/node/report"
)

// A visitor is a collector with a --peer at each of some hubs.
type visitor struct {
	*port // that runs its tasks
	peers map[ident.ID]*port
	// hops are those of the last call to each hub, and most is how many calls were under way at once.
	hops          map[ident.ID]int
	running, most int
}

func (v *visitor) Call(ctx context.Context, route []ident.ID, request wire.Request) ([]byte, error) {
	v.running++
	defer func() { v.running-- }()
	v.hops[route[len(route)-1]], v.most = len(route)-1, max(v.most, v.running)
	return v.peers[route[0]].Call(ctx, route[1:], request)
}

// visit collects over the air, entering at those hubs.
func (w *world) visit(peers []*site) (v *visitor, h haul, err error) {
	v = &visitor{port: peers[0].port, peers: map[ident.ID]*port{}, hops: map[ident.ID]int{}}
	var entries []collect.Entry
	for _, s := range peers {
		v.peers[s.id], entries = s.port, append(entries, collect.Entry{ID: s.id, Route: []ident.ID{s.id}})
	}
	v.run(func(ctx context.Context) {
		h, err = w.gatherWith(ctx, collect.New(v, w.scheme, entries), collect.Options{})
	})
	return v, h, err
}

// collectTown waits for the new plans first, or making them would count as the collector's time.
func (w *world) collectTown(sum *townFigures, hubs int) {
	off := someOf(w.rng, w.sites[1:hubs], hubs/100)
	w.sentFor(func() { w.destroy(off...) })
	for i, peers := range [][]*site{w.sites[:1], someOf(w.rng, w.present(), hubs/100)} {
		began := w.elapsed
		_, h, err := w.visit(peers)
		sum.waiting[i] += (w.elapsed - began).Seconds() / float64(hubs)
		w.checkNamesExactly(h, off, err)
	}

	// The collector's own work is measured with the hubs held still, and the relaying left out.
	net := &gauge{still: &still{hubs: map[ident.ID]*hub.Hub{}}}
	for _, s := range w.present() {
		net.hubs[s.id] = s.hub()
	}
	gather := func() haul {
		entry := w.sites[0].id
		h, err := w.gatherWith(context.Background(), collect.New(net, w.scheme, []collect.Entry{{ID: entry, Route: []ident.ID{entry}}}), collect.Options{})
		w.checkNamesExactly(h, off, err)
		return h
	}
	runtime.GC() // or a pass over all the hubs may fall into its time
	began := time.Now()
	sum.fetched += float64(gather().FetchedBytes) / float64(hubs)
	sum.working += time.Since(began).Seconds() / float64(hubs)

	base := heapInUse()
	net.every, net.calls = net.calls/16, 0
	gather()
	sum.collector += float64(net.peak - base)
}

// A gauge looks at the heap every so many calls, unless that is 0.
type gauge struct {
	*still
	every, calls int
	peak         int64
}

func (g *gauge) Call(ctx context.Context, route []ident.ID, request wire.Request) ([]byte, error) {
	if g.calls++; g.every > 0 && g.calls%g.every == 0 {
		g.peak = max(g.peak, heapInUse())
	}
	return g.still.Call(ctx, route[len(route)-1:], request)
}

// checkNamesExactly fails unless a collection has all readings but those of the
// hubs that it names, and names only hubs with r neighbours off or readings that did not come.
func (w *world) checkNamesExactly(h haul, off []*site, err error) {
	named := map[string]bool{}
	for _, o := range h.Hubs {
		named[o.Name] = o.Source == report.Missing
	}
	for n, p := range w.model.puts {
		doubtful := slices.Contains(off, p.site) && len(p.site.near)-len(p.site.neighbours()) >= w.tolerate
		if came := h.got[n] == len(p.readings); err != nil || named[p.site.name] != (!came || doubtful) {
			w.fatalf("%s: came %v, named %v, error %v", p.site.name, came, named[p.site.name], err)
		}
	}
}

func TestAVisitorAsksManyHubsAtOnceEachThroughTheNearestPeer(t *testing.T) {
	t.Parallel()
	w := newWorld(1, 24, 1, ring(24, 1))
	w.cellSize = 8
	inWorld(t, w, func(w *world) {
		w.powerOnAll()
		w.settle()
		w.putEverywhere(20)
		w.settle()
		v, h, err := w.visit([]*site{w.sites[0], w.sites[8], w.sites[16]})
		w.checkNamesExactly(h, nil, err)
		for n, s := range w.sites {
			if want := min(n%8, 8-n%8); v.hops[s.id] != want {
				w.errorf("%s was asked over %d hops, not %d", s.name, v.hops[s.id], want)
			}
		}
		if v.most < 16 {
			w.errorf("at most %d hubs were asked at once", v.most)
		}
	})
}
