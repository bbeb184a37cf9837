package erasure

// maxWork bounds one hub's proof, in steps of about a term each: some tenths of
// a second on a desktop. Planner and hubs must agree on what can be proved, so
// it may be raised but never lowered.
const maxWork = 40 << 20

// What a pattern of loss says of a hub so far.
const (
	undecided = iota
	lost
	spared
)

type equation struct {
	holder int
	terms  []Term
}

// A prover is a code indexed by data symbol, with room to search in.
type prover struct {
	code      *Code
	equations []equation
	first     []int   // by hub: the number of its first symbol
	starts    []int32 // by symbol's number: where its part of uses starts
	uses      []int32 // equations
	rows      []int8  // by equation: 1 if its row is proved, -1 if it has none

	state  []byte
	needed []int // a stack: for each depth of the search, the hubs to lose in turn
	work   int

	round                             int32 // a mark that equals it is from this solve
	hubMark, equationMark, symbolMark []int32
	place                             []int32 // by symbol's number: its unknown
	queue                             []Symbol
	basis                             basis
	wanted                            vector
}

func newProver(c *Code) *prover {
	p := &prover{code: c, first: make([]int, len(c.Hubs)+1), state: make([]byte, len(c.Hubs))}
	equations := 0
	for hub, column := range c.Hubs {
		p.first[hub+1] = p.first[hub] + column.DataSymbols
		equations += len(column.Parity)
	}
	symbols := p.first[len(c.Hubs)]
	p.equations, p.starts = make([]equation, 0, equations), make([]int32, symbols+1)
	for holder, column := range c.Hubs {
		for _, terms := range column.Parity {
			p.equations = append(p.equations, equation{holder, terms})
			for _, t := range terms {
				p.starts[p.number(t.symbol())]++
			}
		}
	}
	for i := range symbols {
		p.starts[i+1] += p.starts[i]
	}
	p.uses = make([]int32, p.starts[symbols])
	for e := equations - 1; e >= 0; e-- {
		for _, t := range p.equations[e].terms {
			start := &p.starts[p.number(t.symbol())]
			*start--
			p.uses[*start] = int32(e)
		}
	}
	p.rows, p.equationMark = make([]int8, equations), make([]int32, equations)
	p.hubMark, p.symbolMark, p.place = make([]int32, len(c.Hubs)), make([]int32, symbols), make([]int32, symbols)
	return p
}

func (p *prover) number(s Symbol) int { return p.first[s.Hub] + s.Index }

func (p *prover) equationsOf(s Symbol) []int32 {
	n := p.number(s)
	return p.uses[p.starts[n]:p.starts[n+1]]
}

// solve reports whether a lost symbol can be solved as the hubs stand, and adds
// to needed the undecided hubs that one way to do so reads.
func (p *prover) solve(s Symbol) bool {
	p.round++
	if p.round == 1<<31-1 {
		clear(p.hubMark)
		clear(p.equationMark)
		clear(p.symbolMark)
		p.round = 1
	}
	if e, ok := p.direct(s); ok {
		p.need(e)
		return true
	}
	p.queue = p.queue[:0]
	p.basis.clear()
	defer func() { p.work += p.basis.work }()
	p.wanted.clear()
	p.wanted.addUnknown(p.unknown(s), 1)
	for i := 0; i < len(p.queue); i++ {
		for _, e := range p.equationsOf(p.queue[i]) {
			p.work++
			if p.work+p.basis.work > maxWork {
				return false
			}
			if p.equationMark[e] != p.round && p.state[p.equations[e].holder] != lost && p.completes(e) {
				for j, factor := range p.wanted.equations {
					if factor != 0 {
						p.need(int32(p.basis.names[j]))
					}
				}
				return true
			}
		}
	}
	return false
}

// direct finds an equation in which the symbol is the only unknown: the one
// that leaves the fewest hubs to try losing.
func (p *prover) direct(s Symbol) (best int32, found bool) {
	fewest := 0
next:
	for _, e := range p.equationsOf(s) {
		eq := &p.equations[e]
		p.work++
		if p.state[eq.holder] == lost {
			continue
		}
		p.work += len(eq.terms)
		open := 0
		if p.state[eq.holder] == undecided {
			open++
		}
		for _, t := range eq.terms {
			if state := p.state[t.Hub]; state == undecided {
				open++
			} else if state == lost && t.symbol() != s {
				continue next
			}
		}
		if !found || open < fewest {
			best, fewest, found = e, open, true
		}
	}
	return best, found
}

// completes adds an equation to the basis, and reports whether that solves the
// wanted symbol.
func (p *prover) completes(e int32) bool {
	p.equationMark[e] = p.round
	added := p.addEquation(e)
	if added == nil {
		return false
	}
	p.work += p.wanted.eliminate(added)
	return p.wanted.lead() < 0
}

// addEquation returns nil if the equation follows from those in the basis.
func (p *prover) addEquation(e int32) *pivot {
	v := p.basis.next()
	for _, t := range p.equations[e].terms {
		if p.state[t.Hub] == lost {
			v.addUnknown(p.unknown(t.symbol()), t.Coefficient)
		}
	}
	p.work += 8 + len(p.equations[e].terms) + len(v.unknowns)
	return p.basis.add(int(e))
}

// unknown numbers the lost symbols as they are met, and queues them.
func (p *prover) unknown(s Symbol) int {
	n := p.number(s)
	if p.symbolMark[n] != p.round {
		p.symbolMark[n], p.place[n], p.queue = p.round, int32(len(p.queue)), append(p.queue, s)
	}
	return int(p.place[n])
}

func (p *prover) need(e int32) {
	add := func(hub int) {
		if p.state[hub] == undecided && p.hubMark[hub] != p.round {
			p.hubMark[hub], p.needed = p.round, append(p.needed, hub)
		}
	}
	add(p.equations[e].holder)
	for _, t := range p.equations[e].terms {
		add(t.Hub)
	}
	p.work += len(p.equations[e].terms)
}
