package collect

import (
	"sync"

	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

const (
	// memoBytes bounds what one memo keeps.
	memoBytes = 8 << 20
	// Short reads end on a multiple of this, so that symbols which end a little
	// apart can share them.
	readStep = 4 << 10
)

// A memo keeps the last read of each symbol. Lost symbols that share parity
// need mostly the same reads, and each would cross several hops again.
type memo[Reply any] struct {
	mu    sync.Mutex
	slots map[memoKey]chan memoEntry[Reply] // each holds its entry while nobody uses it
	size  int
}

type memoKey struct {
	plan       roster.Name
	hub, index int
}

type memoEntry[Reply any] struct {
	from  uint64
	reply *Reply
}

// get returns a kept reply that starts where r does and suffices, or else
// fetches one. Replies are shared and must not be changed. It is nil on failure.
func (m *memo[Reply]) get(key memoKey, r span.Range, suffices func(*Reply) bool, fetch func(span.Range) (reply *Reply, size int)) *Reply {
	m.mu.Lock()
	if m.slots == nil || m.size > memoBytes {
		m.slots, m.size = map[memoKey]chan memoEntry[Reply]{}, 0
	}
	slot := m.slots[key]
	if slot == nil {
		slot = make(chan memoEntry[Reply], 1)
		slot <- memoEntry[Reply]{}
		m.slots[key] = slot
	}
	m.mu.Unlock()

	entry := <-slot
	defer func() { slot <- entry }()
	if entry.reply != nil && entry.from == r.From && suffices(entry.reply) {
		return entry.reply
	}
	if r.Size() < 4*readStep {
		r.To += (readStep - r.To%readStep) % readStep
	}
	reply, size := fetch(r)
	entry = memoEntry[Reply]{r.From, reply}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.size += size
	return reply
}
