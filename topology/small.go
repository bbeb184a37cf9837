package topology

import (
	"math/bits"

	"meshnode/erasure"
)

// Bounds on a small search. With more patterns of loss than this, coefficients
// in GF(2^8) that suit them all are too rare to be drawn.
const (
	maxSmallHubs     = 16
	maxSmallPatterns = 1000
)

const (
	smallMoves = 300 // a hub, in each attempt
	smallHeat  = 4   // in 256ths of an unpaired symbol, for each pattern that a move touches
)

// A smallSearch looks for an MDS code beyond the local rule. Each hub has
// k/g data symbols and r/g parity symbols, a bit each in a word. It moves terms
// until, in every pattern of loss, each lost symbol can be paired with a
// surviving parity symbol of its own; then suitable coefficients exist.
type smallSearch struct {
	*task
	m, p     int
	in       []uint64 // by data symbol: its parity symbols
	patterns []pattern
	with     [][]int // by hub: the patterns in which it is lost
	owner    [64]int // by parity symbol: the data symbol paired with it
	taken    uint64
	rng      random
}

type pattern struct {
	lost     uint32
	alive    uint64 // parity symbols
	unpaired int
}

func (t *task) searchSmall(effort int) *erasure.Code {
	g := gcd(t.size(), t.r)
	s := &smallSearch{task: t, m: (t.size() - t.r) / g, p: t.r / g, with: make([][]int, t.size())}
	if t.size() > maxSmallHubs || t.size()*s.p > 64 || t.starved() != nil {
		return nil
	}
	for lost := range uint32(1) << t.size() {
		if bits.OnesCount32(lost) != t.r {
			continue
		}
		p := pattern{lost: lost}
		for hub := range t.size() {
			if lost>>hub&1 == 0 {
				p.alive |= s.heldBy(hub)
			} else {
				s.with[hub] = append(s.with[hub], len(s.patterns))
			}
		}
		s.patterns = append(s.patterns, p)
	}
	if len(s.patterns) > maxSmallPatterns {
		return nil
	}
	for range effort {
		if s.arrange(smallMoves * t.size()) {
			if code := s.code(); t.prove(code, 2000) {
				return code
			}
		}
	}
	return nil
}

func (s *smallSearch) heldBy(hub int) uint64 { return (1<<s.p - 1) << (hub * s.p) }

// move takes one of a symbol's terms to another parity symbol, or gives it one
// more if it has fewer than r. It may find nowhere to go, and then does nothing.
func (s *smallSearch) move(symbol int) {
	hub, in := symbol/s.m, s.in[symbol]
	if bits.OnesCount64(in) == s.r {
		in &^= s.anyOf(in)
	}
	var free uint64
	for _, holder := range s.neighbours[hub] {
		if in&s.heldBy(holder) == 0 {
			free |= s.heldBy(holder)
		}
	}
	for _, sibling := range s.in[hub*s.m:][:s.m] {
		free &^= sibling
	}
	if free != 0 {
		s.in[symbol] = in | s.anyOf(free)
	}
}

func (s *smallSearch) anyOf(set uint64) uint64 {
	for range s.rng.below(bits.OnesCount64(set)) {
		set &= set - 1
	}
	return set & -set
}

// arrange anneals from a random start, and reports whether all patterns pair up.
func (s *smallSearch) arrange(moves int) bool {
	s.in = make([]uint64, s.size()*s.m)
	for symbol := range s.in {
		for range s.r {
			s.move(symbol)
		}
	}
	unpaired := 0
	for i := range s.patterns {
		s.patterns[i].unpaired = s.pair(&s.patterns[i])
		unpaired += s.patterns[i].unpaired
	}
	after := make([]int, len(s.with[0]))
	before := make([]uint64, s.m)
	for move := 0; unpaired > 0 && move < moves && s.ctx.Err() == nil; move++ {
		hub := s.rng.below(s.size())
		own := s.in[hub*s.m:][:s.m]
		copy(before, own)
		if a, b := s.rng.below(s.m), s.rng.below(s.m); a != b && s.rng.below(2) == 0 {
			s.exchange(&own[a], &own[b])
		} else {
			s.move(hub*s.m + a)
		}
		rise := 0
		for i, at := range s.with[hub] {
			after[i] = s.pair(&s.patterns[at])
			rise += after[i] - s.patterns[at].unpaired
		}
		if int64(rise)<<8 > s.rng.slack(int64(len(after))*smallHeat) {
			copy(own, before)
			continue
		}
		unpaired += rise
		for i, at := range s.with[hub] {
			s.patterns[at].unpaired = after[i]
		}
	}
	return unpaired == 0
}

// exchange swaps a term each between two symbols of a hub, unless that would
// put either on one holder twice.
func (s *smallSearch) exchange(a, b *uint64) {
	if *a == 0 || *b == 0 {
		return
	}
	x, y := s.anyOf(*a), s.anyOf(*b)
	holding := func(parity uint64) uint64 { return s.heldBy(bits.TrailingZeros64(parity) / s.p) }
	if (*a^x)&holding(y) == 0 && (*b^y)&holding(x) == 0 {
		*a, *b = *a^x^y, *b^x^y
	}
}

// pair returns how many lost symbols a largest matching leaves out.
func (s *smallSearch) pair(p *pattern) (unpaired int) {
	s.taken = 0
	for lost := p.lost; lost != 0; lost &= lost - 1 {
		for i := range s.m {
			if open := p.alive; !s.augment(bits.TrailingZeros32(lost)*s.m+i, &open) {
				unpaired++
			}
		}
	}
	return unpaired
}

func (s *smallSearch) augment(symbol int, open *uint64) bool {
	if free := s.in[symbol] & *open &^ s.taken; free != 0 {
		s.taken |= free & -free
		s.owner[bits.TrailingZeros64(free)] = symbol
		return true
	}
	for s.in[symbol]&*open != 0 {
		parity := bits.TrailingZeros64(s.in[symbol] & *open)
		if *open &^= 1 << parity; s.augment(s.owner[parity], open) {
			s.owner[parity] = symbol
			return true
		}
	}
	return false
}

func (s *smallSearch) code() *erasure.Code {
	code := s.newCode(s.evenDeal(s.m))
	for parity := range s.size() * s.p {
		var terms []erasure.Term
		for symbol, in := range s.in {
			if in>>parity&1 == 1 {
				terms = append(terms, erasure.Term{Hub: symbol / s.m, Symbol: symbol % s.m, Coefficient: s.rng.coefficient()})
			}
		}
		code.Hubs[parity/s.p].Parity = append(code.Hubs[parity/s.p].Parity, terms)
	}
	return code
}
