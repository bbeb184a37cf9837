package topology

import (
	"slices"

	"meshnode/erasure"
)

// maxDrift is how much more than a fresh plan one may cost, for keeping its holders.
const maxDrift = 1.05

// carryOver returns the previous plan, mended for this graph, if that can be
// brought near to the fresh one's cost; and otherwise the fresh one.
func (t *task) carryOver(fresh *Plan) *Plan {
	previous := t.options.Previous
	if previous == nil || previous.Code.Tolerate != t.r || t.r > maxSearchLosses {
		return fresh
	}
	hubOf := make([]int, len(previous.Hubs)) // by its number in the previous plan; -1 if gone
	for was, name := range previous.Hubs {
		hub, found := slices.BinarySearch(t.names, name)
		if hubOf[was] = hub; !found {
			hubOf[was] = -1
		}
	}
	l := t.newLayout(t.previousDeal(hubOf))
	displaced := l.inherit(&previous.Code, hubOf)
	if len(displaced) == len(t.protected) {
		return fresh
	}
	if l.placeAll(); t.ctx.Err() != nil || !l.provable() {
		return fresh
	}
	l.anneal(displaced, t.effort())

	var data int64
	for _, symbols := range l.symbols {
		for _, s := range symbols {
			data += s.size
		}
	}
	goal := int64(float64(data) * t.overhead(fresh) * maxDrift)
	l.descend(t.around(displaced), t.effort()/4, goal)
	l.descend(t.protected, t.effort()/4, goal)
	if l.patch(goal); l.stored > goal {
		return fresh
	}
	if code := l.code(); l.provable() && t.prove(code, t.draws()) {
		return t.plan(code, Sparse)
	}
	return fresh
}

// patch anneals one neighbourhood after another until the layout stores no more
// than the goal, and undoes those that save nothing.
func (l *layout) patch(goal int64) {
	centres := slices.Clone(l.protected)
	shuffle(&l.rng, centres)
	for left := 8 * len(centres); len(centres) > 0 && left > 0 && l.stored > goal; centres = centres[1:] {
		hubs, stored := l.around(centres[:1]), l.stored
		var moved []*symbol
		var were []*parity
		for _, hub := range hubs {
			for _, s := range l.symbols[hub] {
				moved, were = append(moved, s), append(were, s.in...)
			}
		}
		if l.anneal(hubs, l.effort()/8); l.stored >= stored {
			l.restore(moved, were)
		}
		left -= len(hubs)
	}
}

// previousDeal returns the deal for the present rates that is most like the last.
func (t *task) previousDeal(hubOf []int) (best deal) {
	most := -1
	for m := 1; m <= erasure.MaxDataSymbols; m++ {
		d, same := t.ratedDeal(m), 0
		for was, column := range t.options.Previous.Code.Hubs {
			if hub := hubOf[was]; hub >= 0 && len(t.neighbours[hub]) >= t.r && d[hub] == column.DataSymbols {
				same++
			}
		}
		if same > most {
			best, most = d, same
		}
		if most == len(t.protected) {
			break
		}
	}
	return best
}

// inherit puts each symbol where it was, if the links and the local rule allow.
// It returns the hubs that have a symbol left over.
func (l *layout) inherit(previous *erasure.Code, hubOf []int) (displaced []int) {
	places := map[*symbol][]*parity{}
	for was, column := range previous.Hubs {
		if hubOf[was] < 0 {
			continue
		}
		for _, terms := range column.Parity {
			var p *parity
			for _, term := range terms {
				hub := hubOf[term.Hub]
				if hub < 0 || term.Symbol >= len(l.symbols[hub]) || !l.linked(hub, hubOf[was]) {
					continue
				}
				if p == nil {
					p = l.newParity(hubOf[was])
				}
				s := l.symbols[hub][term.Symbol]
				places[s] = append(places[s], p)
			}
		}
	}
	for hub, symbols := range l.symbols {
		for _, s := range symbols {
			if l.allows(hub, places[s]) {
				l.put(s, places[s])
			} else if len(displaced) == 0 || displaced[len(displaced)-1] != hub {
				displaced = append(displaced, hub)
			}
		}
	}
	return displaced
}

func (l *layout) allows(hub int, in []*parity) bool {
	for i, p := range in {
		if !l.admits(p, hub) || slices.ContainsFunc(in[:i], func(q *parity) bool { return l.clash(p, q) }) {
			return false
		}
	}
	return len(in) == l.r
}

// around returns the hubs and their fully protected neighbours.
func (t *task) around(hubs []int) []int {
	return slices.DeleteFunc(slices.Clone(t.protected), func(other int) bool {
		return !slices.ContainsFunc(hubs, func(hub int) bool { return hub == other || t.linked(hub, other) })
	})
}
