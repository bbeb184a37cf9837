package mesh

import (
	"errors"
	"net"
	"net/netip"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"meshnode/internal/ident"
	"meshnode/mesh/internal/beacon"
)

func (m *Mesh) checkInterfaces() error {
	if len(m.cfg.Interfaces) == 0 {
		return nil
	}
	if err := beacon.CheckInterfaces(m.cfg.Interfaces); err != nil {
		return err
	}
	if len(m.listeners) == 0 {
		return errors.New("discovery needs an address to listen on")
	}
	return nil
}

func (m *Mesh) discover() {
	cfg := beacon.Config{
		Key: m.cfg.Key, Hub: ident.Of(m.cfg.Identity), Name: m.cfg.Name, Interfaces: m.cfg.Interfaces,
		Allow: func(id ident.ID, tag beacon.NameTag) bool {
			return m.allows(id.Peer(), func(name string) bool { return beacon.Tag(name) == tag })
		},
	}
	for _, l := range m.listeners {
		cfg.Listening = append(cfg.Listening, addrPort(l.Addr()))
	}
	var shown []string
	beacon.Run(m.ctx, cfg, func(v beacon.View) {
		for _, notice := range shown {
			if !slices.Contains(v.Problems, notice) {
				m.problems.clear(notice)
			}
		}
		for _, notice := range v.Problems {
			m.problems.set(notice, notice)
		}
		shown = v.Problems
		m.setNear(v.Near)
	})
}

func addrPort(addr net.Addr) netip.AddrPort {
	at := addr.(*net.TCPAddr).AddrPort()
	return netip.AddrPortFrom(at.Addr().Unmap(), at.Port())
}

// setNear dials the hubs that are near, and stops dialling those that no longer are.
func (m *Mesh) setNear(near []beacon.Neighbour) {
	m.mu.Lock()
	defer m.mu.Unlock()
	before := m.near
	m.near = map[peer.ID][]beacon.Neighbour{}
	for _, n := range near {
		m.near[n.Hub.Peer()] = append(m.near[n.Hub.Peer()], n)
	}
	for id, addrs := range m.near {
		// The radio has changed for the better, or the hub has started afresh.
		if anyClear(addrs) && (!anyClear(before[id]) || len(addrs) > len(before[id])) {
			m.shunned.forgive(id)
		}
		if !slices.Equal(addrs, before[id]) {
			m.want(id)
		}
	}
	for id, t := range m.targets {
		if len(t.told) == 0 && m.near[id] == nil {
			t.cancel()
			delete(m.targets, id)
		}
	}
	for _, s := range m.sessions {
		m.review(s)
	}
}

// review applies what beacons say to a session. It is called with m.mu held.
func (m *Mesh) review(s *session) {
	near := m.near[s.RemotePeer()]
	if s.heard && near == nil && m.ctx.Err() == nil {
		m.work.Go(func() { s.probe(probeTimeout) })
	}
	s.heard = near != nil
	s.vouched.Store(slices.ContainsFunc(near, func(n beacon.Neighbour) bool {
		return n.Fresh && n.Addr.Addr().WithZone("") == s.ip()
	}))
}

// heardAt returns where a hub's beacons are coming from now. It is called with m.mu held.
func (m *Mesh) heardAt(id peer.ID) []endpoint {
	var heard []endpoint
	// Newest first: an older run of the hub may have had another address.
	for _, n := range slices.Backward(m.near[id]) {
		if at := (endpoint{"tcp", n.Addr.String()}); n.Fresh && !slices.Contains(heard, at) {
			heard = append(heard, at)
		}
	}
	return heard
}

// isClear reports whether beacons alone show a good link with that hub.
func (m *Mesh) isClear(id peer.ID) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return anyClear(m.near[id])
}

func anyClear(near []beacon.Neighbour) bool {
	return slices.ContainsFunc(near, func(n beacon.Neighbour) bool { return n.Clear })
}
