package simulation

import (
	"context"
	"slices"
	"strings"

	"meshnode/internal/ident"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/driver"
	"meshnode/node/internal/hub"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/wire"
)

// A still is every disk as it was at one instant, each in a hub that has no
// links and so changes nothing, all in reach of a collector.
type still struct {
	world *world
	puts  []put
	hubs  map[ident.ID]*hub.Hub
	// Since nothing changes, nothing is worked out twice.
	replies map[question][]byte
	hauls   map[string]haul
}

func (w *world) freeze() *still {
	st := &still{world: w, puts: w.promised(), hubs: map[ident.ID]*hub.Hub{}, replies: map[question][]byte{}, hauls: map[string]haul{}}
	for _, s := range w.present() {
		core, err := driver.Open(w.config(s, 0), s.disk.afterPowerCut(), w.now())
		if err != nil {
			w.fatalf("%s would not start after a power cut now: %v", s.name, err)
		}
		st.hubs[s.id] = core.Hub
	}
	return st
}

func (w *world) rosterOf(s *site) *roster.View { return w.freeze().hubs[s.id].View() }

type question struct {
	hub     ident.ID
	request string
}

func (st *still) Call(_ context.Context, route []ident.ID, request wire.Request) (reply []byte, err error) {
	b := wire.Encode(request)
	reply, known := st.replies[question{route[0], string(b)}]
	if !known {
		if reply, err = st.hubs[route[0]].Serve(ident.ID{}, false, b); err == nil && st.replies != nil {
			st.replies[question{route[0], string(b)}] = reply
		}
	}
	switch request.(type) {
	case *wire.ReadSymbol, *wire.ReadParity:
		reply = slices.Clone(reply) // a collector solves in place
	}
	return reply, err
}

func (*still) Each(n, _ int, work func(int)) {
	for i := range n {
		work(i)
	}
}

func (st *still) entriesWithout(lost []*site) (entries []collect.Entry) {
	for _, s := range st.world.sites {
		if st.hubs[s.id] != nil && !slices.Contains(lost, s) {
			entries = append(entries, collect.Entry{ID: s.id, Route: []ident.ID{s.id}})
		}
	}
	return entries
}

func (st *still) collectWithout(lost []*site) haul {
	w, key := st.world, strings.Join(slices.Sorted(slices.Values(names(lost))), " ")
	if h, ok := st.hauls[key]; ok {
		return h
	}
	h, err := w.gatherWith(context.Background(), collect.New(st, w.scheme, st.entriesWithout(lost)), collect.Options{})
	if err != nil {
		w.errorf("collecting without %v: %v", names(lost), err)
	}
	if st.hauls != nil {
		st.hauls[key] = h
	}
	return h
}

const lostReadings = "protected readings would be lost with %v: %s"

// survives checks that no protected reading would be lost with those hubs.
func (st *still) survives(lost []*site) haul {
	h := st.collectWithout(lost)
	if missing := st.world.lacks(h, st.puts, isProtected); missing != "" {
		st.world.errorf(lostReadings, names(lost), missing)
	}
	return h
}

// subsets lists every way to pick n sites.
func subsets(sites []*site, n int) (all [][]*site) {
	if n <= 0 {
		return [][]*site{nil}
	}
	for i, s := range sites {
		for _, rest := range subsets(sites[i+1:], n-1) {
			all = append(all, append([]*site{s}, rest...))
		}
	}
	return all
}
