// Package hostname looks up the names that users give. Without cgo, Go does not
// find those in .local, which the hosts of a home network answer for themselves.
package hostname

import (
	"context"
	"errors"
	"net"
	"strings"
	"time"
)

// headStart lets /etc/hosts, or a DNS server that has the name, answer first.
const headStart = time.Second

func isLocal(host string) bool {
	return strings.HasSuffix(strings.ToLower(strings.TrimSuffix(host, ".")), ".local")
}

// Lookup returns a host's addresses.
func Lookup(ctx context.Context, host string) ([]string, error) {
	if !isLocal(host) {
		return net.DefaultResolver.LookupHost(ctx, host)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var known []string
	asked := make(chan struct{})
	go func() {
		defer close(asked)
		known, _ = net.DefaultResolver.LookupHost(ctx, host)
	}()
	select {
	case <-asked:
		if len(known) > 0 {
			return known, nil
		}
	case <-time.After(headStart):
	}
	addr, err := askNeighbours(ctx, strings.TrimSuffix(host, "."))
	if err == nil {
		return []string{addr.String()}, nil
	}
	if <-asked; len(known) > 0 {
		return known, nil
	}
	return nil, &net.DNSError{Name: host, Err: err.Error(), UnwrapErr: err, IsNotFound: errors.Is(err, errNoAnswer)}
}

// Dial is the dialer's DialContext, with the names that Lookup finds.
func Dial(ctx context.Context, d *net.Dialer, network, address string) (conn net.Conn, err error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil || !isLocal(host) {
		return d.DialContext(ctx, network, address)
	}
	addrs, err := Lookup(ctx, host)
	for _, addr := range addrs {
		if conn, err = d.DialContext(ctx, network, net.JoinHostPort(addr, port)); err == nil {
			break
		}
	}
	return conn, err
}
