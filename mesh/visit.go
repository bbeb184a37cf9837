package mesh

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"meshnode/mesh/internal/beacon"
)

// maxEntries spares the radio a handshake with every hub in earshot.
const maxEntries = 8

// metAlready ends a dial of anyHub that finds a hub which is dialled by its id.
type metAlready struct{ id peer.ID }

func (metAlready) Error() string { return "that hub is known already" }

// Discover returns Peers for a visitor: up to eight hubs whose beacons under key
// reach an interface, the best heard first. The name may be a pattern, as in
// Config.Interfaces. It usually takes two seconds, fails if it has heard none
// in 35, and needs Linux.
func Discover(ctx context.Context, key Key, interfaceName string) ([]string, error) {
	heard, err := beacon.Find(ctx, key, interfaceName)
	if err != nil {
		return nil, err
	}
	var peers []string
	for _, n := range heard[:min(len(heard), maxEntries)] {
		addr, err := manet.FromNetAddr(net.TCPAddrFromAddrPort(n.Addr))
		if err != nil {
			return nil, err
		}
		peers = append(peers, fmt.Sprintf("%s/p2p/%s", addr, n.Hub))
	}
	return peers, nil
}

// parseEntry reads a visitor's peer, which is anyHub unless it has an id.
func parseEntry(addr string) (peer.ID, endpoint, error) {
	if parsed, err := ma.NewMultiaddr(addr); err == nil {
		if _, id := peer.SplitAddr(parsed); id != "" {
			return parsePeer(addr)
		}
		at, err := parseEndpoint(parsed)
		return anyHub, at, err
	}
	host, port, _ := net.SplitHostPort(addr)
	if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 || host == "" || strings.Contains(host, "/") {
		return "", endpoint{}, errors.New("not HOST:PORT, such as 192.168.1.5:4801, nor a multiaddr such as /ip4/192.168.1.5/tcp/4801")
	}
	return anyHub, endpoint{"tcp", addr}, nil
}

// meet notes whom a visitor found at an address: from then on no other hub is
// accepted there. If that hub is new, it takes the turn to dial it until done.
func (m *Mesh) meet(id peer.ID, at endpoint) (done func(), err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	known := m.targets[id] != nil
	m.unnamed = slices.DeleteFunc(m.unnamed, func(other endpoint) bool { return other == at })
	m.tell(id, at)
	if known {
		return nil, metAlready{id}
	}
	turn := m.targets[id].turn
	turn <- struct{}{}
	return func() { <-turn }, nil
}

// Enter dials a visitor's peers and returns those that it reached, in order of
// id. It fails only if there are none; Problems tells of the others.
func (m *Mesh) Enter(ctx context.Context) ([]peer.ID, error) {
	if !m.cfg.Visitor {
		return nil, errors.New("only a visitor enters a mesh")
	}
	m.mu.Lock()
	named, unnamed := slices.Collect(maps.Keys(m.targets)), slices.Clone(m.unnamed)
	m.mu.Unlock()
	if len(named)+len(unnamed) == 0 {
		return nil, errors.New("no hub to enter the mesh at: name one with --peer")
	}

	var dials sync.WaitGroup
	var mu sync.Mutex
	var reached []peer.ID
	failures := map[string]string{}
	attempt := func(subject string, dial func() (*session, error)) {
		dials.Go(func() {
			s, err := dial()
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				failures[subject] = err.Error()
				return
			}
			reached = append(reached, s.RemotePeer())
			m.problems.clear(subject)
		})
	}
	for _, id := range named {
		attempt(string(id), func() (*session, error) { return m.firstHop(ctx, id) })
	}
	for _, at := range unnamed {
		attempt(at.address, func() (*session, error) { return m.enterAt(ctx, at) })
	}
	dials.Wait()

	if len(reached) == 0 {
		return nil, errors.New(strings.Join(slices.Compact(slices.Sorted(maps.Values(failures))), "; "))
	}
	for subject, cause := range failures {
		m.problems.set(subject, cause)
	}
	slices.Sort(reached)
	return slices.Compact(reached), nil
}

// enterAt returns the session with whichever hub is at an address.
func (m *Mesh) enterAt(ctx context.Context, at endpoint) (*session, error) {
	s, err := m.dial(ctx, anyHub, at, roleVisitor)
	if met, ok := errors.AsType[metAlready](err); ok {
		return m.firstHop(ctx, met.id)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot reach the hub at %s: %w", at.address, err)
	}
	return s, nil
}
