package topology

import (
	"slices"

	"meshnode/erasure"
)

// maxTerms is the most that hubs accept in a parity symbol.
const maxTerms = 1024

// nowhere is the parity symbol of a term that has none yet.
const nowhere = -1

// A layout is a sparse code without its coefficients. Data symbols are numbered
// hub by hub, and the r terms of symbol s are numbered from s*r.
type layout struct {
	*scope
	r       int32
	oneTerm []bool
	rng     random

	first  []int32 // by hub: its first symbol; one more entry ends the last hub's
	source []int32 // by symbol
	length []int64 // by hub: the size of its symbols
	grade  []uint8 // by hub: see grades
	in     []int32 // by term: its parity symbol

	parities []parity
	held     [][]int32 // by holder
}

type parity struct {
	holder int32
	grade  uint8 // it takes no symbol of a lower one, which would lengthen it
	terms  []int32
}

func (t *task) newLayout(s *scope, d deal) *layout {
	n := s.size()
	l := &layout{scope: s, r: int32(t.r), oneTerm: t.oneTerm, grade: t.grades(d),
		first: make([]int32, n+1), length: make([]int64, n), held: make([][]int32, n)}
	for hub := range n {
		if s.isSource[hub] {
			l.length[hub] = t.symbolSize(hub, d[hub])
			l.source = append(l.source, slices.Repeat([]int32{int32(hub)}, d[hub])...)
		}
		l.first[hub+1] = int32(len(l.source))
	}
	l.in = slices.Repeat([]int32{nowhere}, len(l.source)*t.r)
	return l
}

func (l *layout) hubOf(term int32) int32 { return l.source[term/l.r] }

// places returns the parity symbols that a data symbol is in.
func (l *layout) places(symbol int32) []int32 { return l.in[symbol*l.r:][:l.r] }

// open gives a holder a parity symbol with no terms.
func (l *layout) open(holder int32, grade uint8) int32 {
	p := int32(len(l.parities))
	l.parities, l.held[holder] = append(l.parities, parity{holder: holder, grade: grade}), append(l.held[holder], p)
	return p
}

// withdraw stops a parity symbol from taking terms.
func (l *layout) withdraw(p int32) {
	held := &l.held[l.parities[p].holder]
	*held = slices.DeleteFunc(*held, func(other int32) bool { return other == p })
}

func (l *layout) put(term, p int32) {
	if was := l.in[term]; was != nowhere {
		terms := l.parities[was].terms
		terms[slices.Index(terms, term)] = terms[len(terms)-1]
		l.parities[was].terms = terms[:len(terms)-1]
	}
	l.in[term], l.parities[p].terms = p, append(l.parities[p].terms, term)
}

// termOn returns a symbol's term on a holder, or -1.
func (l *layout) termOn(symbol, holder int32) int32 {
	for i, p := range l.places(symbol) {
		if p != nowhere && l.parities[p].holder == holder {
			return symbol*l.r + int32(i)
		}
	}
	return -1
}

// termIn returns one of a hub's terms in a parity symbol, or -1.
func (l *layout) termIn(hub, p int32) int32 {
	from := l.first[hub] * l.r
	if i := slices.Index(l.in[from:l.first[hub+1]*l.r], p); i >= 0 {
		return from + int32(i)
	}
	return -1
}

// suits reports whether a parity symbol is long enough for a hub's symbols, and has room.
func (l *layout) suits(p, hub int32) bool {
	return l.parities[p].grade <= l.grade[hub] && len(l.parities[p].terms) < maxTerms
}

// bestPlace returns a parity symbol for a term, or nowhere. It spreads a hub's
// terms, two to a parity symbol where it may. A symbol's first term goes to a sparse
// one and its others to dense ones, so that it has one cheap way to be rebuilt.
func (l *layout) bestPlace(term int32) int32 {
	hub, best, least := l.hubOf(term), int32(nowhere), int64(0)
	own := l.in[l.first[hub]*l.r : l.first[hub+1]*l.r]
	for _, holder := range l.neighbours[hub] {
		if len(l.held[holder]) == 0 {
			continue
		}
		if on := l.termOn(term/l.r, int32(holder)); on >= 0 && on != term {
			continue
		}
		unused := int64(len(l.held[holder]))
		for _, p := range own {
			if p != nowhere && int(l.parities[p].holder) == holder {
				unused--
			}
		}
		for _, p := range l.held[holder] {
			var shared int64
			for _, other := range own {
				if other == p {
					shared++
				}
			}
			if !l.suits(p, hub) || shared > 0 && l.oneTerm[holder] {
				continue
			}
			terms := int64(len(l.parities[p].terms))
			if term%l.r > 0 {
				terms = -terms
			}
			cost := shared/2<<40 + terms<<8 + int64(l.rng.below(512))
			if was := l.in[term]; was != nowhere && int(l.parities[was].holder) == holder {
				cost -= 1 << 36 // the hub then sends what it did before
			}
			if l.oneTerm[holder] { // or the last symbol may find all that is left on one holder
				cost -= unused << 20
			}
			if best == nowhere || cost < least {
				best, least = p, cost
			}
		}
	}
	return best
}

// placeAll places the terms that have no place, in new parity symbols if it must.
func (l *layout) placeAll() {
	hubs := slices.Clone(l.sources)
	slices.SortStableFunc(hubs, func(a, b int) int { return len(l.neighbours[a]) - len(l.neighbours[b]) })
	for _, hub := range hubs {
		for term := l.first[hub] * l.r; term < l.first[hub+1]*l.r; term++ {
			if l.in[term] != nowhere {
				continue
			}
			p := l.bestPlace(term)
			if p == nowhere {
				p = l.open(l.bestHolder(term), l.grade[hub])
			}
			l.put(term, p)
		}
	}
}

// bestHolder returns the best linked neighbour that a term's symbol is not on yet.
func (l *layout) bestHolder(term int32) int32 {
	best := -1
	for _, holder := range l.neighbours[l.hubOf(term)] {
		if l.termOn(term/l.r, int32(holder)) < 0 && (best < 0 || len(l.neighbours[holder]) > len(l.neighbours[best])) {
			best = holder
		}
	}
	return int32(best)
}

// counts returns each holder's number of parity symbols of a grade up to this.
func (l *layout) counts(grade uint8) []int64 {
	counts := make([]int64, len(l.held))
	for holder, held := range l.held {
		for _, p := range held {
			if l.parities[p].grade <= grade {
				counts[holder]++
			}
		}
	}
	return counts
}

// openUpTo gives holders as many more parity symbols as make up the counts, and
// returns how many that was.
func (l *layout) openUpTo(counts []int64, grade uint8) (opened int64) {
	for holder, has := range l.counts(grade) {
		for ; has < counts[holder]; has++ {
			l.open(int32(holder), grade)
			opened++
		}
	}
	return opened
}

// demand returns each source's number of data symbols, if they are of a grade up to this.
func (l *layout) demand(grade uint8) []int64 {
	demand := make([]int64, len(l.held))
	for _, hub := range l.sources {
		if l.grade[hub] <= grade {
			demand[hub] = int64(l.first[hub+1] - l.first[hub])
		}
	}
	return demand
}

// stored sums the parity symbols' sizes. Each is as long as its longest term.
func (l *layout) stored() (sum int64) {
	for _, holder := range l.holders {
		for _, p := range l.held[holder] {
			var size int64
			for _, term := range l.parities[p].terms {
				size = max(size, l.length[l.hubOf(term)])
			}
			sum += size
		}
	}
	return sum
}

// addTo adds the parity symbols to a code, with coefficients drawn at random.
func (l *layout) addTo(code *erasure.Code) {
	for _, hub := range l.sources {
		code.Hubs[hub].DataSymbols = int(l.first[hub+1] - l.first[hub])
	}
	for holder, held := range l.held {
		for _, p := range held {
			var terms []erasure.Term
			for _, term := range slices.Sorted(slices.Values(l.parities[p].terms)) {
				hub := l.hubOf(term)
				terms = append(terms, erasure.Term{Hub: int(hub), Symbol: int(term/l.r - l.first[hub]), Coefficient: l.rng.coefficient()})
			}
			if terms != nil {
				code.Hubs[holder].Parity = append(code.Hubs[holder].Parity, terms)
			}
		}
	}
}
