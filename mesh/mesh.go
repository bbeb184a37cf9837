// Package mesh joins hubs in a private libp2p network: identities, discovery,
// links, gossip, and calls that are forwarded from link to link. It knows
// nothing of readings. docs/network.md describes what crosses the wire.
//
// A hub is made with [New], from a shared [Key] and an [Identity] of its own, and
// set going with [Mesh.Start]. It links with its peers and with the hubs that it
// discovers. [Mesh.Call] sends a request along a route that the caller chooses,
// and [Mesh.Publish] offers a message to all.
//
// A visitor only calls. It finds hubs with [Discover] or is told of them, and
// connects with [Mesh.Enter].
package mesh

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/semaphore"

	"meshnode/mesh/internal/beacon"
)

// Handler is what a hub does with the traffic that reaches it. Its methods are
// called concurrently, and it may keep the slices that it is given.
type Handler interface {
	// Serve answers a call. When linked is true a hub sent it directly, and from
	// is authenticated; otherwise from is a visitor or what a forwarder claims.
	// The context ends when the caller gives up.
	Serve(ctx context.Context, from peer.ID, linked bool, request []byte) ([]byte, error)
	// Gossip takes a message that another hub published, and says whether to relay it.
	Gossip(message []byte) bool
	// LinksChanged says that Links may give a new answer. It must not block.
	LinksChanged()
}

// Config says who a member is and where it may listen and dial.
type Config struct {
	Identity ed25519.PrivateKey // a visitor may leave it nil, for a throwaway one
	Key      Key                // only members with the same key can connect
	Name     string             // for logs, errors and allow-lists; at most 255 bytes
	Listen   []string           // multiaddrs such as /ip4/0.0.0.0/tcp/4801
	// Peers are the hubs to dial: multiaddrs that end in /p2p/ID. A visitor may
	// leave the id out, or give HOST:PORT.
	Peers []string
	// Interfaces are where to discover neighbours: names, which must exist, or
	// patterns such as "wlan*", which may match only later.
	Interfaces []string
	// Allow, unless empty, lists the only hubs to link with, by peer id or name.
	Allow []string
	// Visitor makes a member that only calls: it is nobody's link.
	Visitor bool
	// Errors keep their identity across the mesh: when a Handler fails with one of
	// them, wrapped or not, errors.Is finds it in what Call returns. Both ends
	// list it, and its text is its name on the wire, so that must never change.
	Errors []error
	Logger *slog.Logger // nil logs nothing
}

// Mesh is one member's end of the network. It is safe for concurrent use.
type Mesh struct {
	cfg       Config
	id        peer.ID
	log       *slog.Logger
	stack     *stack
	listeners []net.Listener
	problems  *problems
	shunned   shunned
	requests  *semaphore.Weighted // bytes of large requests being served

	ctx    context.Context // ends at Close
	cancel context.CancelFunc
	work   sync.WaitGroup

	mu       sync.Mutex
	handler  Handler // nil until Start
	gossip   *gossip // nil until Start, and for a visitor
	sessions map[peer.ID]*session
	greeting map[peer.ID]chan struct{} // peers being admitted; closed when done
	targets  map[peer.ID]*target
	unnamed  []endpoint // a visitor's peers whose ids are yet to be learnt
	near     map[peer.ID][]beacon.Neighbour
}

// New checks cfg and listens. Nothing is served or dialled until Start or Enter.
func New(cfg Config) (*Mesh, error) {
	if cfg.Visitor {
		cfg.Listen, cfg.Interfaces, cfg.Allow = nil, nil, nil
		if cfg.Identity == nil {
			seed := newSecret()
			cfg.Identity = ed25519.NewKeyFromSeed(seed[:])
		}
	}
	if len(cfg.Name) > maxName {
		return nil, fmt.Errorf("a hub's name takes at most %d bytes", maxName)
	}
	stack, err := newStack(cfg.Identity, cfg.Key)
	if err != nil {
		return nil, err
	}
	log := cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	m := &Mesh{
		cfg: cfg, id: stack.host.ID(), log: log, stack: stack,
		problems: &problems{log: log, current: map[string]string{}},
		shunned:  shunned{hubs: map[peer.ID]shun{}},
		requests: semaphore.NewWeighted(meshRequestBytes),
		sessions: map[peer.ID]*session{},
		greeting: map[peer.ID]chan struct{}{},
		targets:  map[peer.ID]*target{},
	}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	if err := m.configure(); err != nil {
		m.Close()
		return nil, err
	}
	return m, nil
}

func (m *Mesh) configure() error {
	for _, addr := range m.cfg.Peers {
		if err := m.AddPeer(addr); err != nil {
			return err
		}
	}
	for _, addr := range m.cfg.Listen {
		l, err := listen(addr)
		if err != nil {
			return fmt.Errorf("cannot listen on %s: %w", addr, err)
		}
		m.listeners = append(m.listeners, l)
	}
	return m.checkInterfaces()
}

// Start begins serving, dialling and discovering. A visitor need not call it.
func (m *Mesh) Start(h Handler) error {
	if m.cfg.Visitor {
		return nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case m.ctx.Err() != nil:
		return ErrClosed
	case m.handler != nil:
		return errors.New("the mesh is already started")
	}
	gossip, err := m.newGossip(h)
	if err != nil {
		return fmt.Errorf("start gossip: %w", err)
	}
	m.handler, m.gossip = h, gossip
	m.stack.host.SetStreamHandler(callProtocol, m.serveStream)
	m.stack.host.Network().SetStreamHandler(m.sortStream)
	for _, l := range m.listeners {
		m.work.Go(func() { m.accept(l) })
	}
	for _, t := range m.targets {
		m.work.Go(func() { m.keepLinked(t) })
	}
	if len(m.cfg.Interfaces) > 0 {
		m.work.Go(m.discover)
	}
	return nil
}

// Links returns, in order, the hubs that this one reaches directly and both
// ways now. A visitor has none and is none.
func (m *Mesh) Links() []peer.ID {
	m.mu.Lock()
	defer m.mu.Unlock()
	var links []peer.ID
	for id, s := range m.sessions {
		if s.linked {
			links = append(links, id)
		}
	}
	slices.Sort(links)
	return links
}

// Problems returns one line for each thing that is wrong now. Each is also
// logged when it begins.
func (m *Mesh) Problems() []string { return m.problems.list() }

// Close drops every connection, and returns once no call is being served.
func (m *Mesh) Close() error {
	m.mu.Lock()
	m.cancel()
	m.mu.Unlock()
	for _, l := range m.listeners {
		l.Close()
	}
	m.work.Wait()
	return m.stack.close()
}

// begin counts a piece of work that Close must wait for, unless it is too late.
// The caller ends it with m.work.Done.
func (m *Mesh) begin() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.ctx.Err() != nil {
		return false
	}
	m.work.Add(1)
	return true
}

func (m *Mesh) session(id peer.ID) *session {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.sessions[id]
}
