package hub

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/wire"
)

const (
	// A link that fails within this time of coming up gets a strike. From the
	// second on it must stay up for a while, doubling, before it is planned with.
	provenAfter = 24 * time.Hour
	firstHold   = 15 * time.Second
	longestHold = 6 * time.Hour
	// compareEvery catches what both gossip and the check after a change missed.
	compareEvery = 10 * time.Minute
	// While records keep coming, rosters differ by those that are on their way,
	// so they are compared only once in this many ticks.
	busyTicks = 8
)

// links follows the hub's links, and keeps the rosters at both ends alike.
type links struct {
	hub *Hub

	mu      sync.Mutex
	up      map[ident.ID]*link
	strikes map[ident.ID]strikes
	count   uint64
	// The roster's changes as last seen, and those that neighbours should have by now.
	seen, changes uint64
	first, last   time.Time // when those between were seen
}

type link struct {
	number  uint64
	since   time.Time
	greeted bool // its roster has been read
	steady  bool

	comparing bool
	compared  uint64 // the roster's changes when it last began
	due       time.Time
	failures  int
}

type strikes struct {
	count int
	epoch uint64 // the neighbour's
}

func newLinks(h *Hub) *links {
	return &links{hub: h, up: map[ident.ID]*link{}, strikes: map[ident.ID]strikes{}}
}

// LinksChanged tells the hub to look at its links.
func (h *Hub) LinksChanged() { h.wake.raise() }

// update returns the links that are greeted, with their numbers, and the steady ones.
func (l *links) update() (up map[ident.ID]uint64, steady []ident.ID) {
	ids, v := l.hub.cfg.Net.Links(), l.hub.roster.View()
	epoch := func(id ident.ID) uint64 {
		if a := v.Hubs[id]; a != nil {
			return a.Epoch
		}
		return 0
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for id, k := range l.up {
		if slices.Contains(ids, id) {
			continue
		}
		delete(l.up, id)
		l.hub.cfg.Log.Debug("link lost", "hub", v.Label(id))
		if time.Since(k.since) >= provenAfter {
			delete(l.strikes, id)
		} else if k.steady {
			l.strikes[id] = strikes{l.strikes[id].count + 1, epoch(id)}
		}
	}
	up = map[ident.ID]uint64{}
	for _, id := range ids[:min(len(ids), roster.MaxLinks)] {
		k := l.up[id]
		if k == nil {
			l.count++
			k = &link{number: l.count, since: time.Now()}
			l.up[id] = k
		}
		if !k.greeted {
			continue
		}
		up[id] = k.number
		if s, ok := l.strikes[id]; ok && s.epoch != epoch(id) {
			delete(l.strikes, id) // the hub was restarted, which is not the link's fault
		}
		if !k.steady && time.Since(k.since) >= hold(l.strikes[id].count) {
			k.steady = true
			l.hub.cfg.Log.Debug("link steady", "hub", v.Label(id))
		}
		if k.steady {
			steady = append(steady, id)
		}
	}
	slices.SortFunc(steady, ident.Compare)
	return up, steady
}

func hold(strikes int) time.Duration {
	if strikes < 2 {
		return 0
	}
	return min(firstHold<<min(strikes-2, 16), longestHold)
}

// reconcile compares rosters with new neighbours at once, and with the others
// once gossip has had its chance to spread a change.
func (l *links) reconcile() {
	changes := l.hub.roster.Changes()
	l.mu.Lock()
	defer l.mu.Unlock()
	if changes != l.seen {
		if l.last = time.Now(); l.seen == l.changes {
			l.first = l.last
		}
		l.seen = changes
	}
	if time.Since(l.last) >= l.hub.tick/2 || time.Since(l.first) >= busyTicks*l.hub.tick {
		l.changes = changes
	}
	for id, k := range l.up {
		if k.comparing || time.Now().Before(k.due) && (k.failures > 0 || k.compared >= l.changes) {
			continue
		}
		k.comparing = true
		l.hub.tasks.Go(func() {
			err := l.hub.reconcile(l.hub.ctx, id)
			l.mu.Lock()
			defer l.mu.Unlock()
			if k.comparing = false; err != nil {
				k.due = time.Now().Add(l.hub.tick << min(k.failures, 6))
				k.failures++
				return
			}
			if !k.greeted {
				l.hub.wake.raise()
			}
			k.greeted, k.compared, k.failures, k.due = true, changes, 0, time.Now().Add(compareEvery)
		})
	}
}

func (h *Hub) reconcile(ctx context.Context, id ident.ID) error {
	return wire.Reconcile(ctx, h.cfg.Net, []ident.ID{id}, h.roster, true, func(raw []byte) { h.Gossip(raw) })
}

// Gossip takes a record from the mesh, and reports whether it is worth passing on.
func (h *Hub) Gossip(raw []byte) bool {
	news, err := h.roster.Add(raw)
	if errors.Is(err, roster.ErrFull) {
		h.notices.setError("roster", "a record was refused", err)
	} else if err != nil {
		h.notices.setError("record", "a record was refused", err)
	}
	if news {
		h.wake.raise()
	}
	return news
}
