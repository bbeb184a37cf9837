// Package beacon finds the hubs that this one hears well, and that hear it well,
// by link-local multicast under the mesh key.
package beacon

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"meshnode/internal/ident"
)

const (
	tickEvery = 500 * time.Millisecond
	scanEvery = 3 * time.Second
)

// Config says who is sending, and where.
type Config struct {
	Key        [32]byte
	Hub        ident.ID
	Name       string
	Interfaces []string         // names, or patterns as in path.Match
	Listening  []netip.AddrPort // where the hub takes TCP connections
	// Allow says whether a hub's beacons count at all.
	Allow func(ident.ID, NameTag) bool
}

// Neighbour is a hub that is near. One that is near at several addresses appears for each.
type Neighbour struct {
	Hub   ident.ID
	Addr  netip.AddrPort
	Clear bool // so many beacons cross that the link needs no other proof
	Fresh bool // beacons have crossed both ways in the last half minute or so
}

// View is the state of discovery.
type View struct {
	Near     []Neighbour
	Problems []string
}

// station sends and hears beacons at one place.
type station struct {
	place
	table   *table
	in, out *net.UDPConn

	failure error // of the last send
	// foreign is why the last beacon that could not be used was refused.
	foreign   error
	foreignAt time.Time
}

type arrival struct {
	station *station
	source  netip.Addr
	packet  packet
	err     error
}

type discovery struct {
	Config
	stations []*station
	unplaced []string // problems found by the last scan
	failed   []place  // where it could not open sockets
	arrivals chan arrival
	readers  sync.WaitGroup
}

// Run discovers until ctx ends, and calls changed with each new view.
func Run(ctx context.Context, cfg Config, changed func(View)) {
	d := &discovery{Config: cfg, arrivals: make(chan arrival)}
	defer d.close()
	ticker := time.NewTicker(tickEvery)
	defer ticker.Stop()
	var last View
	var scanned time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case a := <-d.arrivals:
			d.hear(time.Now(), a)
		case <-ticker.C:
			now := time.Now()
			if now.Sub(scanned) >= scanEvery {
				d.scan(ctx)
				scanned = now
			}
			d.send(now)
			if v := d.view(now); !slices.Equal(v.Near, last.Near) || !slices.Equal(v.Problems, last.Problems) {
				last = v
				changed(v)
			}
		}
	}
}

// scan follows interfaces as they come, go and change address.
func (d *discovery) scan(ctx context.Context) {
	interfaces, err := listInterfaces()
	if err != nil {
		d.unplaced = []string{fmt.Sprintf("cannot list network interfaces: %v", err)}
		return
	}
	var wanted []place
	wanted, d.unplaced = places(interfaces, d.Interfaces, d.Listening)
	d.stations = slices.DeleteFunc(d.stations, func(s *station) bool {
		gone := !slices.Contains(wanted, s.place)
		if gone {
			s.close()
		}
		return gone
	})
	failedBefore := d.failed
	d.failed = nil
	for _, p := range wanted {
		if slices.ContainsFunc(d.stations, func(s *station) bool { return s.place == p }) {
			continue
		}
		s := &station{place: p}
		if s.in, s.out, err = p.open(); err != nil {
			// Once is no news: a new IPv6 address cannot be used for a second or two.
			if d.failed = append(d.failed, p); slices.Contains(failedBefore, p) {
				d.unplaced = append(d.unplaced, fmt.Sprintf("cannot discover on %s: %v", p.name, err))
			}
			continue
		}
		own := packet{hub: d.Hub, name: Tag(d.Name), port: p.addr.Port()}
		s.table = newTable(own, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())))
		d.stations = append(d.stations, s)
		d.readers.Go(func() { d.read(ctx, s) })
	}
}

func (d *discovery) read(ctx context.Context, s *station) {
	buffer := make([]byte, headSize+maxHeard*reportSize+macSize)
	for ctx.Err() == nil {
		n, from, err := s.in.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			time.Sleep(tickEvery)
			continue
		}
		a := arrival{station: s, source: from.Addr()}
		if a.source.Zone() != "" {
			a.source = a.source.WithZone(s.zone())
		}
		a.packet, a.err = decode(d.Key, a.source, buffer[:n])
		select {
		case d.arrivals <- a:
		case <-ctx.Done():
		}
	}
}

func (d *discovery) hear(now time.Time, a arrival) {
	switch {
	case errors.Is(a.err, errNoise):
	case a.err != nil:
		a.station.foreign, a.station.foreignAt = a.err, now
	case a.packet.hub != d.Hub && d.Allow(a.packet.hub, a.packet.name):
		a.station.table.hear(now, a.packet, a.source)
	}
}

func (d *discovery) send(now time.Time) {
	for _, s := range d.stations {
		if p, due := s.table.tick(now); due {
			d.broadcast(s, p)
		}
	}
}

func (d *discovery) broadcast(s *station, p packet) {
	_ = s.out.SetWriteDeadline(time.Now().Add(tickEvery))
	_, s.failure = s.out.WriteToUDPAddrPort(p.encode(d.Key, s.addr.Addr()), s.group())
}

func (d *discovery) view(now time.Time) View {
	v := View{Problems: slices.Clone(d.unplaced)}
	for _, s := range d.stations {
		v.Near = append(v.Near, s.table.neighbours(now)...)
		if s.failure != nil {
			v.Problems = append(v.Problems, fmt.Sprintf("cannot send beacons on %s: %v", s.name, errors.Unwrap(s.failure)))
		}
		// Another mesh next door is no problem for a hub that hears its own.
		recent := s.foreign != nil && now.Sub(s.foreignAt) < lostAfter
		if recent && (len(s.table.heard) == 0 || errors.Is(s.foreign, errVersion)) {
			v.Problems = append(v.Problems, fmt.Sprintf("%s hears %v", s.name, s.foreign))
		}
	}
	return v
}

// close is called once the readers' context has ended.
func (d *discovery) close() {
	for _, s := range d.stations {
		s.close()
	}
	d.readers.Wait()
}

func (s *station) close() {
	s.in.Close()
	s.out.Close()
}
