// Package hub is a hub without its sockets and files: source, holder and
// roster, and the loops that announce, plan, heal and tidy. It runs on any
// Network and Disk, and on a virtual clock.
package hub

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"meshnode/internal/ident"
	"meshnode/internal/kv"
	"meshnode/internal/segment"
	"meshnode/node/internal/holder"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/source"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

// A Network links a hub to its neighbours. It calls the hub's Serve, Gossip
// and LinksChanged.
type Network interface {
	wire.Network
	Links() []ident.ID
	Publish(ctx context.Context, record []byte) error
}

// Config is complete: it has no defaults.
type Config struct {
	Key      ed25519.PrivateKey
	Name     string
	Tolerate int
	// Retain and ScrubEvery are off when 0.
	Settle, RepairAfter, Retain, ScrubEvery time.Duration
	// Live says that small segments come at a steady pace.
	Live   bool
	Rate   uint64 // bytes an hour; 0 has it measured
	Disk   kv.Disk
	Net    Network
	Random func() uint64 // safe for concurrent use
	Log    *slog.Logger
}

// A Hub is safe for concurrent use.
type Hub struct {
	cfg    Config
	self   ident.ID
	tick   time.Duration
	store  *store.Store
	roster *roster.Roster
	source *source.Source
	holder *holder.Holder

	memory    *memory
	links     *links
	announcer *announcer
	proposer  *proposer
	losses    *losses
	upkeep    *upkeep
	margins   roster.Margins // of lost hubs' streams
	notices   notices
	wrecked   bool // a store has been set aside, in this run or an earlier one

	now   atomic.Pointer[moment]
	wake  signal
	ctx   context.Context
	stop  context.CancelFunc
	tasks sync.WaitGroup
}

// A moment is what the main loop last made of things.
type moment struct {
	source.Surroundings
	planned bool // the plan fits the graph, and nobody asks for another
	full    error
	changes uint64 // of the roster; the view has them all
}

type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Start opens the store and sets the hub running. A store that is damaged
// beyond opening is set aside, and the hub rebuilds its column from the mesh.
func Start(cfg Config) (*Hub, error) {
	h := &Hub{
		cfg: cfg, self: ident.Of(cfg.Key), roster: roster.New(), wake: make(signal, 1),
		tick: min(max(cfg.Settle/5, 20*time.Millisecond), time.Second),
	}
	h.notices.log = cfg.Log
	if err := h.openStore(); err != nil {
		return nil, err
	}
	if err := h.load(); err != nil {
		return nil, errors.Join(fmt.Errorf("reading the store: %w", err), h.store.Close())
	}
	h.salvage()
	h.ctx, h.stop = context.WithCancel(context.Background())
	h.links, h.announcer, h.proposer = newLinks(h), newAnnouncer(h), &proposer{hub: h, started: time.Now()}
	h.losses, h.upkeep = newLosses(h), newUpkeep(h)
	h.step()
	h.tasks.Go(func() { h.repeat(h.wake, h.step) })
	h.tasks.Go(func() { h.repeat(nil, h.upkeep.pass) })
	return h, nil
}

func (h *Hub) load() (err error) {
	if err := h.store.Index(store.RosterIndex, func(_, raw []byte) error { return h.roster.Load(raw) }); err != nil {
		return err
	}
	if h.memory, err = openMemory(h.store, h.self); err != nil {
		return err
	}
	if h.holder, err = holder.Open(h.self, h.store, h.cfg.Random()); err != nil {
		return err
	}
	markDelay := 300 * time.Millisecond
	if h.cfg.Live {
		markDelay = 30 * time.Second
	}
	h.source, err = source.Open(source.Config{
		// Counting the starts keeps a hub's runs in order.
		Key: h.cfg.Key, Run: h.memory.starts()<<48 | h.cfg.Random()>>16, Tolerate: h.cfg.Tolerate, MarkDelay: markDelay,
		Store: h.store, Net: h.cfg.Net, SaveRoster: h.saveRoster, Introduce: h.reconcile, Log: h.cfg.Log,
	}, h.roster.View())
	if err == nil && h.memory.retains(h.cfg.Retain) {
		h.source.Reprieve()
	}
	return err
}

// Close stops the hub. Its network must have stopped calling it.
func (h *Hub) Close() error {
	h.stop()
	h.tasks.Wait()
	err := errors.Join(h.source.Close(), h.saveRoster(), h.memory.save())
	if errors.Is(err, kv.ErrFull) {
		err = nil // all of that is found out again at the next start
	}
	return errors.Join(err, h.store.Close())
}

// repeat works at every tick, and when woken. Each round goes over the whole
// mesh and may sync the disk, so it rests ten times as long as it worked: a burst
// of records is then taken in a few rounds, not in one for each.
func (h *Hub) repeat(wake signal, work func()) {
	ticker := time.NewTicker(h.tick)
	defer ticker.Stop()
	for {
		select {
		case <-h.ctx.Done():
			return
		case <-wake:
		case <-ticker.C:
		}
		began := time.Now()
		work()
		if took := time.Since(began); wake != nil && took > 0 {
			sleep(h.ctx, min(10*took, h.tick))
		}
	}
}

// step is the main loop's one round. It never waits for the network.
func (h *Hub) step() {
	up, steady := h.links.update()
	full := h.store.Room()
	h.notices.setError("full", "new data is refused", full)
	h.announcer.update(up, steady, full != nil)

	m := &moment{full: full, changes: h.roster.Changes()}
	v := h.roster.View()
	m.View, m.Plan, m.Links = v, latestPlan(v, h.self), h.announcer.announced(up)
	if last := h.now.Load(); last != nil && last.View == v && sameKeys(last.Links, m.Links) {
		m.Reachable = last.Reachable
	} else {
		m.Reachable = roster.Reach(h.self, func(id ident.ID) []ident.ID {
			if id == h.self {
				return ident.Sorted(m.Links)
			}
			return v.Links(id)
		})
	}
	m.Overdue, m.Aged = h.losses.update(v, m.Reachable), h.memory.floor(h.cfg.Retain)
	if m.Plan != nil && h.memory.follow(m.Plan.Generation) {
		h.cfg.Log.Info("following a new plan", "plan", m.Plan.Name.String(), "hubs", len(m.Plan.Members))
	}
	if m.Plan != nil {
		// A full hub is in no new plan, yet its last must end if it is ever to expire.
		if full != nil && h.cfg.Retain > 0 && h.announcer.planIsOld() {
			h.memory.follow(m.Plan.Generation + 1)
		}
		m.Retired = h.memory.isPast(m.Plan.Generation)
	}
	h.source.Update(m.Surroundings)
	m.planned = h.proposer.update(v, m.Plan)
	h.now.Store(m)
	h.links.reconcile()
	// Whatever cannot be saved now is saved at a later step.
	_ = h.saveRoster()
	_ = h.memory.saveEvery(h.saveInterval())
}

func sameKeys(a, b map[ident.ID]uint64) bool {
	for id := range a {
		if _, ok := b[id]; !ok {
			return false
		}
	}
	return len(a) == len(b)
}

func latestPlan(v *roster.View, id ident.ID) *roster.Plan {
	for i := len(v.Plans) - 1; i >= 0; i-- {
		if _, member := v.Plans[i].Index(id); member {
			return v.Plans[i]
		}
	}
	return nil
}

// saveInterval keeps a crash from setting the hub's age back by much.
func (h *Hub) saveInterval() time.Duration {
	interval := min(10*time.Minute, h.cfg.RepairAfter/4)
	if h.cfg.Retain > 0 {
		interval = min(interval, h.cfg.Retain/8)
	}
	return max(interval, 5*time.Second)
}

func (h *Hub) saveRoster() error {
	return h.roster.Save(func(records map[roster.Name][]byte) error {
		var b store.Batch
		for key, raw := range records {
			b.SetRawIndex(store.Key(store.RosterIndex, key[:]), raw)
		}
		return h.store.Commit(&b)
	})
}

// publish signs a record and spreads it.
func (h *Hub) publish(body roster.Body) error {
	raw := roster.Sign(h.cfg.Key, body)
	_, err := h.roster.Add(raw)
	if h.notices.setError("publish", "this hub's own record is refused", err); err != nil {
		return err
	}
	// A hub with a full disk must still be heard.
	_ = h.saveRoster()
	h.tasks.Go(func() {
		ctx, cancel := context.WithTimeout(h.ctx, wire.Timeout)
		defer cancel()
		_ = h.cfg.Net.Publish(ctx, raw) // neighbours compare rosters anyway
	})
	h.wake.raise()
	return nil
}

// Put signs and stores segments. It returns a number for WaitProtected.
func (h *Hub) Put(bodies []segment.Body) (uint64, error) { return h.source.Put(bodies) }

// WaitProtected returns once a put, and all before it in this run, are protected.
func (h *Hub) WaitProtected(ctx context.Context, receipt uint64) error {
	return h.source.WaitProtected(ctx, receipt)
}

// Recent returns the hub's own last segments, oldest first.
func (h *Hub) Recent(n int) []segment.Segment { return h.source.Recent(n) }
