package topology

import (
	"slices"

	"meshnode/erasure"
)

// maxTerms keeps a parity symbol's counts within a byte.
const maxTerms = 255

// termCost is what a parity symbol of so many terms costs for each unit of its
// size: about 1 + 0.3 ln(terms), times whole. The logarithm draws terms to full
// parity symbols and away from nearly empty ones, which can then be closed.
var termCost = func() (cost [maxTerms + 2]int64) {
	cost[1] = whole
	for t := 1; t <= maxTerms; t++ {
		cost[t+1] = cost[t] + whole*6/10/int64(2*t+1)
	}
	return cost
}()

const whole = 1 << 16

type symbol struct {
	hub, index int
	size       int64
	in         []*parity // r of them, or none while it is being moved
}

type parity struct {
	holder int
	terms  []*symbol
	size   int64 // its largest term's
	// By the colour of the holder's neighbours: whether one has a term here, and
	// how many terms forbid it one.
	source  []bool
	forbids []uint8
}

func (p *parity) cost() int64 { return p.size * termCost[len(p.terms)] }

// A layout is a sparse code in the making. It keeps to the local rule: a parity
// symbol takes at most one data symbol from any hub, and never mixes a data
// symbol with data from one of that symbol's other holders.
type layout struct {
	*task
	deal    deal
	symbols [][]*symbol // by hub; none for a hub with too few links
	held    [][]*parity // by holder; empty ones wait to be used again
	cost    int64
	stored  int64 // the sizes of all parity symbols
	rng     random
	choice  choice
}

func (t *task) newLayout(d deal) *layout {
	l := &layout{task: t, deal: d, symbols: make([][]*symbol, t.size()), held: make([][]*parity, t.size())}
	for _, hub := range t.protected {
		for i := range d[hub] {
			l.symbols[hub] = append(l.symbols[hub], &symbol{hub, i, t.symbolSize(hub, d[hub]), make([]*parity, 0, t.r)})
		}
	}
	return l
}

// emptyParity returns a parity symbol of the holder's that has no terms.
func (l *layout) emptyParity(holder int) *parity {
	for _, p := range l.held[holder] {
		if len(p.terms) == 0 {
			return p
		}
	}
	return l.newParity(holder)
}

func (l *layout) newParity(holder int) *parity {
	p := &parity{holder: holder, source: make([]bool, l.colourCount), forbids: make([]uint8, l.colourCount)}
	l.held[holder] = append(l.held[holder], p)
	return p
}

// admits reports whether a neighbour of p's holder may add a term to it.
func (l *layout) admits(p *parity, hub int) bool {
	return p.forbids[l.colour[hub]] == 0 && len(p.terms) < maxTerms
}

// hasTerm reports whether any hub, near or not, has a term in p.
func (l *layout) hasTerm(p *parity, hub int) bool {
	return p.source[l.colour[hub]] && l.linked(p.holder, hub)
}

// clash reports whether one symbol may not be in both.
func (l *layout) clash(p, q *parity) bool {
	return p.holder == q.holder || l.hasTerm(p, q.holder) || l.hasTerm(q, p.holder)
}

func (l *layout) put(s *symbol, in []*parity) {
	s.in = append(s.in[:0], in...)
	for _, p := range s.in {
		l.cost, l.stored = l.cost-p.cost(), l.stored-p.size
		p.terms, p.size = append(p.terms, s), max(p.size, s.size)
		l.cost, l.stored = l.cost+p.cost(), l.stored+p.size
		l.mark(s, p, 1)
	}
}

func (l *layout) takeOut(s *symbol) {
	for _, p := range s.in {
		l.cost, l.stored = l.cost-p.cost(), l.stored-p.size
		last := len(p.terms) - 1
		p.terms[slices.Index(p.terms, s)] = p.terms[last]
		was := p.size
		p.terms, p.size = p.terms[:last], 0
		for i := 0; i < last && p.size < was; i++ {
			p.size = max(p.size, p.terms[i].size)
		}
		l.cost, l.stored = l.cost+p.cost(), l.stored+p.size
		l.mark(s, p, 255)
	}
	s.in = s.in[:0]
}

// mark adds one to the counts that a term of p raises, or with 255 takes one off.
func (l *layout) mark(s *symbol, p *parity, step uint8) {
	p.source[l.colour[s.hub]] = step == 1
	p.forbids[l.colour[s.hub]] += step
	for _, other := range s.in {
		if l.linked(p.holder, other.holder) {
			p.forbids[l.colour[other.holder]] += step
		}
	}
}

// code gives the layout Cauchy coefficients by hub, of which few need redrawing.
func (l *layout) code() *erasure.Code {
	code := l.newCode(l.deal)
	for holder, held := range l.held {
		for _, p := range held {
			var terms []erasure.Term
			for _, s := range p.terms {
				coefficient := erasure.Cauchy(byte(l.colour[s.hub])|128, byte(l.colour[holder])&127)
				terms = append(terms, erasure.Term{Hub: s.hub, Symbol: s.index, Coefficient: coefficient})
			}
			if terms != nil {
				slices.SortFunc(terms, func(a, b erasure.Term) int { return a.Hub - b.Hub })
				code.Hubs[holder].Parity = append(code.Hubs[holder].Parity, terms)
			}
		}
	}
	return code
}
