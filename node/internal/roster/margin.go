package roster

import (
	"fmt"
	"sync"

	"meshnode/internal/ident"
)

// Margins remembers how many further losses streams would survive, since that
// is asked often and takes a rank check. The zero value is ready for use.
type Margins struct {
	mu    sync.Mutex
	known map[marginKey]margin
}

type marginKey struct {
	plan Name
	hub  int
}

type margin struct {
	lost  string
	value int
}

// Of returns the margin of a member's stream without the members that are
// lost; it is -1 if the stream cannot be solved.
func (m *Margins) Of(p *Plan, hub int, isLost func(ident.ID) bool) int {
	var lost []int
	for i, id := range p.Members {
		if isLost(id) {
			lost = append(lost, i)
		}
	}
	if len(lost) == 0 {
		return p.Matrix.Tolerates(hub)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	key, signature := marginKey{p.Name, hub}, fmt.Sprint(lost)
	if known := m.known[key]; known.lost == signature {
		return known.value
	}
	if m.known == nil || len(m.known) > MaxRecords {
		m.known = map[marginKey]margin{}
	}
	m.known[key] = margin{signature, p.Matrix.Margin(hub, lost)}
	return m.known[key].value
}
