package erasure

import (
	"cmp"
	"slices"
)

// maxChoosing bounds the search for a smaller choice once there is one, in steps
// of about a term each: a few milliseconds on a desktop.
const maxChoosing = 1 << 20

// A ParitySymbol names Code.Hubs[Holder].Parity[Index].
type ParitySymbol struct{ Holder, Index int }

// A Choice is what to read in order to rebuild some lost symbols. Each list is in order.
type Choice struct {
	// Parity are the equations to give to Solve.
	Parity []ParitySymbol
	// Data are those equations' terms on surviving hubs, each once.
	Data []Symbol
	// Unsolved are the wanted symbols that the survivors do not determine.
	Unsolved []Symbol
}

// Choose returns the fewest surviving symbols, parity and data together, that
// determine the wanted ones in a valid code once the hubs in gone are lost. A
// wanted symbol of a surviving hub is simply among the Data. Symbols share what
// they read, so ask at once for all that are wanted.
//
// Where the ways to choose are too many to go through, it returns the smallest
// that it has seen. The same question always gets the same answer.
func (c *Code) Choose(wanted []Symbol, gone []int) Choice {
	p := newProver(c)
	for _, hub := range gone {
		p.state[hub] = lost
	}
	var choice Choice
	h := chooser{prover: p, readers: make([]int32, len(p.place)), barred: make([]bool, len(p.equations))}
	for _, s := range sortedSymbols(slices.Clone(wanted)) {
		p.work, p.needed = 0, p.needed[:0]
		switch {
		case p.state[s.Hub] != lost:
			h.given, h.readers[p.number(s)] = append(h.given, s), 1
		case p.solve(s):
			h.targets = append(h.targets, s)
		default:
			choice.Unsolved = append(choice.Unsolved, s)
		}
	}
	p.round, p.queue, p.work = p.round+1, p.queue[:0], 0
	p.basis.clear()
	h.extend(0, 0)

	for _, e := range h.best {
		holder := p.equations[e].holder
		first, _ := slices.BinarySearchFunc(p.equations, holder, func(eq equation, holder int) int { return eq.holder - holder })
		choice.Parity = append(choice.Parity, ParitySymbol{holder, e - first})
	}
	choice.Data = sortedSymbols(append(h.unread(h.best), h.given...))
	return choice
}

func sortedSymbols(symbols []Symbol) []Symbol {
	slices.SortFunc(symbols, func(a, b Symbol) int { return cmp.Or(a.Hub-b.Hub, a.Index-b.Index) })
	return slices.Compact(symbols)
}

// A chooser is a branch and bound over sets of equations, which it keeps in the
// prover's basis. It tries the cheapest first, so its first answer is the greedy one.
type chooser struct {
	*prover
	targets []Symbol // wanted, lost and determined
	given   []Symbol // wanted, and not lost
	readers []int32  // by symbol's number: the chosen equations that read it
	barred  []bool   // by equation: every choice with it has been seen
	best    []int
	fewest  int // symbols that best reads; 0 until there is one
}

// An option is an equation, the symbols that it adds to those read, and a guess
// at what it would come to with the unknowns that it brings.
type option struct {
	equation    int32
	reads, rank int
}

// extend completes the chosen equations, which determine the first so many targets.
func (h *chooser) extend(solved, reads int) {
	for ; solved < len(h.targets); solved++ {
		h.reduce(h.targets[solved])
		if h.wanted.lead() >= 0 {
			break
		}
	}
	if solved == len(h.targets) {
		h.record()
		return
	}
	options, chosen := h.options(), len(h.basis.pivots)
	for _, o := range options {
		atLeast := reads + o.reads + max(0, len(h.targets)-chosen-1)
		if h.fewest == 0 || atLeast < h.fewest && h.work+h.basis.work < maxChoosing {
			h.count(o.equation, 1)
			h.addEquation(o.equation)
			h.extend(solved, reads+o.reads)
			h.basis.pivots, h.basis.names = h.basis.pivots[:chosen], h.basis.names[:chosen]
			h.count(o.equation, -1)
		}
		h.barred[o.equation] = true
	}
	for _, o := range options {
		h.barred[o.equation] = false
	}
}

// reduce leaves in wanted what the chosen equations do not say of a symbol.
func (h *chooser) reduce(s Symbol) {
	h.wanted.clear()
	h.wanted.addUnknown(h.unknown(s), 1)
	h.basis.reduce(&h.wanted)
}

// options finds a change to the lost data that alters the target in wanted, and
// that no chosen equation would show. Any answer has an equation that shows it.
func (h *chooser) options() (options []option) {
	change := make([]byte, len(h.queue))
	change[h.wanted.lead()] = 1
	for _, p := range slices.Backward(h.basis.pivots) {
		var sum byte
		for i, coefficient := range p.unknowns {
			sum ^= Mul(coefficient, change[i])
		}
		change[p.at] = Mul(sum, p.inverse)
		h.work += len(p.unknowns)
	}
	for i, by := range change {
		if by == 0 {
			continue
		}
		for _, e := range h.equationsOf(h.queue[i]) {
			if h.barred[e] || h.state[h.equations[e].holder] == lost || slices.ContainsFunc(options, func(o option) bool { return o.equation == e }) {
				continue
			}
			if o, shows := h.option(e, change); shows {
				options = append(options, o)
			}
		}
	}
	slices.SortStableFunc(options, func(a, b option) int { return a.rank - b.rank })
	return options
}

func (h *chooser) option(e int32, change []byte) (o option, shows bool) {
	terms, sum := h.equations[e].terms, byte(0)
	o = option{equation: e, reads: 1}
	for _, t := range terms {
		n := h.number(t.symbol())
		switch {
		case h.state[t.Hub] != lost:
			if h.readers[n] == 0 {
				o.reads++
			}
		case h.readers[n] == 0 && !slices.Contains(h.targets, t.symbol()):
			o.rank += len(terms)
		}
		if h.symbolMark[n] == h.round {
			sum ^= Mul(t.Coefficient, change[h.place[n]])
		}
	}
	h.work += 8 + len(terms)
	o.rank += o.reads
	return o, sum != 0
}

func (h *chooser) count(e, by int32) {
	for _, t := range h.equations[e].terms {
		h.readers[h.number(t.symbol())] += by
	}
}

// record keeps those of the chosen equations that some target uses, if they read the least yet.
func (h *chooser) record() {
	var used []int
	for _, s := range h.targets {
		h.reduce(s)
		for i, factor := range h.wanted.equations {
			if factor != 0 {
				used = append(used, h.basis.names[i])
			}
		}
	}
	slices.Sort(used)
	used = slices.Compact(used)
	if reads := len(used) + len(h.unread(used)); h.fewest == 0 || reads < h.fewest {
		h.best, h.fewest = used, reads
	}
}

// unread returns the equations' surviving terms, but for those wanted in any case.
func (h *chooser) unread(equations []int) (data []Symbol) {
	for _, e := range equations {
		for _, t := range h.equations[e].terms {
			if h.state[t.Hub] != lost && !slices.Contains(h.given, t.symbol()) {
				data = append(data, t.symbol())
			}
		}
	}
	h.work += 8 * len(data)
	return sortedSymbols(data)
}
