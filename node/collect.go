package node

import (
	"context"
	"time"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/mesh"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/driver"
	"meshnode/node/internal/wire"
)

// State is what earlier collections have delivered. The zero value is empty,
// and it marshals to and from JSON. Save it only once those segments are safe.
type State struct{ state }

type state = collect.State

// MarshalJSON writes the state with a version and a checksum.
func (s State) MarshalJSON() ([]byte, error) { return s.state.MarshalJSON() }

// UnmarshalJSON refuses a state that is damaged or of an unknown version.
func (s *State) UnmarshalJSON(text []byte) error { return s.state.UnmarshalJSON(text) }

// ErrUnknownHub refuses options that name a hub of which nobody has heard.
var ErrUnknownHub = collect.ErrUnknownHub

// CollectOptions narrow a collection.
type CollectOptions struct {
	// Without are hubs, by name or id, to treat as lost. They still relay calls.
	Without []string
	// Hubs, unless empty, are the only ones whose readings are wanted.
	Hubs []string
	// From and To, unless zero, leave out segments wholly outside them.
	From, To time.Time
	// Meters, unless empty, let segments that have none of these meters be left
	// out. Others may still come, and with a State all do.
	Meters []string
	// State, unless nil, lists segments to leave out, and gains those delivered.
	State *State
}

// A Sink is given each segment once, with its signature checked, from one
// goroutine at a time. An error from it ends the collection.
type Sink func(origin Origin, s Segment) error

func (sink Sink) inner(origin Origin, s segment.Segment) error { return sink(origin, segmentOf(s)) }

func (o CollectOptions) inner() collect.Options {
	period := wire.Always
	if !o.From.IsZero() {
		period.From = o.From.Unix()
	}
	if !o.To.IsZero() {
		period.To = o.To.Unix()
	}
	inner := collect.Options{Without: o.Without, Hubs: o.Hubs, Period: period, Meters: o.Meters}
	if o.State != nil {
		inner.State = &o.State.state
	}
	return inner
}

// Collect gathers the whole mesh's readings through this hub. Readings that
// cannot be rebuilt are no error: the Collection says what is missing.
func (h *Hub) Collect(ctx context.Context, o CollectOptions, sink Sink) (Collection, error) {
	return h.driver.Hub.Collector(h.driver).Collect(ctx, o.inner(), sink.inner)
}

// Own reads this hub's own segments from its disk, and asks no other hub. Of
// the options it honours From, To and State.
func (h *Hub) Own(ctx context.Context, o CollectOptions, sink Sink) error {
	return h.driver.Hub.Collector(h.driver).Own(ctx, o.inner(), sink.inner)
}

// Visit collects as a visitor, entering the mesh at peers, which are
// HOST:PORT, multiaddrs or what [Discover] returns. A visitor is nobody's neighbour.
func Visit(ctx context.Context, key mesh.Key, peers []string, o CollectOptions, sink Sink) (Collection, error) {
	m, collector, err := enter(ctx, key, peers)
	if err != nil {
		return Collection{}, err
	}
	defer m.Close()
	problems := m.Problems()
	out, err := collector.Collect(ctx, o.inner(), sink.inner)
	out.Notices = append(out.Notices, problems...)
	return out, err
}

// enter joins a mesh as a visitor. The caller closes it.
func enter(ctx context.Context, key mesh.Key, peers []string) (*mesh.Mesh, *collect.Collector, error) {
	m, err := mesh.New(mesh.Config{Key: key, Peers: peers, Visitor: true})
	if err != nil {
		return nil, nil, err
	}
	reached, err := m.Enter(ctx)
	if err != nil {
		_ = m.Close()
		return nil, nil, err
	}
	var entries []collect.Entry
	for _, id := range identities(reached) {
		entries = append(entries, collect.Entry{ID: id, Route: []ident.ID{id}})
	}
	return m, collect.New(driver.Remote{Transport: network{m}}, ident.Ed25519{}, entries), nil
}
