package roster

import (
	"slices"

	"meshnode/internal/ident"
)

// Margins remembers how many further losses streams would survive, since that
// is asked often and takes a rank check. The zero value is ready for use.
type Margins struct {
	known map[marginKey]margin
}

type marginKey struct {
	plan Name
	hub  int
}

type margin struct {
	lost  []int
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
		return p.Tolerates(hub)
	}
	key := marginKey{p.Name, hub}
	if known := m.known[key]; slices.Equal(known.lost, lost) {
		return known.value
	}
	if m.known == nil || len(m.known) > 4096 {
		m.known = map[marginKey]margin{}
	}
	m.known[key] = margin{lost, p.Matrix.Margin(hub, lost)}
	return m.known[key].value
}
