package simulation

import (
	"context"
	"crypto/ed25519"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/hub"
	"meshnode/node/report"
)

var (
	showLogs       = flag.Bool("logs", false, "print the hubs' logs among the faults")
	mixedRetention = flag.Bool("mixed-retention", false, "give --retain to about half of the hubs in every run")
	lossesOnly     = flag.Bool("losses-only", false, "stop at the first run that loses protected readings, and pass over other failures")
)

const (
	settle      = 5 * time.Second
	repairAfter = time.Minute
	// settleLimit is beyond the longest that a run's links can be held back for flapping.
	settleLimit = time.Hour
)

// A world is a mesh in a synctest bubble, and a model of what it was given.
type world struct {
	t        *testing.T
	seed     uint64
	rng      *rand.Rand // for the test's own goroutine only
	began    time.Time
	tolerate int
	radio    *radio
	sites    []*site
	graph    [][2]int
	model    model
	// repairAfter is what hubs get when they start.
	repairAfter time.Duration
	anyName     bool // is accepted from a collector

	mu       sync.Mutex
	schedule []string
}

// A site is a hub's place in the world, which outlasts its runs.
type site struct {
	name   string
	key    ed25519.PrivateKey
	id     ident.ID
	live   bool
	retain time.Duration
	skew   time.Duration // of its wall clock
	disk   *disk
	port   *port // nil while it is off
	gone   bool  // for good
}

func (s *site) hub() *hub.Hub {
	if !s.port.alive() {
		return nil
	}
	return s.port.hub.Load()
}

// newWorld must be called inside the bubble. It starts no hub.
func newWorld(t *testing.T, seed uint64, hubs, tolerate int, graph [][2]int) *world {
	w := &world{t: t, seed: seed, rng: rand.New(rand.NewPCG(seed, 1)), began: time.Now(), tolerate: tolerate, graph: graph, repairAfter: repairAfter}
	ctx, stop := context.WithCancel(context.Background())
	w.radio = &radio{
		report: w.errorf, ctx: ctx, rng: rand.New(rand.NewPCG(seed, 2)), ports: map[ident.ID]*port{},
		adopted: map[ident.ID]bool{}, hears: map[[2]ident.ID]bool{}, delay: map[ident.ID]time.Duration{},
	}
	for range hubs {
		w.addSite()
	}
	for _, link := range graph {
		w.setLink(link[0], link[1], true, true)
	}
	t.Cleanup(func() {
		for _, s := range w.sites {
			w.powerOff(s)
		}
		stop()
		w.radio.tasks.Wait()
		if t.Failed() {
			t.Logf("seed %d, r = %d, links %v:\n%s", seed, tolerate, graph, strings.Join(w.schedule, "\n"))
		}
	})
	return w
}

func (w *world) addSite() *site {
	seed := make([]byte, ed25519.SeedSize)
	for i := range seed {
		seed[i] = byte(w.rng.Uint32())
	}
	key := ed25519.NewKeyFromSeed(seed)
	s := &site{name: fmt.Sprint("n", len(w.sites)), key: key, id: ident.Of(key), disk: new(disk)}
	w.sites = append(w.sites, s)
	return s
}

func (w *world) note(format string, args ...any) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.schedule = append(w.schedule, fmt.Sprintf("%9.3fs  ", time.Since(w.began).Seconds())+fmt.Sprintf(format, args...))
}

func (w *world) errorf(format string, args ...any) {
	w.note("FAILED: "+format, args...)
	if !*lossesOnly || strings.HasPrefix(format, "protected readings would be lost") {
		w.t.Errorf(format, args...)
	}
}

func (w *world) fatalf(format string, args ...any) {
	w.errorf(format, args...)
	w.t.SkipNow() // which stops the run, and leaves a failure standing
}

func (w *world) Write(line []byte) (int, error) {
	_, text, _ := strings.Cut(strings.TrimSpace(string(line)), "msg=")
	w.note("    %s", text)
	return len(line), nil
}

func (w *world) config(s *site, d *disk, net hub.Network, seed uint64) hub.Config {
	var mu sync.Mutex
	rng := rand.New(rand.NewPCG(w.seed, seed))
	return hub.Config{
		Key: s.key, Name: s.name, Tolerate: w.tolerate, Live: s.live, Disk: d, Net: net,
		Settle: settle, RepairAfter: w.repairAfter, Retain: s.retain, Log: slog.New(slog.DiscardHandler),
		Random: func() uint64 {
			mu.Lock()
			defer mu.Unlock()
			return rng.Uint64()
		},
	}
}

func (w *world) powerOn(s *site) {
	w.powerOff(s)
	p := &port{radio: w.radio, id: s.id}
	old := s.disk
	old.with(func() { s.disk = old.afterPowerCut() })
	s.disk.tripped = func() {
		p.dead.Store(true)
		w.radio.relink(w.radio.upTo(20 * time.Second))
	}
	cfg := w.config(s, s.disk, p, w.rng.Uint64())
	if *showLogs {
		cfg.Log = slog.New(slog.NewTextHandler(w, &slog.HandlerOptions{Level: slog.LevelDebug})).With("at", s.name)
	}
	h, err := hub.Start(cfg)
	if err != nil {
		w.fatalf("%s does not start: %v", s.name, err)
	}
	p.hub.Store(h)
	s.port = p
	w.radio.with(func() { w.radio.ports[s.id] = p })
	w.radio.relink(w.radio.upTo(time.Second))
}

// cutPower may be called from any goroutine. Nothing more reaches the disk or the air.
func cutPower(d *disk, p *port) {
	d.with(func() {
		if !d.dead {
			d.dead = true
			d.tripped()
		}
	})
	p.dead.Store(true)
}

// powerOff is a power cut, never a clean stop.
func (w *world) powerOff(s *site) {
	if s.port != nil {
		cutPower(s.disk, s.port)
		_ = s.port.hub.Load().Close() // its disk refuses the last writes
		s.port = nil
	}
}

func (w *world) powerOnAll() {
	for _, s := range w.present() {
		if s.hub() == nil {
			w.powerOn(s)
		}
	}
}

func (w *world) present() []*site {
	return slices.DeleteFunc(slices.Clone(w.sites), func(s *site) bool { return s.gone })
}

func (w *world) setLink(a, b int, there, back bool) {
	idA, idB := w.sites[a].id, w.sites[b].id
	w.radio.with(func() { w.radio.hears[[2]ident.ID{idA, idB}], w.radio.hears[[2]ident.ID{idB, idA}] = there, back })
}

// neighbours goes by the graph, without the hubs that are gone.
func (w *world) neighbours(s *site) (names []string) {
	for _, link := range w.graph {
		for end := range 2 {
			if other := w.sites[link[1-end]]; w.sites[link[end]] == s && !other.gone {
				names = append(names, other.name)
			}
		}
	}
	slices.SortFunc(names, report.CompareNames)
	return names
}

// unsettled says what the mesh has yet to do, given that nothing is wrong with
// it any more but that some hubs are gone.
func (w *world) unsettled() string {
	for _, s := range w.present() {
		status, want := s.hub().Status(), w.neighbours(s)
		up := slices.DeleteFunc(slices.Clone(status.Links), func(k report.Link) bool { return !k.Up || k.A != status.ID && k.B != status.ID })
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
	quiet, limit := 0, settleLimit
	if *lossesOnly {
		limit = 3 * repairAfter
	}
	for start := time.Now(); quiet < 2 && time.Since(start) < limit; {
		time.Sleep(3*time.Second + time.Since(start)/20)
		if quiet++; w.unsettled() != "" {
			quiet = 0
		}
	}
	if awaited = w.unsettled(); awaited == "" {
		w.promote()
	}
	return awaited
}

func (w *world) settle() {
	if awaited := w.awaitSettled(); awaited != "" {
		w.fatalf("the mesh does not settle: %s", awaited)
	}
}
