package mesh

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// Connections that one listener holds before they have shown the mesh key, in
// all and from one address.
const (
	maxStrangers      = 256
	maxStrangersPerIP = 8
)

// endpoint is a TCP address as package net takes it.
type endpoint struct{ network, address string }

func parseEndpoint(addr ma.Multiaddr) (endpoint, error) {
	network, address, err := manet.DialArgs(addr)
	if err != nil || !strings.HasPrefix(network, "tcp") || addr[len(addr)-1].Code() != ma.P_TCP {
		return endpoint{}, errors.New("only TCP addresses work, such as /ip4/192.168.1.5/tcp/4801")
	}
	return endpoint{network, address}, nil
}

func listen(addr string) (net.Listener, error) {
	parsed, err := ma.NewMultiaddr(addr)
	if err != nil {
		return nil, errors.New("not a multiaddr such as /ip4/0.0.0.0/tcp/4801")
	}
	at, err := parseEndpoint(parsed)
	if err != nil {
		return nil, err
	}
	config := net.ListenConfig{KeepAlive: -1}
	config.SetMultipathTCP(false)
	l, err := config.Listen(context.Background(), at.network, at.address)
	if err != nil {
		return nil, rootCause(err)
	}
	return l, nil
}

// Addrs returns what another member can be given as this hub's address, with
// loopback last.
func (m *Mesh) Addrs() []string {
	var addrs, loopback []string
	for _, l := range m.listeners {
		bound, err := manet.FromNetAddr(l.Addr())
		if err != nil {
			continue
		}
		own, _ := manet.InterfaceMultiaddrs()
		resolved, _ := manet.ResolveUnspecifiedAddress(bound, own)
		for _, addr := range resolved {
			text := fmt.Sprintf("%s/p2p/%s", addr, m.id)
			if manet.IsIPLoopback(addr) {
				loopback = append(loopback, text)
			} else if !manet.IsIP6LinkLocal(addr) { // useless without the dialler's own zone
				addrs = append(addrs, text)
			}
		}
	}
	return append(addrs, loopback...)
}

func (m *Mesh) accept(l net.Listener) {
	waiting := strangers{from: map[netip.Addr]int{}}
	for m.ctx.Err() == nil {
		conn, err := l.Accept()
		if err != nil {
			m.pause(100 * time.Millisecond) // closed, or out of file descriptors
			continue
		}
		ip := addrPort(conn.RemoteAddr()).Addr()
		if !waiting.add(ip) {
			conn.Close()
			continue
		}
		m.work.Go(func() {
			defer waiting.remove(ip)
			if _, err := m.connect(m.ctx, conn.(*net.TCPConn), "", roleAnswering, endpoint{}); err != nil {
				m.log.Debug("connection not admitted", "from", conn.RemoteAddr(), "cause", err)
			}
		})
	}
}

func (m *Mesh) pause(d time.Duration) {
	select {
	case <-time.After(d):
	case <-m.ctx.Done():
	}
}

// strangers counts unfinished handshakes, so that one host cannot crowd out the rest.
type strangers struct {
	mu    sync.Mutex
	total int
	from  map[netip.Addr]int
}

func (s *strangers) add(ip netip.Addr) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.total >= maxStrangers || s.from[ip] >= maxStrangersPerIP && !ip.IsLoopback() {
		return false
	}
	s.total++
	s.from[ip]++
	return true
}

func (s *strangers) remove(ip netip.Addr) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.total--
	s.from[ip]--
	if s.from[ip] == 0 {
		delete(s.from, ip)
	}
}
