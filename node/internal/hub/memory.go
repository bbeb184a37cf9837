package hub

import (
	"fmt"
	"slices"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/effect"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/store"
)

// memory is the hub's own clock, and what it has timed with it. A Pi's wall
// clock jumps, so age is time spent running, summed over all runs.
type memory struct {
	memoryRecord
	store *store.Store
	out   *effect.List
	born  time.Time // when the hub's age was 0, had it run without a break
	saved time.Time

	shortening shortening // zero if none waits
}

type memoryRecord struct {
	Hub      ident.ID // whose store it is
	Age      time.Duration
	Starts   uint64
	Followed []policy.Followed // oldest first
	Absent   []absent          // in order of id
	Scrubbed time.Duration
	Retain   time.Duration // in force

	Rate      uint64 // bytes an hour
	RateSince time.Duration
	RateBase  uint64 // the hub's bytes then
}

type absent struct {
	Hub   ident.ID
	Since time.Duration
}

func (r *memoryRecord) Code(c *codec.Coder) {
	r.Hub.Code(c)
	c.Duration(&r.Age)
	c.Offset(&r.Starts)
	codec.List(c, &r.Followed, roster.MaxRecords, func(f *policy.Followed, c *codec.Coder) {
		c.Offset(&f.Generation)
		c.Duration(&f.Since)
	})
	codec.List(c, &r.Absent, maxAbsent, func(g *absent, c *codec.Coder) {
		g.Hub.Code(c)
		c.Duration(&g.Since)
	})
	c.Duration(&r.Scrubbed)
	c.Duration(&r.Retain)
	c.Offset(&r.Rate)
	c.Duration(&r.RateSince)
	c.Offset(&r.RateBase)
}

const (
	maxAbsent   = 8192
	maxFollowed = 1024
)

func openMemory(s *store.Store, out *effect.List, self ident.ID) (*memory, error) {
	m := &memory{store: s, out: out, memoryRecord: memoryRecord{Hub: self}}
	err := s.Index(store.HubIndex, func(_, value []byte) error { return codec.Decode(value, &m.memoryRecord) })
	if err == nil && m.Hub != self {
		err = fmt.Errorf("it is that of hub %s, and identity.key is that of %s: put the hub's own key back, or use an empty folder", m.Hub, self)
	}
	m.born = out.Now.Add(-m.Age)
	return m, err
}

func (m *memory) age() time.Duration { return m.out.Now.Sub(m.born) }

// elapsed reports whether the hub has run for a period since it had an age.
func (m *memory) elapsed(since, period time.Duration) bool {
	return m.out.Reached(m.born.Add(since).Add(period))
}

func (m *memory) save() {
	m.Age, m.saved = m.age(), m.out.Now
	var b store.Batch
	b.SetIndex(store.Key(store.HubIndex), &m.memoryRecord)
	m.store.Commit(&b)
}

// saveEvery returns when the next save is due.
func (m *memory) saveEvery(interval time.Duration) time.Time {
	if !m.out.Now.Before(m.saved.Add(interval)) {
		m.save()
	}
	return m.saved.Add(interval)
}

// follow notes the generation of the current plan, and reports whether it is new.
func (m *memory) follow(generation uint64) bool {
	f := m.Followed
	if len(f) > 0 && f[len(f)-1].Generation >= generation {
		return false
	}
	if len(f) == maxFollowed {
		// Leaving one out only puts an expiry off until the next.
		i := 1 + int(generation%(maxFollowed-2))
		f = slices.Delete(f, i, i+1)
	}
	m.Followed, m.saved = append(f, policy.Followed{Generation: generation, Since: m.age()}), time.Time{}
	return true
}

// generation is the last that the hub has reached.
func (m *memory) generation() uint64 { return m.Followed[len(m.Followed)-1].Generation }

// isPast reports whether the hub has moved on from a generation.
func (m *memory) isPast(generation uint64) bool { return m.generation() > generation }

// followedFor reports whether the hub has followed its current plan for so long.
func (m *memory) followedFor(period time.Duration) bool {
	return len(m.Followed) > 0 && m.elapsed(m.Followed[len(m.Followed)-1].Since, period)
}

func (m *memory) findAbsent(id ident.ID) (int, bool) {
	return slices.BinarySearchFunc(m.Absent, id, func(g absent, id ident.ID) int { return ident.Compare(g.Hub, id) })
}

// setAbsent notes which hubs, in order, are out of reach.
func (m *memory) setAbsent(ids []ident.ID) {
	var next []absent
	for _, id := range ids[:min(len(ids), maxAbsent)] {
		if i, found := m.findAbsent(id); found {
			next = append(next, m.Absent[i])
		} else {
			next = append(next, absent{id, m.age()})
		}
	}
	m.Absent = next
}

// absentSince returns the hub's age when another went out of reach.
func (m *memory) absentSince(id ident.ID) time.Duration {
	if i, found := m.findAbsent(id); found {
		return m.Absent[i].Since
	}
	return m.age()
}

// rate returns the bytes an hour to announce, given the hub's bytes now. Each change
// costs a plan, so it changes only by a factor of two or more, and is measured over
// as long as the hub has run, up to four weeks: readings may come as a weekly file.
func (m *memory) rate(bytes uint64) uint64 {
	const day = 24 * time.Hour
	window := min(max(m.RateSince, day), 28*day)
	if m.Rate == 0 {
		window = time.Hour
	} else if m.Retain > 0 {
		window = min(window, max(m.Retain/8, day)) // each expiry starts it again
	}
	if bytes < m.RateBase {
		m.RateSince, m.RateBase = m.age(), bytes // some have expired
	}
	// A rise that is already certain need not wait.
	risen := float64(bytes-m.RateBase) >= 2*float64(m.Rate)*window.Hours() && m.elapsed(m.RateSince, day)
	if risen || m.elapsed(m.RateSince, window) {
		if now := max(uint64(float64(bytes-m.RateBase)/(m.age()-m.RateSince).Hours()), 1); now >= 2*m.Rate || 2*now <= m.Rate {
			m.Rate = now
		}
		m.RateSince, m.RateBase = m.age(), bytes
	}
	return m.Rate
}

func (m *memory) scrubbed() { m.Scrubbed, m.saved = m.age(), time.Time{} }
