package hub

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/store"
)

// memory is the hub's own clock, and what it has timed with it. A Pi's wall
// clock jumps, so age is time spent running, summed over all runs.
type memory struct {
	store   *store.Store
	started time.Time // monotonic
	before  time.Duration

	mu    sync.Mutex
	rec   memoryRecord
	saved time.Time
}

type memoryRecord struct {
	Hub      ident.ID // whose store it is
	Age      time.Duration
	Starts   uint64
	Followed []followed // oldest first
	Gone     []gone     // in order of id
	Scrubbed time.Duration
	Retain   time.Duration // as it was in the last run

	Rate      uint64 // bytes an hour
	RateSince time.Duration
	RateBase  uint64 // the hub's bytes then
}

type followed struct {
	Generation uint64
	Since      time.Duration
}

type gone struct {
	Hub   ident.ID
	Since time.Duration
}

func codeAge(c *codec.Coder, age *time.Duration) {
	ms := uint64(age.Milliseconds())
	if c.Offset(&ms); c.Decoding() {
		*age = time.Duration(ms) * time.Millisecond
	}
}

func (r *memoryRecord) Code(c *codec.Coder) {
	r.Hub.Code(c)
	codeAge(c, &r.Age)
	c.Offset(&r.Starts)
	codec.List(c, &r.Followed, roster.MaxRecords, func(f *followed, c *codec.Coder) {
		c.Offset(&f.Generation)
		codeAge(c, &f.Since)
	})
	codec.List(c, &r.Gone, maxGone, func(g *gone, c *codec.Coder) {
		g.Hub.Code(c)
		codeAge(c, &g.Since)
	})
	codeAge(c, &r.Scrubbed)
	codeAge(c, &r.Retain)
	c.Offset(&r.Rate)
	codeAge(c, &r.RateSince)
	c.Offset(&r.RateBase)
}

const (
	maxGone     = 8192
	maxFollowed = 1024
)

var memoryKey = store.Key(store.HubIndex)

func openMemory(s *store.Store, self ident.ID) (*memory, error) {
	m := &memory{store: s, started: time.Now(), rec: memoryRecord{Hub: self}}
	err := s.Index(store.HubIndex, func(_, value []byte) error { return codec.Decode(value, &m.rec) })
	if err == nil && m.rec.Hub != self {
		err = fmt.Errorf("it is that of hub %s, and identity.key is that of %s: put the hub's own key back, or use an empty folder", m.rec.Hub, self)
	}
	m.before = m.rec.Age
	m.rec.Starts++
	return m, err
}

func (m *memory) age() time.Duration { return m.before + time.Since(m.started) }

func (m *memory) starts() uint64 { return m.rec.Starts }

// retains notes this run's --retain, and reports whether it keeps readings for longer than the last one's.
func (m *memory) retains(retain time.Duration) bool {
	last := m.rec.Retain
	m.rec.Retain = retain
	return last > 0 && (retain == 0 || retain.Truncate(time.Millisecond) > last)
}

func (m *memory) save() error { return m.saveEvery(0) }

func (m *memory) saveEvery(interval time.Duration) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.saved.IsZero() && time.Since(m.saved) < interval {
		return nil
	}
	m.rec.Age, m.saved = m.age(), time.Now()
	var b store.Batch
	b.SetIndex(memoryKey, &m.rec)
	return m.store.Commit(&b)
}

// follow notes the generation of the current plan, and reports whether it is new.
func (m *memory) follow(generation uint64) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	f := m.rec.Followed
	if len(f) > 0 && f[len(f)-1].Generation >= generation {
		return false
	}
	if len(f) == maxFollowed {
		// Leaving one out only puts an expiry off until the next.
		i := 1 + int(generation%(maxFollowed-2))
		f = slices.Delete(f, i, i+1)
	}
	m.rec.Followed, m.saved = append(f, followed{generation, m.age()}), time.Time{}
	return true
}

// isPast reports whether the hub has moved on from a generation.
func (m *memory) isPast(generation uint64) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	f := m.rec.Followed
	return len(f) > 0 && f[len(f)-1].Generation > generation
}

// planAge is how long the hub has followed its current plan.
func (m *memory) planAge() time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	if f := m.rec.Followed; len(f) > 0 {
		return m.age() - f[len(f)-1].Since
	}
	return 0
}

// floor is the latest generation that was reached at least retain ago, so that
// nothing has been put under an earlier one since.
func (m *memory) floor(retain time.Duration) (generation uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, f := range m.rec.Followed {
		if retain > 0 && m.age()-f.Since >= retain {
			generation = f.Generation
		}
	}
	return generation
}

// goneFor notes which hubs, in order, are out of reach, and returns for how long.
func (m *memory) goneFor(ids []ident.ID) map[ident.ID]time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	now, lengths := m.age(), make(map[ident.ID]time.Duration, len(ids))
	for _, g := range m.rec.Gone {
		if roster.Contains(ids, g.Hub) {
			lengths[g.Hub] = now - g.Since
		}
	}
	m.rec.Gone = m.rec.Gone[:0]
	for _, id := range ids[:min(len(ids), maxGone)] {
		m.rec.Gone = append(m.rec.Gone, gone{id, now - lengths[id]})
	}
	return lengths
}

// goneSince is how long a hub has been out of reach.
func (m *memory) goneSince(id ident.ID) time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	if i := slices.IndexFunc(m.rec.Gone, func(g gone) bool { return g.Hub == id }); i >= 0 {
		return m.age() - m.rec.Gone[i].Since
	}
	return 0
}

// rate returns the bytes an hour to announce, given the hub's bytes now. It is
// measured after the first hour and then daily, and changes only by a factor
// of two or more, since each change costs a plan.
func (m *memory) rate(bytes uint64) uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	r, window := &m.rec, 24*time.Hour
	if r.Rate == 0 {
		window = time.Hour
	}
	if elapsed := m.age() - r.RateSince; bytes < r.RateBase {
		r.RateSince, r.RateBase = m.age(), bytes // some have expired
	} else if elapsed >= window {
		if now := max(uint64(float64(bytes-r.RateBase)/elapsed.Hours()), 1); now >= 2*r.Rate || 2*now <= r.Rate {
			r.Rate = now
		}
		r.RateSince, r.RateBase = m.age(), bytes
	}
	return r.Rate
}

func (m *memory) sinceScrub() time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.age() - m.rec.Scrubbed
}

func (m *memory) scrubbed() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.rec.Scrubbed, m.saved = m.age(), time.Time{}
}
