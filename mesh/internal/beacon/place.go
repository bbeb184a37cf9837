package beacon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path"
	"slices"
	"strconv"
	"strings"
)

// port is where beacons go, over UDP.
const port = 4801

// place is an interface, and an address on it at which the hub can be dialled.
type place struct {
	name  string
	index int
	addr  netip.AddrPort
}

type netInterface struct {
	net.Interface
	addrs []netip.Addr
}

func listInterfaces() ([]netInterface, error) {
	all, err := net.Interfaces()
	var list []netInterface
	for _, one := range all {
		found := netInterface{Interface: one}
		addrs, err := one.Addrs()
		if err != nil {
			return nil, err
		}
		for _, addr := range addrs {
			if prefix, err := netip.ParsePrefix(addr.String()); err == nil {
				found.addrs = append(found.addrs, prefix.Addr())
			}
		}
		list = append(list, found)
	}
	return list, err
}

// CheckInterfaces refuses a bad pattern, and a plain name that no interface has.
func CheckInterfaces(patterns []string) error {
	if errUnsupported != nil {
		return errUnsupported
	}
	all, err := net.Interfaces()
	if err != nil {
		return fmt.Errorf("cannot list network interfaces: %w", err)
	}
	var names []string
	for _, one := range all {
		names = append(names, one.Name)
	}
	for _, pattern := range patterns {
		if _, err := path.Match(pattern, ""); err != nil {
			return fmt.Errorf("interface %q: %w", pattern, err)
		}
		if !strings.ContainsAny(pattern, "*?[") && !slices.Contains(names, pattern) {
			return fmt.Errorf("no such interface %q: there are %s (to wait for one, give a pattern such as %q)",
				pattern, strings.Join(names, ", "), pattern+"*")
		}
	}
	return nil
}

// places returns where to send beacons, and why any interface asked for is left out.
func places(interfaces []netInterface, patterns []string, listening []netip.AddrPort) (found []place, problems []string) {
	for _, pattern := range patterns {
		matched := false
		for _, in := range interfaces {
			if ok, _ := path.Match(pattern, in.Name); !ok {
				continue
			}
			matched = true
			here := in.places(listening)
			switch {
			case in.Flags&net.FlagUp == 0:
				problems = append(problems, fmt.Sprintf("interface %s is down", in.Name))
			case len(here) == 0:
				problems = append(problems, fmt.Sprintf("interface %s has no address that the hub listens on", in.Name))
			default:
				found = append(found, here...)
			}
		}
		if !matched {
			problems = append(problems, fmt.Sprintf("waiting for interface %s", pattern))
		}
	}
	return found, problems
}

// places returns at most one place for IPv4 and one for IPv6. Under IPv6 it
// prefers the link-local address, which every neighbour can reach.
func (in netInterface) places(listening []netip.AddrPort) []place {
	var found []place
	for _, addr := range in.addrs {
		i := slices.IndexFunc(listening, func(l netip.AddrPort) bool {
			return l.Addr().WithZone("") == addr || l.Addr().IsUnspecified() && l.Addr().Is4() == addr.Is4()
		})
		if i < 0 {
			continue
		}
		p := place{in.Name, in.Index, netip.AddrPortFrom(addr, listening[i].Port())}
		j := slices.IndexFunc(found, func(other place) bool { return other.addr.Addr().Is4() == addr.Is4() })
		if j < 0 {
			found = append(found, p)
		} else if addr.Is6() && addr.IsLinkLocalUnicast() {
			found[j] = p
		}
	}
	return found
}

// zone is a number, since package net remembers names for a minute and an
// interface can be replaced sooner.
func (p place) zone() string { return strconv.Itoa(p.index) }

// group is the all-hosts group. No router forwards it and every host is in it,
// so it costs no membership reports and no switch prunes it.
func (p place) group() netip.AddrPort {
	if p.addr.Addr().Is4() {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{224, 0, 0, 1}), port)
	}
	return netip.AddrPortFrom(netip.IPv6LinkLocalAllNodes().WithZone(p.zone()), port)
}

// open returns a socket to hear on and one to send from, both tied to the interface.
func (p place) open() (in, out *net.UDPConn, err error) {
	network, source := "udp4", p.addr.Addr()
	if source.Is6() {
		network, source = "udp6", source.WithZone(p.zone())
	}
	config := net.ListenConfig{Control: bindTo(p.name)}
	listen := func(addr netip.AddrPort) (*net.UDPConn, error) {
		conn, err := config.ListenPacket(context.Background(), network, addr.String())
		if err != nil {
			return nil, errors.Unwrap(err)
		}
		return conn.(*net.UDPConn), nil
	}
	if in, err = listen(p.group()); err != nil {
		return nil, nil, err
	}
	if out, err = listen(netip.AddrPortFrom(source, 0)); err != nil {
		in.Close()
		return nil, nil, err
	}
	return in, out, nil
}
