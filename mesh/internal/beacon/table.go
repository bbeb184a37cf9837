package beacon

import (
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"meshnode/internal/ident"
)

// quality is the share of a hub's beacons that arrive, out of perfect.
type quality uint8

const (
	perfect quality = 50
	// A hub is near, and so worth dialling, when both directions reach faint.
	// Radios never resend multicast as they do unicast, so such a link may
	// still carry TCP well.
	faint = perfect / 4
	// It becomes clear when both reach good, and stays so until one falls below poor.
	good = perfect / 10 * 7
	poor = perfect / 10 * 4

	window     = 32 // beacons over which quality is measured
	minSamples = 8
	// outage is a run of lost beacons that, on a good link, is a break and not loss.
	outage = 6

	interval = 10 * time.Second
	// burst is how many beacons go out a tick apart when a link is to be measured.
	burst = 3

	staleAfter  = 25 * time.Second
	lostAfter   = 95 * time.Second
	forgetAfter = 30 * time.Minute

	// maxHeard keeps a beacon within one Ethernet frame.
	maxHeard = 256
)

// table decides when to send from one address, and which of the hubs heard there
// are near. It does no I/O, and uses times only for their differences.
type table struct {
	own    packet
	random *rand.Rand
	next   time.Time // when the next unhurried beacon is due
	hurry  int       // beacons to send before then
	heard  []*record
}

// record is what is known of one run of another hub.
type record struct {
	hub         ident.ID
	run         uint32
	addr        netip.AddrPort
	at          time.Time // of its last beacon
	sequence    uint32
	arrived     uint32 // a bit a beacon, the latest lowest
	samples     int
	echo        report // how it hears us
	near, clear bool   // as of its last beacon
	eager       bool   // it promises enough to be measured in a hurry
}

func newTable(own packet, random *rand.Rand) *table {
	own.run = random.Uint32()
	return &table{own: own, random: random, hurry: burst}
}

// tick returns a beacon if one is due.
func (t *table) tick(now time.Time) (packet, bool) {
	if t.hurry == 0 && now.Before(t.next) {
		return packet{}, false
	}
	t.hurry = max(t.hurry-1, 0)
	t.next = now.Add(interval*9/10 + time.Duration(t.random.Int64N(int64(interval/10))))
	t.heard = slices.DeleteFunc(t.heard, func(r *record) bool { return now.Sub(r.at) > forgetAfter })
	t.own.sequence++
	p := t.own
	for _, r := range t.heard {
		if !r.lost(now) {
			p.reports = append(p.reports, report{r.run, r.quality(), r.stale(now), r.eager && !r.stale(now)})
		}
	}
	return p, true
}

// hear takes another hub's beacon.
func (t *table) hear(now time.Time, p packet, source netip.Addr) {
	i := slices.IndexFunc(t.heard, func(r *record) bool { return r.hub == p.hub && r.run == p.run })
	if i < 0 {
		if !t.makeRoom(now) {
			return
		}
		i = len(t.heard)
		t.heard = append(t.heard, &record{hub: p.hub, run: p.run, at: now, sequence: p.sequence - 1})
	}
	r := t.heard[i]
	if p.sequence <= r.sequence {
		return // a duplicate or a recording
	}
	r.count(now, p.sequence-r.sequence-1)
	r.at, r.sequence, r.addr = now, p.sequence, netip.AddrPortFrom(source, p.port)
	r.echo = report{}
	if j := slices.IndexFunc(p.reports, func(e report) bool { return e.run == t.own.run }); j >= 0 {
		r.echo = p.reports[j]
	}
	worse := min(r.quality(), r.echo.quality)
	r.near, r.clear = worse >= faint, worse >= good || r.clear && worse >= poor
	if r.eager || r.echo.hurry {
		t.hurry = burst
	}
}

// makeRoom drops, from a full table, the longest unheard hub that is not near.
func (t *table) makeRoom(now time.Time) bool {
	if len(t.heard) < maxHeard {
		return true
	}
	slices.SortFunc(t.heard, func(a, b *record) int { return a.at.Compare(b.at) })
	i := slices.IndexFunc(t.heard, func(r *record) bool { return !r.near || r.lost(now) })
	if i >= 0 {
		t.heard = slices.Delete(t.heard, i, i+1)
	}
	return i >= 0
}

// count notes a beacon that arrived after missed others did not.
func (r *record) count(now time.Time, missed uint32) {
	// A hub at the edge of range comes and goes all day. It must show two
	// beacons in a row before it is worth a burst.
	promising := missed == 0
	switch {
	case r.lost(now), r.stale(now) && r.samples < minSamples:
		promising = promising || r.clear
		r.arrived, r.samples, r.near, r.clear, missed = 0, 0, false, false, 0
	case missed >= outage && r.quality() >= good:
		missed = 0
	case r.eager && missed < burst:
		promising = true
	}
	missed = min(missed, window)
	r.arrived = r.arrived<<(missed+1) | 1
	r.samples = min(r.samples+int(missed)+1, window)
	r.eager = promising && r.samples < minSamples
}

func (r *record) quality() quality {
	if r.samples < minSamples {
		return 0
	}
	return quality(bits.OnesCount32(r.arrived) * int(perfect) / r.samples)
}

func (r *record) stale(now time.Time) bool { return now.Sub(r.at) > staleAfter }
func (r *record) lost(now time.Time) bool  { return now.Sub(r.at) > lostAfter }

func (t *table) neighbours(now time.Time) []Neighbour {
	var near []Neighbour
	for _, r := range t.heard {
		if r.near && !r.lost(now) {
			near = append(near, Neighbour{Hub: r.hub, Addr: r.addr, Clear: r.clear, Fresh: !r.stale(now) && !r.echo.stale})
		}
	}
	return near
}
