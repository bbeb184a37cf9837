package collect

import (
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
	replies map[memoKey]*Reply
	size    int
}

type memoKey struct {
	plan       roster.Name
	hub, index int
	from       uint64
}

func (m *memo[Reply]) keep(key memoKey, reply *Reply, size int) {
	if m.replies == nil || m.size > memoBytes {
		m.replies, m.size = map[memoKey]*Reply{}, 0
	}
	m.replies[key], m.size = reply, m.size+size
}

func widened(r span.Range) span.Range {
	if r.Size() < 4*readStep {
		r.To += (readStep - r.To%readStep) % readStep
	}
	return r
}
