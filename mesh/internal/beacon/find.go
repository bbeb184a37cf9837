package beacon

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"meshnode/internal/ident"
)

const (
	// findTimeout outlasts three beacons of a hub that does not answer strangers.
	findTimeout = 35 * time.Second
	// findLinger is how long others have to be heard after the first.
	findLinger = burst * tickEvery
)

// Find returns the hubs that are heard on an interface, the best heard first.
//
// It repeats one beacon of its own. Hubs answer a newcomer with a burst, and
// since they never get a second sample of it, none takes it for a neighbour.
func Find(ctx context.Context, key [32]byte, pattern string) ([]Neighbour, error) {
	if err := CheckInterfaces([]string{pattern}); err != nil {
		return nil, err
	}
	d := &discovery{arrivals: make(chan arrival), Config: Config{
		Key: key, Interfaces: []string{pattern},
		Listening: []netip.AddrPort{netip.AddrPortFrom(netip.IPv4Unspecified(), 0), netip.AddrPortFrom(netip.IPv6Unspecified(), 0)},
	}}
	_, _ = rand.Read(d.Hub[:]) // never fails
	listening, stop := context.WithTimeout(ctx, findTimeout)
	defer d.close()
	defer stop()

	heard, counts := map[ident.ID]Neighbour{}, map[ident.ID]int{}
	var foreign error
	for ask := time.After(0); listening.Err() == nil; {
		select {
		case <-ask:
			ask = time.After(scanEvery)
			d.scan(listening)
			for _, s := range d.stations {
				first := s.table.own
				first.sequence = 1
				d.broadcast(s, first)
			}
		case a := <-d.arrivals:
			if a.err != nil && !errors.Is(a.err, errNoise) {
				foreign = a.err
			}
			if a.err != nil || a.packet.port == 0 { // no port: a visitor, perhaps this one
				continue
			}
			if len(heard) == 0 {
				defer time.AfterFunc(findLinger, stop).Stop()
			}
			counts[a.packet.hub]++
			heard[a.packet.hub] = Neighbour{Hub: a.packet.hub, Addr: netip.AddrPortFrom(a.source, a.packet.port)}
		case <-listening.Done():
		}
	}

	why := ctx.Err()
	switch {
	case why == nil && len(heard) > 0:
		return slices.SortedFunc(maps.Values(heard), func(a, b Neighbour) int {
			return cmp.Or(counts[b.Hub]-counts[a.Hub], ident.Compare(a.Hub, b.Hub))
		}), nil
	case why == nil:
		why = fmt.Errorf("gave up after %v", findTimeout)
	}
	if foreign != nil {
		return nil, fmt.Errorf("no hub was heard on %s, only %w: %w", pattern, foreign, why)
	}
	return nil, fmt.Errorf("%s: %w", strings.Join(append([]string{"no hub was heard on " + pattern}, d.view(time.Now()).Problems...), "; "), why)
}
