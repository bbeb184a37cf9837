package hub

import (
	"slices"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/wire"
)

const (
	// A link that fails within this time of coming up gets a strike. From the
	// second on it must stay up for a while, doubling, before it is planned with.
	provenAfter = 24 * time.Hour
	firstHold   = 15 * time.Second
	longestHold = 6 * time.Hour
)

// links follows the hub's links, and passes records over them.
type links struct {
	*basics
	naming  *naming
	up      []*link // in order
	strikes map[ident.ID]strikes
	count   uint64
	asked   map[roster.Name]bool // records on their way
	burst   burst
	dropped []roster.Dropped
	stirred bool
	lists   uint64    // asked for so far
	shrank  time.Time // when it last took back that it is staying in its cell
}

type link struct {
	id     ident.ID
	number uint64
	since  time.Time
	level  int  // the neighbour's; 0 until it has said
	met    bool // its roster has been read
	// introduced says that it has taken an announcement of this hub that names it.
	// A collector must be able to tell where spare copies may be.
	introduced bool
	steady     bool

	busy     bool // with a call
	failures int
	retry    time.Time

	given  uint64 // the number of this hub's announcement that it has
	told   uint64 // the roster's changes that it has been told of
	toldAt time.Time
	sent   uint64               // the changes up to which its cursor has got
	linked bool                 // it has a cursor on this link
	plans  map[roster.Name]bool // that it has been told of
	shape  *roster.Shape        // that those were picked from
	cursor wire.Cursor          // in its roster
	listed bool                 // nothing before the cursor is missing
	offers map[roster.Name]roster.Entry
	cell   int       // how many hubs it last said that its cell has
	cellAt time.Time // since when
	pulling
	interest interest
	theirs   wire.Interest
	lastList wire.Cursor // the serial of the one that said so
}

func (k *link) can(ability roster.Abilities) bool { return roster.AbilitiesAt(k.level).Has(ability) }

type strikes struct {
	count int
	epoch uint64 // the neighbour's
}

func (l *links) find(id ident.ID) *link {
	if i, ok := slices.BinarySearchFunc(l.up, id, func(k *link, id ident.ID) int { return ident.Compare(k.id, id) }); ok {
		return l.up[i]
	}
	return nil
}

func (l *links) ids() (ids []ident.ID) {
	for _, k := range l.up {
		ids = append(ids, k.id)
	}
	return ids
}

func epochOf(v *roster.View, id ident.ID) uint64 {
	if a := v.Hubs[id]; a != nil {
		return a.Epoch
	}
	return 0
}

// SetLinks tells the hub which links are up.
func (h *Hub) SetLinks(ids []ident.ID) {
	l, v, now := h.links, h.roster.View(), h.out.Now
	ids = slices.SortedFunc(slices.Values(ids[:min(len(ids), roster.MaxLinks)]), ident.Compare)
	if slices.Equal(ids, l.ids()) {
		return
	}
	for _, k := range l.up {
		if roster.Contains(ids, k.id) {
			continue
		}
		h.cfg.Log.Debug("link lost", "hub", v.Label(k.id))
		if now.Sub(k.since) >= provenAfter {
			delete(l.strikes, k.id)
		} else if k.steady {
			l.strikes[k.id] = strikes{l.strikes[k.id].count + 1, epochOf(v, k.id)}
		}
	}
	up := make([]*link, len(ids))
	for i, id := range ids {
		up[i] = l.find(id)
		if up[i] == nil {
			l.count++
			changes := h.roster.Changes()
			up[i] = &link{id: id, number: l.count, since: now, told: changes, sent: changes, offers: map[roster.Name]roster.Entry{}}
		}
	}
	l.up, l.stirred = up, true
	h.hurry()
}

// update returns the links that can carry data, with their numbers.
func (l *links) update(v *roster.View) map[ident.ID]uint64 {
	usable, same := 0, true
	for _, k := range l.up {
		if !l.accepts(v, k) {
			k.introduced, k.steady = false, false
			continue
		}
		if k.introduced {
			usable, same = usable+1, same && l.now.Links[k.id] == k.number
		}
		if s, ok := l.strikes[k.id]; ok && s.epoch != epochOf(v, k.id) {
			delete(l.strikes, k.id) // the hub was restarted, which is not the link's fault
		}
		k.steady = k.steady || l.out.Elapsed(k.since, hold(l.strikes[k.id].count))
	}
	if same && usable == len(l.now.Links) {
		return l.now.Links
	}
	numbers := make(map[ident.ID]uint64, usable)
	for _, k := range l.up {
		if k.introduced {
			numbers[k.id] = k.number
		}
	}
	return numbers
}

// accepts reports whether the hub at the other end is a neighbour. A retired one
// is only until it has handed over, and nothing here rests on it.
func (l *links) accepts(v *roster.View, k *link) bool {
	if !k.met || v.Retired(l.self) && v.Healed(l.self) {
		return false
	}
	return !v.Retired(k.id) || k.can(roster.Retire) && (!v.Healed(k.id) || l.names(k.id))
}

func hold(strikes int) time.Duration {
	if strikes < 2 {
		return 0
	}
	return policy.Backoff(firstHold, strikes-2, longestHold)
}

// LinksToLevel1 counts the neighbours that are of level 1.
func (h *Hub) LinksToLevel1() (n int) {
	for _, k := range h.links.up {
		if k.level == 1 {
			n++
		}
	}
	return n
}
