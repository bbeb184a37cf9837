// Package hub is a hub as a state machine: source, holder and roster, and the
// announcing, proposing, healing and expiry between them. It starts no goroutine,
// reads no clock and writes nothing. Each event is a call of a method, and Ready
// then says what to commit, send and wait for.
package hub

import (
	"errors"
	"fmt"
	"log/slog"
	"time"

	"meshnode/internal/ident"
	"meshnode/internal/kv"
	"meshnode/internal/segment"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/holder"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/source"
	"meshnode/node/internal/store"
)

// Config is complete: it has no defaults.
type Config struct {
	Key      ident.Key
	Name     string
	Tolerate int
	CellSize int
	// Level is what the hub says it can do, and keeps to: roster.Level, or 1.
	Level int
	// Retain and ScrubEvery are off when 0.
	Settle, RepairAfter, Retain, ScrubEvery time.Duration
	// WaitFor is how long an absent hub is waited for while some margin is left.
	WaitFor time.Duration
	// RetainDelay is how long a Retain waits that would expire stored readings sooner than the last.
	RetainDelay time.Duration
	// Live says that small segments come at a steady pace.
	Live    bool
	Rate    uint64 // bytes an hour; 0 has it measured
	Version string // of the program
	Random  func() uint64
	Plan    Planner
	Log     *slog.Logger
}

// A Hub is not safe for concurrent use. Each part is given only those above it here.
type Hub struct {
	*basics
	grants    *grants
	source    *source.Source
	holder    *holder.Holder
	losses    *losses
	naming    *naming
	links     *links
	proposer  *proposer
	jobs      *jobs
	mender    *mender
	searches  *searches
	adoptions *adoptions
	claims    *claims
	audit     *audit
	strays    *strays
	tidier    *tidier
	announcer *announcer
	meters    *meters
	chapters  *chapters

	sight
	margins, late roster.Margins // of lost hubs' streams, now and without only the late ones
	wrecked       bool           // a store has been set aside, in this run or an earlier one
	refused       time.Time      // when a write last was
	outgrown      bool           // the driver has marked the disk as of the later format
}

// New loads a hub from its store.
func New(cfg Config, s *store.Store, now time.Time) (h *Hub, err error) {
	cfg.Key.Scheme = roster.Sharing(cfg.Key.Scheme)
	b := &basics{cfg: cfg, self: cfg.Key.ID(), store: s, roster: roster.New(cfg.Key.Scheme, 1)}
	if cfg.Tolerate == 1 {
		cfg.WaitFor = 0 // one absence leaves no margin
	}
	b.timeouts, b.notices.log = policy.NewTimeouts(cfg.Settle, cfg.RepairAfter, cfg.WaitFor), cfg.Log
	b.tick, b.out.Now = b.timeouts.Tick, now
	h = &Hub{basics: b, grants: &grants{basics: b, given: map[ident.ID]grant{}}}
	if err := h.load(); err != nil {
		return nil, fmt.Errorf("reading the store: %w", err)
	}
	h.now.Verdicts = policy.Decide(policy.Facts{Self: h.self, View: h.roster.View()}, h.timeouts)
	h.assemble()
	h.step()
	return h, nil
}

func (h *Hub) assemble() {
	b, v := h.basics, h.roster.View()
	h.losses = &losses{basics: b, beyond: map[ident.ID]bool{}, hearings: map[ident.ID]*hearing{}}
	h.links = &links{basics: b, naming: h.naming, strikes: map[ident.ID]strikes{}, asked: map[roster.Name]bool{}}
	h.proposer = &proposer{basics: b, links: h.links, started: h.out.Now, cell: v.CellOf(h.self), current: v.Latest(h.self)}
	h.jobs = &jobs{basics: b}
	h.mender = &mender{jobs: h.jobs, source: h.source, holder: h.holder}
	h.searches = &searches{jobs: h.jobs, losses: h.losses, holder: h.holder, all: map[ident.ID]*search{}}
	h.adoptions = &adoptions{
		jobs: h.jobs, source: h.source, searches: h.searches,
		all: map[ident.ID]*adoption{}, asked: map[ident.ID][]ident.ID{}, rechecks: map[ident.ID]bool{},
		needs: map[ident.ID]uint64{},
	}
	h.claims = &claims{jobs: h.jobs, source: h.source, adoptions: h.adoptions, awaited: map[ident.ID]time.Time{}}
	h.audit = &audit{basics: b}
	h.strays = &strays{
		jobs: h.jobs, source: h.source, adoptions: h.adoptions, claims: h.claims, audit: h.audit,
		offers: map[ident.ID]*offer{},
	}
	h.tidier = &tidier{jobs: h.jobs, source: h.source, holder: h.holder, links: h.links, hadRoom: h.out.Now}
	h.announcer = &announcer{
		basics: b, source: h.source, holder: h.holder, naming: h.naming, links: h.links, proposer: h.proposer,
		adoptions: h.adoptions, claims: h.claims, audit: h.audit,
		neighbours: map[ident.ID]bool{}, owed: map[ident.ID]bool{},
	}
	if own := v.Hubs[h.self]; own != nil {
		h.announcer.recall(own, own.Owed)
		h.announcer.saved = own.Number
	}
	h.meters, h.chapters = newMeters(b, h.source, h.links), newChapters(b, h.source)
}

func (h *Hub) load() (err error) {
	if err := h.store.Index(store.RosterIndex, func(_, raw []byte) error { return h.roster.Load(raw) }); err != nil {
		return err
	}
	if h.memory, err = openMemory(h.store, &h.out, h.self); err != nil {
		return err
	}
	if h.holder, err = holder.Open(h.self, h.store, h.cfg.Key.Scheme, h.cfg.Random()); err != nil {
		return err
	}
	markDelay := 300 * time.Millisecond
	if h.cfg.Live {
		markDelay = 30 * time.Second
	}
	h.source, err = source.Open(source.Config{
		Key: h.cfg.Key, Tolerate: h.cfg.Tolerate, MarkDelay: markDelay, Pause: h.tick,
		Store: h.store, Roster: h.roster, Out: &h.out, Log: h.cfg.Log, Free: h.grants.free,
	})
	if err != nil {
		return err
	}
	h.run = h.memory.beginRun(h.source.LastRun(), h.cfg.Random())
	h.source.Run = h.run
	oldest, stored := h.source.Oldest()
	if longer := h.memory.askRetain(h.cfg.Retain, h.cfg.RetainDelay, oldest, stored); longer {
		h.source.Reprieve()
	}
	h.naming, err = openNaming(h.basics, h.source)
	return err
}

// Ready is what a hub asks of its driver.
type Ready struct {
	// Commit, unless nil, is to be written and synced. The driver then calls
	// Committed, and Ready again, before it sends anything or lets in another event.
	Commit []kv.Op
	// Outgrow says that the disk must first be marked as of the later format.
	Outgrow bool
	// Compact asks for the space of what was deleted to be given back.
	Compact bool
	Calls   []effect.Call
	Jobs    []effect.Job
	// Wake is when the hub wants an event, if there is no other.
	Wake time.Time
}

// Advance sets the time of the events that follow.
func (h *Hub) Advance(now time.Time) { h.out.Now = now }

// Ready lets the hub act on what has happened, and returns what it needs done.
func (h *Hub) Ready() Ready {
	now := h.out.Now
	if !h.out.Wake.IsZero() && !now.Before(h.out.Wake) {
		h.out.Wake, h.due = time.Time{}, now
	}
	if !h.due.IsZero() && !now.Before(h.due) {
		h.step()
	}
	h.source.Dispatch()
	if changed := h.source.Changed(); changed {
		h.stepWithin(h.tick)
	}
	// An announcement that the disk refuses must be replaced, by one that says so, before any is handed out.
	if h.store.Synced() || h.store.Refusal() != nil {
		h.links.dispatch()
	}
	// Saving its age is all that an idle hub does, so that takes no step.
	var nextSave time.Time
	if h.store.Refusal() == nil {
		nextSave = h.memory.saveEvery(h.saveInterval())
	}
	if !h.store.Synced() && (h.store.Refusal() == nil || h.out.Elapsed(h.refused, h.tick)) {
		return Ready{Commit: h.store.Unwritten(), Outgrow: h.outgrow && !h.outgrown}
	}
	r := Ready{Compact: h.compact, Calls: h.out.Calls, Jobs: h.out.Jobs, Wake: h.out.Wake}
	for _, t := range [...]time.Time{h.due, nextSave} {
		if !t.IsZero() && (r.Wake.IsZero() || t.Before(r.Wake)) {
			r.Wake = t
		}
	}
	h.out.Calls, h.out.Jobs, h.compact = nil, nil, false
	return r
}

// Committed takes the outcome of the last Ready's commit.
func (h *Hub) Committed(err error) {
	began, recovered := h.store.Refusal() == nil, h.store.Refusal() != nil && err == nil
	h.store.Written(err)
	h.outgrown = h.outgrown || h.outgrow && err == nil
	if err != nil {
		h.refused = h.out.Now
		if began {
			h.stepWithin(0)
		}
	} else if recovered {
		h.saveRoster()
		h.hurry()
	}
	if h.store.Synced() && h.rosterSaved == h.said.Number {
		h.announcer.saved = h.rosterSaved
	}
}

// RetryWrite has a refused commit offered again if the disk seems to have room, and reports whether it does.
func (h *Hub) RetryWrite() bool {
	if !h.store.MayRecover() {
		return false
	}
	h.refused = time.Time{}
	return true
}

// Compacted takes the outcome of a compaction.
func (h *Hub) Compacted(err error) {
	if errors.Is(err, kv.ErrFull) {
		err = nil // which is told already
	}
	h.notices.setError("compact", "giving space back", err)
}

// DiskChanged tells the hub that its disk has run out of room, or has some again.
func (h *Hub) DiskChanged() { h.hurry() }

// Stop commits what would otherwise be found out again at the next start.
func (h *Hub) Stop() {
	if h.store.Refusal() == nil {
		h.saveRoster()
		h.source.Flush()
		h.memory.save()
		h.meters.flush()
	}
}

// longestRest is the most that a hub goes without a step, should nothing call for one.
const longestRest = 6 * time.Hour

// step observes the roster, the links and the time, has the policy decide, and brings each part up to date.
func (h *Hub) step() {
	h.stepped, h.due = h.out.Now, time.Time{}
	m := &h.now
	m.full, m.spare = h.store.Room(), h.store.Spare()
	h.notices.setError("full", "new data is refused", m.full)
	h.updateRetain()
	h.observe()
	h.saveRoster()
	h.source.Update(m.Surroundings)
	m.state = h.source.State()
	h.announcer.update()
	h.naming.update(h.links.ids)
	m.planned = h.proposer.update()
	h.meters.update()
	h.chapters.update()
	// What is deleted goes by the roster as it is, and not as it was a moment ago.
	if h.store.Refusal() == nil && h.roster.IsAt(m.View) {
		h.keepUp()
	}
	h.saveRoster()
	h.links.stirred = true
}

// keepUp does the slow work: mending, covering, adopting and giving space back.
func (h *Hub) keepUp() {
	h.mender.mendIfDue()
	if !h.spoken.IsZero() && !h.now.View.Retired(h.self) {
		h.announcer.cover()
		h.adoptions.update()
		h.searches.update()
		h.strays.update()
		h.claims.claim()
		h.claims.vouch()
		h.audit.update()
	}
	h.tidier.update(len(h.adoptions.all) > 0 || h.now.state.Healing)
	h.prune()
	h.mender.scrubIfDue()
}

// saveInterval keeps a crash from setting the hub's age back by much.
func (h *Hub) saveInterval() time.Duration {
	interval := h.timeouts.SaveAge
	if h.memory.Retain > 0 {
		interval = min(interval, h.memory.Retain/8)
	}
	return max(interval, 5*time.Second)
}

// ErrRetired refuses readings at a hub that has been taken out of its mesh.
var ErrRetired = errors.New("this hub is retired; to join again, start it with an empty data folder")

// Put signs segments and commits them. It returns a number for Protected.
func (h *Hub) Put(bodies []segment.Body) (uint64, error) {
	if h.roster.View().Retired(h.self) {
		return 0, ErrRetired
	}
	return h.source.Put(bodies)
}

// Protected reports whether a put, and all before it in this run, are protected.
func (h *Hub) Protected(receipt uint64) (bool, error) {
	done, err := h.source.Protected(receipt)
	return done && h.naming.vouchesFor(receipt), err
}

// Recent returns the hub's own last segments, oldest first.
func (h *Hub) Recent(n int) []segment.Segment { return h.source.Recent(n) }

// Run tells this run's segments from those of the hub's other runs.
func (h *Hub) Run() uint64 { return h.source.Run }

// View is the roster as it is now.
func (h *Hub) View() *roster.View { return h.roster.View() }
