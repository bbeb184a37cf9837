package topology

import (
	"context"
	"math"
	"slices"
)

// heat, in 256ths of an unmatched symbol, lets about one move in 128 leave one more out.
const heat = 36

// A repairer moves terms until every set of losses is matched.
type repairer struct {
	*matcher
	ctx    context.Context
	moved  []shift // the way back from each move that was kept
	choice []int32
}

// repair reports whether the layout is sound. It gives up once the work done has
// reached the limit, or so many moves have not lowered the number of failing sets.
func (r *repairer) repair(limit int64, patience int) bool {
	fewest := len(r.failing)
	for moves, idle := 0, 0; len(r.failing) > 0 && idle < patience && r.work < limit; moves, idle = moves+1, idle+1 {
		if moves%64 == 0 && r.ctx.Err() != nil {
			break
		}
		set := r.failing[r.rng.below(len(r.failing))]
		// A set that stays failing weighs more and more, until others give way to it.
		if !r.move(set) && r.rng.below(8) == 0 && r.losses[set].weight < math.MaxInt16 {
			r.losses[set].weight++
		}
		if len(r.failing) < fewest {
			fewest, idle = len(r.failing), 0
		}
	}
	return len(r.failing) == 0
}

// crowded returns one of some symbols that have too few parity symbols between
// them after a loss. Those are the ones that the search has marked.
func (r *repairer) crowded(set int32) int32 {
	r.load(set)
	r.newSearch()
	r.augment(r.left[r.rng.below(len(r.left))])
	return r.reached[r.rng.below(len(r.reached))].symbol
}

// move tries to take a term of a crowded symbol to a parity symbol outside the crowd.
func (r *repairer) move(set int32) bool {
	symbol := r.crowded(set)
	hub := r.source[symbol]
	r.choice = r.choice[:0]
	for _, holder := range r.neighbours[hub] {
		if r.lostMark[holder] == r.loaded {
			continue
		}
		for _, p := range r.held[holder] {
			if r.takers[p].searched != r.searched && r.suits(p, hub) {
				r.choice = append(r.choice, p)
			}
		}
	}
	r.work += int64(64 + 2*len(r.neighbours[hub]) + 4*len(r.choice))
	if len(r.choice) == 0 {
		return false
	}
	to := r.choice[r.rng.below(len(r.choice))]
	holder := r.parities[to].holder
	term := r.termOn(symbol, holder)
	if term < 0 {
		term = symbol*r.r + int32(r.rng.below(int(r.r)))
	}
	allowed := r.rng.slack(heat) >> 8
	sibling, from := r.termIn(hub, to), r.in[term]
	if sibling < 0 || !r.oneTerm[holder] && r.rng.below(2) == 0 {
		return r.shift(allowed, shift{term, to})
	}
	// The two change places, unless that puts the sibling on one holder twice.
	if on := r.termOn(sibling/r.r, r.parities[from].holder); on >= 0 && on != sibling {
		return false
	}
	return r.shift(allowed, shift{term, to}, shift{sibling, from})
}

func (r *repairer) shift(allowed int64, shifts ...shift) bool {
	before := len(r.moved)
	for _, s := range shifts {
		r.moved = append(r.moved, shift{s.term, r.in[s.term]})
	}
	if !r.try(allowed, shifts...) {
		r.moved = r.moved[:before]
		return false
	}
	return true
}

// undo takes every term back to where it was when moved was last emptied.
func (r *repairer) undo() {
	slices.SortStableFunc(r.moved, func(a, b shift) int { return int(a.term - b.term) })
	for _, s := range slices.CompactFunc(r.moved, func(a, b shift) bool { return a.term == b.term }) {
		if r.in[s.term] != s.to {
			r.try(anyRise, s)
		}
	}
	r.moved = r.moved[:0]
}

// relieve gives a term of a crowded symbol a new parity symbol on its holder. That
// matches one more symbol in some set, and can harm no other.
func (r *repairer) relieve() {
	symbol, best := r.crowded(r.failing[r.rng.below(len(r.failing))]), int32(-1)
	links := func(term int32) int { return len(r.neighbours[r.parities[r.in[term]].holder]) }
	for term := symbol * r.r; term < (symbol+1)*r.r; term++ {
		if r.survives(r.in[term]) && (best < 0 || links(term) > links(best)) {
			best = term
		}
	}
	r.try(anyRise, shift{best, r.open(r.parities[r.in[best]].holder, r.grade[r.source[symbol]])})
}

// settle makes the layout sound, with more parity symbols where moves do not do
// it. It grows less patient as its work runs out.
func (r *repairer) settle(limit int64, patience int) {
	for r.ctx.Err() == nil && !r.repair(r.work+(limit-r.work)/int64(2+min(len(r.failing), 30)), patience) {
		r.relieve()
		r.moved = r.moved[:0]
	}
}

// drop takes a parity symbol away if the layout can be repaired without it, and
// otherwise changes nothing.
func (r *repairer) drop(p int32, limit int64, patience int) bool {
	r.moved = r.moved[:0]
	r.withdraw(p)
	for len(r.parities[p].terms) > 0 {
		term := r.parities[p].terms[0]
		to := r.bestPlace(term)
		if r.work += 500; to == nowhere {
			break
		}
		r.shift(anyRise, shift{term, to})
	}
	if len(r.parities[p].terms) == 0 && r.repair(limit, patience) {
		return true
	}
	r.undo()
	holder := r.parities[p].holder
	r.held[holder] = append(r.held[holder], p)
	return false
}

// trim drops parity symbols until the layout stores no more than the goal, or so
// many rounds have dropped none. It tries only what the quota's cuts allow, and
// first where a holder has more than its count.
func (r *repairer) trim(q *quota, goal, limit int64, patience, rounds int) {
	wanted := slices.Clone(q.count)
	q.set(r.counts(lastGrade))
	holders, stored := slices.Clone(r.holders), r.stored()
	for idle := 0; idle < rounds; idle++ {
		shuffle(&r.rng, holders)
		for _, holder := range holders {
			if stored <= goal || r.work >= limit || r.ctx.Err() != nil {
				return
			}
			held := r.held[holder]
			if len(held) == 0 || idle <= 0 && q.count[holder] <= wanted[holder] {
				continue
			}
			p := slices.MinFunc(held, func(a, b int32) int { return len(r.parities[a].terms) - len(r.parities[b].terms) })
			if idle > 1 {
				p = held[r.rng.below(len(held))]
			}
			if q.add(holder, -1); len(q.unmet) == 0 && r.drop(p, limit, patience) {
				stored, idle = r.stored(), -1
			} else {
				q.add(holder, 1)
			}
		}
	}
}

// thin makes rebuilding cheaper at no cost in storage. A symbol needs just one
// sparse parity symbol, so its other terms move to denser ones wherever the
// layout stays sound.
func (r *repairer) thin(limit int64) {
	terms := func(p int32) int { return len(r.parities[p].terms) }
	for range 8 * len(r.in) {
		if r.work >= limit || len(r.failing) > 0 {
			return
		}
		term := int32(r.rng.below(len(r.in)))
		hub, from := r.hubOf(term), r.in[term]
		holder := r.neighbours[hub][r.rng.below(len(r.neighbours[hub]))]
		if on := r.termOn(term/r.r, int32(holder)); len(r.held[holder]) == 0 || on >= 0 && on != term {
			continue
		}
		to := r.held[holder][r.rng.below(len(r.held[holder]))]
		sparser := func(p int32) bool { return p != from && terms(p) <= terms(from) }
		if to != from && terms(to) >= terms(from) && r.suits(to, hub) && slices.ContainsFunc(r.places(term/r.r), sparser) &&
			(!r.oneTerm[holder] || r.termIn(hub, to) < 0) {
			r.try(0, shift{term, to})
		}
	}
}
