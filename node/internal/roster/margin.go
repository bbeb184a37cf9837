package roster

import (
	"slices"

	"meshnode/erasure"
	"meshnode/internal/ident"
)

// Margins remembers how many further losses streams would survive, since that
// is asked often and takes a rank check. The zero value is ready for use with one of its methods.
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
	return m.find(p, hub, isLost, (*erasure.Code).Margin)
}

// Lasting is Of for losses that are for good. Nobody refills a lost source's
// holders, so no parity counts that has one of its terms.
func (m *Margins) Lasting(p *Plan, hub int, isLost func(ident.ID) bool) int {
	return m.find(p, hub, isLost, func(code *erasure.Code, hub int, lost []int) int {
		clean := erasure.Code{Tolerate: code.Tolerate, Hubs: slices.Clone(code.Hubs)}
		for i, column := range clean.Hubs {
			clean.Hubs[i].Parity = slices.DeleteFunc(slices.Clone(column.Parity), func(terms []erasure.Term) bool {
				return slices.ContainsFunc(terms, func(t erasure.Term) bool { return slices.Contains(lost, t.Hub) })
			})
		}
		return clean.Margin(hub, lost)
	})
}

func (m *Margins) find(p *Plan, hub int, isLost func(ident.ID) bool, prove func(*erasure.Code, int, []int) int) int {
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
	m.known[key] = margin{lost, prove(&p.Matrix, hub, lost)}
	return m.known[key].value
}
