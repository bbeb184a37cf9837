package simulation

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"meshnode/internal/ident"
	"meshnode/internal/kv"
	"meshnode/node/internal/driver"
	"meshnode/node/internal/hub"
	"meshnode/node/internal/roster"
	"meshnode/node/report"
)

const (
	settle      = 5 * time.Second
	repairAfter = time.Minute
	// settleLimit is beyond the longest that a run's links can be held back for flapping.
	settleLimit = time.Hour
	wholeMesh   = 96 // a cell size that no random mesh reaches
)

// A world is a mesh, and a model of what it was given.
type world struct {
	queue
	seed     uint64
	rng      *rand.Rand
	tolerate int
	radio    *radio
	sites    []*site
	graph    [][2]int
	model    model
	// inspector, unless nil, reads every commit.
	inspector *inspector
	scheme    ident.Scheme
	decodes   bool // what a collector gives, to compare it reading by reading
	anyName   bool // is accepted from a collector
	// What hubs get when they start.
	repairAfter time.Duration
	waitFor     time.Duration
	retainDelay time.Duration
	cellSize    int
	rate        uint64

	// A planted bug may change what a hub is started with, and what a collector reports.
	alterConfig func(*hub.Config)
	alterReport func(*report.Collection)

	trace io.Writer
	// A run ends in failure at so many events of hubs, unless that is 0.
	steps, stepLimit int
	starting         bool // many hubs at once, whose links come up together
	failures         []failure
	paths            map[string]int // how often each thing that hubs log has happened
	excused          map[*excuse]map[*put]bool
}

// A failure's kind is its format, which is what a shrunk schedule must keep.
type failure struct{ kind, text string }

// A site is a hub's place in the world, which outlasts its runs.
type site struct {
	name    string
	number  int
	key     ed25519.PrivateKey
	id      ident.ID
	level   int
	live    bool
	retain  time.Duration
	skew    int           // of its wall clock, in years
	delay   time.Duration // the most that a message to or from it takes
	heard   []*site       // whose signals reach it
	near    []*site       // in the graph
	disk    *disk
	port    *port // nil while it is off
	column  int64 // its bytes when it last ran
	gone    bool  // for good
	leaving bool  // it is being retired
	// cramped is when its disk was last seen to refuse data, and wentBack when it last lost some.
	cramped, wentBack time.Duration
	knewBetter        crowd // the disks that had a later announcement of it then
	// slowest is its longest delay so far, and slowUntil when the last one ended.
	slowest, slowUntil time.Duration
	// heardSince says when each signal in heard began.
	heardSince map[*site]time.Duration
}

func (s *site) hub() *hub.Hub {
	if !s.port.alive() {
		return nil
	}
	return s.port.Hub
}

// checksums stand in for signatures, which would take most of the time. They
// catch altered bytes and a wrong signer just as well, short of an attack.
type checksums struct{}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (checksums) Sign(key ed25519.PrivateKey, message []byte) []byte {
	signature := make([]byte, ed25519.SignatureSize)
	checksum(signature, key[ed25519.SeedSize:], message)
	return signature
}

func (checksums) Verify(id ident.ID, message, signature []byte) bool {
	var want [ed25519.SignatureSize]byte
	checksum(want[:], id[:], message)
	return bytes.Equal(signature, want[:])
}

func checksum(signature, signer, message []byte) {
	n := copy(signature, signer)
	binary.BigEndian.PutUint32(signature[n:], crc32.Checksum(message, castagnoli))
	binary.BigEndian.PutUint32(signature[n+4:], crc32.ChecksumIEEE(message))
}

// newWorld starts no hub.
func newWorld(seed uint64, hubs, tolerate int, graph [][2]int) *world {
	w := &world{
		seed: seed, rng: rand.New(rand.NewPCG(seed, 1)), tolerate: tolerate, scheme: checksums{},
		repairAfter: repairAfter, cellSize: wholeMesh, paths: map[string]int{}, excused: map[*excuse]map[*put]bool{},
	}
	w.radio = &radio{world: w, rng: rand.New(rand.NewPCG(seed, 2))}
	for range hubs {
		w.addSite()
	}
	for _, link := range graph {
		w.addLink(link[0], link[1])
	}
	return w
}

type stopped struct{}

// live runs a test in the world, until that ends or a fatal failure stops it.
func (w *world) live(test func()) {
	defer func() {
		if why := recover(); why != nil && why != (stopped{}) {
			panic(fmt.Sprintf("seed %d: %v", w.seed, why))
		}
		for _, s := range w.sites {
			w.powerOff(s)
		}
		w.stopFibres()
	}()
	test()
}

func (w *world) addSite() *site {
	seed := make([]byte, ed25519.SeedSize)
	for i := range seed {
		seed[i] = byte(w.rng.Uint32())
	}
	key := ed25519.NewKeyFromSeed(seed)
	s := &site{name: fmt.Sprint("n", len(w.sites)), key: key, id: ident.Of(key), level: roster.Level, disk: new(disk)}
	s.number, s.heardSince = len(w.sites), map[*site]time.Duration{}
	w.sites = append(w.sites, s)
	return s
}

func (w *world) tracef(format string, args ...any) {
	fmt.Fprintf(w.trace, "%12.6f  %s\n", w.elapsed.Seconds(), fmt.Sprintf(format, args...))
}

func (w *world) errorf(format string, args ...any) {
	w.failures = append(w.failures, failure{format, fmt.Sprintf("at %.3fs: ", w.elapsed.Seconds()) + fmt.Sprintf(format, args...)})
	if w.trace != nil {
		w.tracef("FAILED: "+format, args...)
	}
}

func (w *world) fatalf(format string, args ...any) {
	w.errorf(format, args...)
	panic(stopped{})
}

// A logbook counts what one hub logs, and puts it in the trace.
type logbook struct {
	slog.Handler
	world *world
	site  *site
}

func (logbook) Enabled(context.Context, slog.Level) bool { return true }

func (l logbook) Handle(_ context.Context, r slog.Record) error {
	var text strings.Builder
	if r.Level < slog.LevelError {
		l.world.paths[r.Message]++
	}
	r.Attrs(func(a slog.Attr) bool {
		if a.Value.Kind() == slog.KindBool && a.Value.Bool() {
			l.world.paths[r.Message+": "+a.Key]++
		}
		if l.world.trace != nil {
			fmt.Fprint(&text, " ", a.Key, "=", a.Value.Resolve())
		}
		return true
	})
	if l.world.trace != nil {
		l.world.tracef("%s logs: %s%s", l.site.name, r.Message, text.String())
	}
	return nil
}

func (w *world) config(s *site, seed uint64) hub.Config {
	return hub.Config{
		Key: ident.Key{Private: s.key, Scheme: w.scheme}, Name: s.name, Tolerate: w.tolerate, CellSize: w.cellSize, Level: s.level,
		Live: s.live, Rate: w.rate, Settle: settle, RepairAfter: w.repairAfter, Retain: s.retain, RetainDelay: w.retainDelay,
		WaitFor: w.waitFor, Random: rand.New(rand.NewPCG(w.seed, seed)).Uint64, Plan: fit, Log: slog.New(slog.DiscardHandler),
	}
}

func (w *world) powerOn(s *site) {
	w.powerOff(s)
	s.disk = s.disk.afterPowerCut()
	p := &port{world: w, site: s, disk: s.disk}
	p.ctx, p.stop = context.WithCancel(context.Background())
	s.disk.tripped = func() {
		p.dead = true
		p.stop()
		w.radio.relink(w.radio.upTo(20 * time.Second))
	}
	s.disk.written = func(ops []kv.Op) {
		if w.trace != nil {
			w.tracef("%s commits: %s", s.name, summary(ops))
		}
		if w.inspector != nil {
			w.inspector.committed(s, ops)
		}
	}
	cfg := w.config(s, w.rng.Uint64())
	cfg.Log = slog.New(logbook{slog.DiscardHandler, w, s})
	if w.alterConfig != nil {
		w.alterConfig(&cfg)
	}
	var err error
	if p.Core, err = driver.Open(cfg, s.disk, w.now()); err != nil {
		w.fatalf("%s does not start: %v", s.name, err)
	}
	s.port = p
	_ = p.Do(nil)
	if !w.starting {
		w.radio.relink(w.radio.upTo(time.Second))
	}
}

// cutPower lets nothing more reach the disk or the air.
func (p *port) cutPower() {
	if !p.dead {
		p.disk.dead = true
		p.disk.tripped()
	}
}

// powerOff is a power cut, never a clean stop.
func (w *world) powerOff(s *site) {
	if s.port != nil {
		s.port.cutPower()
		s.port.unwind()
		s.port = nil
	}
}

func (w *world) powerOnAll() {
	for _, s := range w.present() {
		w.starting = len(w.sites) > 50
		if s.hub() == nil {
			w.powerOn(s)
		}
	}
	if w.starting {
		w.starting = false
		w.radio.relink(0)
	}
}

func (w *world) present() []*site {
	return slices.DeleteFunc(slices.Clone(w.sites), func(s *site) bool { return s.gone })
}

func (w *world) addLink(a, b int) {
	w.graph = append(w.graph, [2]int{min(a, b), max(a, b)})
	w.sites[a].near, w.sites[b].near = append(w.sites[a].near, w.sites[b]), append(w.sites[b].near, w.sites[a])
	w.setLink(a, b, true, true)
}

func (w *world) removeLink(a, b int) {
	w.graph = slices.DeleteFunc(w.graph, func(k [2]int) bool { return k == [2]int{min(a, b), max(a, b)} })
	for _, k := range [][2]*site{{w.sites[a], w.sites[b]}, {w.sites[b], w.sites[a]}} {
		k[0].near = slices.DeleteFunc(k[0].near, func(s *site) bool { return s == k[1] })
	}
	w.setLink(a, b, false, false)
}

func (w *world) setLink(a, b int, there, back bool) {
	set := func(from, to *site, up bool) {
		if !up {
			to.heard = slices.DeleteFunc(to.heard, func(s *site) bool { return s == from })
		} else if !to.hears(from) {
			to.heard, to.heardSince[from] = append(to.heard, from), w.elapsed
		}
	}
	set(w.sites[a], w.sites[b], there)
	set(w.sites[b], w.sites[a], back)
}

// neighbours goes by the graph, without the hubs that are gone or going.
func (s *site) neighbours() []*site {
	return slices.DeleteFunc(slices.Clone(s.near), func(other *site) bool { return other.gone || other.leaving })
}

// unsettled says what the mesh has yet to do, given that nothing is wrong with
// it any more but that some hubs are gone.
func (w *world) unsettled() string {
	for _, s := range w.present() {
		status, want := s.hub().Status(), names(s.neighbours())
		slices.SortFunc(want, report.CompareNames)
		up := slices.DeleteFunc(status.Links, func(k report.Link) bool { return !k.Up || k.A != status.ID && k.B != status.ID })
		switch {
		case !slices.Equal(status.Neighbours, want) || len(up) != len(want):
			return fmt.Sprintf("%s has the neighbours %v, %d of them steady, not %v", s.name, status.Neighbours, len(up), want)
		case !status.Settled || status.UnprotectedReadings > 0:
			return fmt.Sprintf("%s is not settled: %d unprotected, problems %q", s.name, status.UnprotectedReadings, status.Problems)
		case status.Tolerates != min(w.tolerate, len(want)):
			return fmt.Sprintf("%s tolerates %d with %d links", s.name, status.Tolerates, len(want))
		case len(status.Silent) > 0:
			return fmt.Sprintf("%s still misses %v", s.name, status.Silent)
		}
		for _, other := range status.Hubs {
			if other.Lost && !other.Healed {
				return fmt.Sprintf("%s takes %s for lost and not healed", s.name, other.Name)
			}
		}
	}
	return ""
}

// awaitSettled returns what was still awaited at the limit, or "".
func (w *world) awaitSettled() (awaited string) {
	for quiet, start := 0, w.elapsed; quiet < 2 && w.elapsed-start < settleLimit; {
		w.sleep(3*time.Second + (w.elapsed-start)/10)
		awaited, quiet = w.unsettled(), quiet+1
		if awaited != "" {
			quiet = 0
		}
	}
	if awaited == "" {
		w.promote()
	}
	return awaited
}

func (w *world) settle() {
	if awaited := w.awaitSettled(); awaited != "" {
		w.fatalf("the mesh does not settle: %s", awaited)
	}
}

func (w *world) scrub(s *site) (got report.Scrub, err error) {
	p := s.port
	p.run(func(ctx context.Context) { got, err = p.Hub.Scrub(ctx, p) })
	return got, err
}

func (w *world) repair(s *site) (got report.Repair, err error) {
	p := s.port
	p.run(func(ctx context.Context) { got, err = p.Hub.Repair(ctx, p) })
	return got, err
}

func (w *world) retire(through *site, writeOff bool, sites ...*site) (got report.Retirement, err error) {
	p := through.port
	p.run(func(ctx context.Context) { got, err = p.Hub.Retire(ctx, p, ids(sites), writeOff) })
	return got, err
}

func ids(sites []*site) (out []string) {
	for _, s := range sites {
		out = append(out, s.id.String())
	}
	return out
}

func names(sites []*site) (out []string) {
	for _, s := range sites {
		out = append(out, s.name)
	}
	return out
}

func (w *world) destroy(sites ...*site) {
	for _, s := range sites {
		w.powerOff(s)
		s.gone = true
	}
}

func (s *site) setFull(full bool) {
	s.disk.full = full
	s.diskChanged()
}

func (s *site) diskChanged() {
	if s.port.alive() {
		_ = s.port.Do(s.port.Hub.DiskChanged)
	}
}
