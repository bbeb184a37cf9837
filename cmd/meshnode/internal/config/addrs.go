package config

import (
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// Where a hub listens without --listen.
const (
	OpenListen     = "/ip4/0.0.0.0/tcp/4801"
	loopbackListen = "/ip4/127.0.0.1/tcp/4801"
)

// DefaultListen opens the hub to the network only if it was told of one.
func DefaultListen(interfaces, peers []string) (addrs []string, loopbackOnly bool) {
	if len(interfaces) > 0 || slices.ContainsFunc(peers, elsewhere) {
		return []string{OpenListen}, false
	}
	return []string{loopbackListen}, true
}

func elsewhere(addr string) bool {
	parsed, err := ma.NewMultiaddr(addr)
	return err == nil && !manet.IsIPLoopback(parsed) && parsed[0].Value() != "localhost"
}

// CheckAddrs finds a --listen or --peer that is wrong on its face.
func CheckAddrs(listen, peers []string) error {
	for _, addr := range listen {
		if parsed, err := ma.NewMultiaddr(addr); err != nil || parsed[len(parsed)-1].Code() != ma.P_TCP {
			return fmt.Errorf("--listen %q is not a TCP multiaddr such as %s", addr, OpenListen)
		}
	}
	for _, addr := range peers {
		if info, err := peer.AddrInfoFromString(addr); err != nil || len(info.Addrs) == 0 {
			return fmt.Errorf("--peer %q is not of the form /ip4/ADDRESS/tcp/PORT/p2p/ID; meshnode status prints a hub's", addr)
		}
	}
	return nil
}
