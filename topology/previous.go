package topology

import (
	"slices"

	"meshnode/erasure"
)

// maxDrift is how much more than a fresh plan one may store, in hundredths, for
// keeping its holders.
const maxDrift = 5

// carryOver returns the previous plan, mended for this graph, if that can be
// brought near to the fresh one's cost; and otherwise the fresh one.
func (s *search) carryOver(fresh *Plan) *Plan {
	previous := s.options.Previous
	if previous == nil || previous.Code.Tolerate != s.r || s.parts == nil {
		return fresh
	}
	hubOf := make([]int, len(previous.Hubs)) // by its number in the previous plan; -1 if gone
	for was, name := range previous.Hubs {
		hub, found := slices.BinarySearch(s.names, name)
		if hubOf[was] = hub; !found {
			hubOf[was] = -1
		}
	}
	d := s.previousDeal(hubOf)
	if d == nil {
		return fresh
	}
	code, allowed := s.newCode(d), s.stored(&fresh.Code)*(100+maxDrift)/100
	var layouts []*layout
	for _, p := range s.parts {
		l := s.newLayout(p.scope, d)
		l.inherit(&previous.Code, hubOf)
		layouts = append(layouts, l)
	}
	if !slices.ContainsFunc(layouts, func(l *layout) bool { return len(l.parities) > 0 }) {
		return fresh
	}
	for i, p := range s.parts {
		s.mend(p, layouts[i], s.storedFor(&fresh.Code, p.isSource)*(100+maxDrift)/100)
		layouts[i].addTo(code)
	}
	keepCoefficients(code, &previous.Code, hubOf)
	if s.ctx.Err() == nil && s.stored(code) <= allowed && s.prove(code, s.draws()) == nil {
		return s.plan(code, Sparse)
	}
	return fresh
}

// keepCoefficients gives each term that has stayed with its holder the coefficient
// that it had, so that a plan can be sent as what has changed.
func keepCoefficients(code, previous *erasure.Code, hubOf []int) {
	type place struct{ holder, hub, symbol int }
	had := map[place]byte{}
	for was, column := range previous.Hubs {
		for _, t := range slices.Concat(column.Parity...) {
			had[place{hubOf[was], hubOf[t.Hub], t.Symbol}] = t.Coefficient
		}
	}
	for holder, column := range code.Hubs {
		for _, terms := range column.Parity {
			for i, t := range terms {
				// A plain copy has the coefficient 1.
				if c, ok := had[place{holder, t.Hub, t.Symbol}]; ok && len(terms) > 1 {
					terms[i].Coefficient = c
				}
			}
		}
	}
}

// mend makes an inherited layout sound, and then brings what it stores down to the
// goal. Only the terms of failing sets and of dropped parity symbols move.
func (s *search) mend(p part, l *layout, goal int64) {
	q, patience := s.draft(p, l, p.work/8).quota, p.patience()/8
	l.placeAll()
	r := repairer{matcher: newMatcher(l, p.sets), ctx: s.ctx}
	r.settle(p.work/8, patience)
	r.trim(q, goal, p.work/4, patience, 2)
	if stored := l.stored(); stored > goal { // the parity is on the wrong holders
		counts := l.counts(lastGrade)
		q.set(counts)
		l.openUpTo(q.nearest(counts, q.total*goal/stored, q.work+p.work/8, int64(p.patience())), 0)
		r.trim(q, goal, p.work/2, patience, trimRounds)
	}
}

// previousDeal returns the deal for the present rates that is most like the last,
// or nil if none that could be proved is like it at all.
func (s *search) previousDeal(hubOf []int) (best deal) {
	most := 0
	for m := range 2 * s.provableSymbols() {
		d, same := s.ratedDeal(m+1), 0
		for was, column := range s.options.Previous.Code.Hubs {
			if hub := hubOf[was]; hub >= 0 && len(s.neighbours[hub]) >= s.r && !s.holdOnly[hub] && d[hub] == column.DataSymbols {
				same++
			}
		}
		if same > most {
			best, most = d, same
		}
		if most == len(s.protected) {
			break
		}
	}
	return best
}

// inherit puts each term where it was, if the links and the holder allow.
func (l *layout) inherit(previous *erasure.Code, hubOf []int) {
	for was, column := range previous.Hubs {
		holder := hubOf[was]
		if holder < 0 {
			continue
		}
		for _, terms := range column.Parity {
			p := int32(nowhere)
			for _, t := range terms {
				hub := hubOf[t.Hub]
				if hub < 0 || int32(t.Symbol) >= l.first[hub+1]-l.first[hub] || !l.linked(hub, holder) {
					continue
				}
				symbol := l.first[hub] + int32(t.Symbol)
				free := slices.Index(l.places(symbol), nowhere)
				if free < 0 || l.termOn(symbol, int32(holder)) >= 0 {
					continue
				}
				if p == nowhere {
					p = l.open(int32(holder), l.grade[hub])
				} else if len(l.parities[p].terms) == maxTerms || l.oneTerm[holder] && l.termIn(int32(hub), p) >= 0 {
					continue
				}
				l.parities[p].grade = min(l.parities[p].grade, l.grade[hub])
				l.put(symbol*l.r+int32(free), p)
			}
		}
	}
}
