package topology

// maxTries bounds the search for one symbol's best places.
const maxTries = 200

// An offer is a parity symbol that a symbol could join, and what that saves
// beside opening a new one.
type offer struct {
	parity *parity
	saving int64
}

// choice is the state of that search, kept for its buffers.
type choice struct {
	offers       []offer
	chosen, best []*parity
	saving       int64 // best's
	tries        int
}

// place puts a symbol on the cheapest r parity symbols that go together,
// opening new ones where it must. It returns the effort that took.
func (l *layout) place(s *symbol) int64 {
	c, neighbours := &l.choice, l.neighbours[s.hub]
	c.offers, c.best, c.saving, c.tries = c.offers[:0], c.best[:0], 0, maxTries
	for _, holder := range neighbours {
		for _, p := range l.held[holder] {
			if len(p.terms) == 0 || !l.admits(p, s.hub) {
				continue
			}
			rise := max(p.size, s.size)*termCost[len(p.terms)+1] - p.cost()
			// The noise settles ties, and little else.
			o := offer{p, s.size*(whole-int64(l.rng.next()&(whole/64-1))) - rise}
			i := len(c.offers)
			for c.offers = append(c.offers, o); i > 0 && c.offers[i-1].saving < o.saving; i-- {
				c.offers[i] = c.offers[i-1]
			}
			c.offers[i] = o
		}
	}
	l.choose(neighbours, c.offers, 0)

	for len(c.best) < l.r {
		holder := neighbours[l.rng.below(len(neighbours))]
		if l.mayOpen(holder, c.best) {
			c.best = append(c.best, l.emptyParity(holder))
		}
	}
	l.put(s, c.best)
	return int64(8 + len(neighbours) + 2*len(c.offers) + maxTries - c.tries)
}

// choose extends the chosen parity symbols in every way that might beat the best.
func (l *layout) choose(neighbours []int, offers []offer, saving int64) {
	c := &l.choice
	missing := l.r - len(c.chosen)
	if saving > c.saving {
		free := 0
		for i := 0; free < missing && i < len(neighbours); i++ {
			if l.mayOpen(neighbours[i], c.chosen) {
				free++
			}
		}
		if free < missing {
			return
		}
		c.best, c.saving = append(c.best[:0], c.chosen...), saving
	}
next:
	for i, o := range offers {
		if saving+int64(missing)*o.saving <= c.saving || missing == 0 || c.tries == 0 {
			return
		}
		for _, p := range c.chosen {
			if l.clash(p, o.parity) {
				continue next
			}
		}
		c.tries--
		c.chosen = append(c.chosen, o.parity)
		l.choose(neighbours, offers[i+1:], saving+o.saving)
		c.chosen = c.chosen[:len(c.chosen)-1]
	}
}

// mayOpen reports whether a symbol that is in the chosen parity symbols may
// also have a new one on the holder.
func (l *layout) mayOpen(holder int, chosen []*parity) bool {
	for _, p := range chosen {
		if p.holder == holder || l.hasTerm(p, holder) {
			return false
		}
	}
	return true
}
