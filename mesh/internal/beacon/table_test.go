package beacon

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshnode/internal/ident"
)

var somewhere = netip.MustParseAddr("192.0.2.1")

// pair is two hubs on a virtual clock, with a radio between them that loses a
// share of what each sends.
type pair struct {
	random  *rand.Rand
	now     time.Time
	tables  [2]*table
	loss    [2]float64
	sent    int
	changes int // of the first hub's opinion
}

func newPair(seed uint64) *pair {
	p := &pair{random: rand.New(rand.NewPCG(seed, 0)), now: time.Unix(0, 0)}
	p.restart(0)
	p.restart(1)
	return p
}

func (p *pair) restart(i int) { p.tables[i] = newTable(packet{hub: ident.ID{byte(i)}}, p.random) }

// clock is decades apart for the two hubs.
func (p *pair) clock(i int) time.Time { return p.now.Add(time.Duration(i) * 400_000 * time.Hour) }

// near reports whether a hub takes the other for a clear neighbour.
func (p *pair) near(i int) bool {
	return slices.ContainsFunc(p.tables[i].neighbours(p.clock(i)), func(n Neighbour) bool { return n.Clear })
}

func (p *pair) both() bool   { return p.near(0) && p.near(1) }
func (p *pair) either() bool { return p.near(0) || p.near(1) }

func (p *pair) fresh(i int) bool {
	near := p.tables[i].neighbours(p.clock(i))
	return len(near) > 0 && near[len(near)-1].Fresh
}

// until runs for at most limit, and reports whether done came true.
func (p *pair) until(limit time.Duration, done func() bool) bool {
	for end := p.now.Add(limit); p.now.Before(end); {
		was := p.near(0)
		p.now = p.now.Add(tickEvery)
		for i, t := range p.tables {
			if beacon, due := t.tick(p.clock(i)); due {
				p.sent++
				if p.random.Float64() >= p.loss[i] {
					p.tables[1-i].hear(p.clock(1-i), beacon, somewhere)
				}
			}
		}
		if was != p.near(0) {
			p.changes++
		}
		if done() {
			return true
		}
	}
	return false
}

func (p *pair) run(d time.Duration, loss0, loss1 float64) {
	p.loss = [2]float64{loss0, loss1}
	p.until(d, func() bool { return false })
}

func TestAHubIsFoundAgainWithin30Seconds(t *testing.T) {
	for seed := range uint64(300) {
		p := newPair(seed)
		if !p.until(6*time.Second, p.both) {
			t.Fatalf("seed %d: not found at first", seed)
		}
		p.run(time.Duration(seed%7)*time.Minute, 0, 0)
		away := time.Duration(seed*seed/20) * time.Second // up to 75 minutes
		p.run(away, 1, float64(seed%2))
		if seed%3 == 0 {
			p.restart(1)
		}
		p.loss = [2]float64{}
		if !p.until(30*time.Second, func() bool { return p.fresh(0) && p.fresh(1) }) {
			t.Fatalf("seed %d: not found again after %v away", seed, away)
		}
	}
}

func TestAHubThatFadedAwayIsFoundAgainWithin30Seconds(t *testing.T) {
	for seed := range uint64(100) {
		p := newPair(seed)
		p.run(10*time.Minute, 0.8, 0.8)
		p.run(2*time.Minute, 1, 1)
		p.loss = [2]float64{}
		if !p.until(30*time.Second, p.both) {
			t.Fatalf("seed %d: not found again", seed)
		}
	}
}

func TestOneWayAndLossyLinksDoNotCountAndCostLittle(t *testing.T) {
	for _, loss := range [][2]float64{{0, 1}, {1, 0}, {0.9, 0}, {0.8, 0.8}, {0.95, 0.95}} {
		p := newPair(1)
		p.loss = loss
		if p.until(12*time.Hour, p.either) {
			t.Errorf("a link with loss %v counted", loss)
		}
		if idle := int(2 * 12 * time.Hour / interval); p.sent > idle*13/10 {
			t.Errorf("loss %v: %d beacons, against %d when idle", loss, p.sent, idle)
		}
	}
}

func TestAFaintHubIsSoonWorthDiallingAndAOneWayHubNever(t *testing.T) {
	dialled := func(p *pair) func() bool {
		return func() bool {
			return len(p.tables[0].neighbours(p.clock(0)))+len(p.tables[1].neighbours(p.clock(1))) > 0
		}
	}
	for seed := range uint64(300) {
		p := newPair(seed)
		if p.loss = [2]float64{0.35, 0.35}; !p.until(3*time.Minute, dialled(p)) {
			t.Fatalf("seed %d: not found", seed)
		}
	}
	p := newPair(1)
	if p.loss = [2]float64{0, 1}; p.until(12*time.Hour, dialled(p)) {
		t.Fatal("a one-way link is worth dialling")
	}
}

func TestBothEndsDoubtAndThenDropALinkThatTurnsOneWay(t *testing.T) {
	p := newPair(1)
	p.run(10*time.Minute, 0, 0)
	p.loss[0] = 1
	if !p.until(staleAfter+interval, func() bool { return !p.fresh(0) && !p.fresh(1) }) || !p.both() {
		t.Fatal("the link should be in doubt, and no more")
	}
	if !p.until(lostAfter, func() bool { return !p.either() }) {
		t.Fatal("the link still counts")
	}
}

func TestHysteresis(t *testing.T) {
	// Exactly every other beacon arrives: too few to gain a link, enough to keep one.
	halve := func(p *pair) {
		p.until(time.Hour, func() bool {
			p.loss[0] = float64(p.tables[0].own.sequence % 2)
			return false
		})
	}
	p := newPair(1)
	if halve(p); p.changes != 0 {
		t.Fatal("a link that loses half its beacons came up")
	}
	p.run(5*time.Minute, 0, 0)
	if halve(p); !p.both() || p.changes != 1 {
		t.Fatalf("a link that loses half its beacons was not kept: %d changes", p.changes)
	}
	if p.run(10*time.Minute, 0.8, 0); p.either() {
		t.Fatal("a link that loses most beacons was kept")
	}
}

func TestSteadyLossCausesFewChanges(t *testing.T) {
	for _, loss := range []float64{0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7} {
		p := newPair(2)
		p.run(24*time.Hour, loss, loss)
		t.Logf("loss %.1f: %d changes and %d beacons a day", loss, p.changes, p.sent)
		if loss <= 0.2 && p.changes != 1 || p.changes > 48 {
			t.Errorf("loss %.1f: %d changes in a day", loss, p.changes)
		}
	}
}

func TestRecordedBeaconsNeitherMakeNorBreakALink(t *testing.T) {
	p := newPair(1)
	p.run(time.Minute, 0, 0)
	var recorded []packet
	for range window {
		p.tables[1].hurry = 1
		beacon, _ := p.tables[1].tick(p.clock(1))
		recorded = append(recorded, beacon)
	}
	replay := func() {
		for _, beacon := range recorded {
			p.tables[0].hear(p.now, beacon, somewhere)
		}
	}
	p.restart(0)
	if replay(); p.near(0) {
		t.Fatal("a recording made a link")
	}
	p.restart(1)
	p.run(time.Minute, 0, 0)
	if replay(); !p.near(0) {
		t.Fatal("a recording broke a link")
	}
}

func TestACrowdOfHubsFitsABeaconAndDisplacesNoNeighbour(t *testing.T) {
	p := newPair(1)
	p.run(time.Minute, 0, 0)
	for run := range uint32(4 * maxHeard) {
		p.tables[0].hear(p.now, packet{hub: ident.ID{9}, run: run, sequence: 1}, somewhere)
	}
	beacon, _ := p.tables[0].tick(p.now)
	if size := len(beacon.encode([32]byte{}, somewhere)); size > 1400 || len(beacon.reports) != maxHeard || !p.near(0) {
		t.Fatalf("%d reports in %d bytes, near %t", len(beacon.reports), size, p.near(0))
	}
}
