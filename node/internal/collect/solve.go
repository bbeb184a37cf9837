package collect

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"meshnode/erasure"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/wire"
)

// maxEquations bounds the search in a group of unknowns far beyond r losses.
const maxEquations = 1024

// A role is a hub as the holder of parity, or as the source of a term.
type role struct {
	hub    ident.ID
	holder bool
}

// A solver finds data symbols under one plan.
type solver struct {
	*Survey
	plan  *roster.Plan
	index map[erasure.Symbol][]parityRef

	used map[role]bool
}

type parityRef struct{ holder, index int }

func (s *Survey) solver(p *roster.Plan) *solver {
	v := &solver{Survey: s, plan: p, index: map[erasure.Symbol][]parityRef{}, used: map[role]bool{}}
	for holder, column := range p.Matrix.Hubs {
		if !s.Has(p.Members[holder]) {
			continue
		}
		for index, terms := range column.Parity {
			for _, t := range terms {
				v.index[symbolOf(t)] = append(v.index[symbolOf(t)], parityRef{holder, index})
			}
		}
	}
	return v
}

func symbolOf(t erasure.Term) erasure.Symbol { return erasure.Symbol{Hub: t.Hub, Index: t.Symbol} }

func (v *solver) terms(ref parityRef) []erasure.Term {
	return v.plan.Matrix.Hubs[ref.holder].Parity[ref.index]
}

// equationsOf lists a symbol's parity symbols, those with fewest lost terms first.
func (v *solver) equationsOf(symbol erasure.Symbol) []parityRef {
	lost := func(ref parityRef) (n int) {
		for _, t := range v.terms(ref) {
			if !v.Has(v.plan.Members[t.Hub]) {
				n++
			}
		}
		return n
	}
	refs := slices.Clone(v.index[symbol])
	slices.SortStableFunc(refs, func(a, b parityRef) int { return lost(a) - lost(b) })
	return refs
}

// A system is what has been fetched for one range of positions.
type system struct {
	*solver
	span.Range
	avoid     []role
	symbols   map[erasure.Symbol]*wire.Bytes
	equations []equation
}

type equation struct {
	terms []erasure.Term
	wire.Equation
}

// read returns as much of a range of a data symbol as can be had without the
// roles to avoid. It fetches one equation at a time, and stops when that is all.
func (v *solver) read(ctx context.Context, target erasure.Symbol, r span.Range, avoid []role) *wire.Bytes {
	y := &system{solver: v, Range: r, avoid: avoid, symbols: map[erasure.Symbol]*wire.Bytes{}}
	y.askSources(ctx, map[erasure.Symbol]span.Range{target: r})
	out := y.symbol(target)
	queue, unknown := v.equationsOf(target), map[erasure.Symbol]bool{target: true}
	fetched := map[parityRef]bool{}
	for ; len(queue) > 0 && !out.Known.Covers(r) && len(fetched) < maxEquations; queue = queue[1:] {
		if fetched[queue[0]] {
			continue
		}
		fetched[queue[0]] = true
		for _, eq := range y.askHolder(ctx, queue[0]) {
			needed := map[erasure.Symbol]span.Range{}
			for i, t := range eq.terms {
				if to := min(eq.Terms[i].Folded, eq.Range.To, r.To); eq.Range.From < to && !out.Known.Covers(r) {
					needed[symbolOf(t)] = span.Range{From: eq.Range.From, To: to}
				}
			}
			y.askSources(ctx, needed)
			for _, t := range eq.terms {
				if symbol := symbolOf(t); !unknown[symbol] && !y.symbol(symbol).Known.Covers(needed[symbol]) {
					unknown[symbol] = true
					queue = append(queue, v.equationsOf(symbol)...)
				}
			}
		}
		y.solve(target)
	}
	return out
}

func (y *system) symbol(symbol erasure.Symbol) *wire.Bytes {
	if y.symbols[symbol] == nil {
		y.symbols[symbol] = &wire.Bytes{Data: make([]byte, y.Size())}
	}
	return y.symbols[symbol]
}

// learn takes what is news in b, which starts at from.
func (y *system) learn(symbol erasure.Symbol, b wire.Bytes, from uint64) {
	if len(b.Known) == 0 || !b.Within(from) {
		return
	}
	to := y.symbol(symbol)
	news := b.Known.Intersect(span.Ranges{y.Range}).Minus(to.Known)
	for _, r := range news {
		copy(to.Data[r.From-y.From:], b.Data[r.From-from:r.To-from])
	}
	to.Known = to.Known.Union(news)
}

// use reports whether a hub may be asked, and notes that it has had a part.
func (y *system) use(who role) bool {
	if slices.Contains(y.avoid, who) || !y.Has(who.hub) {
		return false
	}
	y.used[who] = true
	return true
}

// askSources reads symbols from their own hubs, unless the needed part is known.
func (y *system) askSources(ctx context.Context, needed map[erasure.Symbol]span.Range) {
	symbols := slices.SortedFunc(maps.Keys(needed), func(a, b erasure.Symbol) int { return cmp.Or(a.Hub-b.Hub, a.Index-b.Index) })
	key := func(s erasure.Symbol) memoKey { return memoKey{y.plan.Name, s.Hub, s.Index, y.From} }
	symbols = slices.DeleteFunc(symbols, func(s erasure.Symbol) bool {
		if y.symbol(s).Known.Covers(needed[s]) || !y.use(role{y.plan.Members[s.Hub], false}) {
			return true
		}
		if kept := y.symbolReads.replies[key(s)]; kept != nil {
			y.learn(s, *kept, y.From)
		}
		return y.symbol(s).Known.Covers(needed[s])
	})
	replies := make([]wire.Bytes, len(symbols))
	y.Each(len(symbols), parallelCalls, func(i int) {
		if s := symbols[i]; !y.call(ctx, y.plan.Members[s.Hub], &wire.ReadSymbol{Plan: y.plan.Name, Symbol: s.Index, Range: widened(y.Range)}, &replies[i]) {
			replies[i] = wire.Bytes{}
		}
	})
	for i, s := range symbols {
		y.symbolReads.keep(key(s), &replies[i], len(replies[i].Data))
		y.learn(s, replies[i], y.From)
	}
}

// askHolder returns the range as one equation, or as several if it does not fit a reply.
func (y *system) askHolder(ctx context.Context, ref parityRef) (equations []equation) {
	for at := y.From; at < y.To && len(equations) < roster.MaxLinks && y.use(role{y.plan.Members[ref.holder], true}); {
		key := memoKey{y.plan.Name, ref.holder, ref.index, at}
		reply := y.parityReads.replies[key]
		if reply == nil || reply.Range.To < y.To {
			var size int
			reply, size = y.readParity(ctx, ref, widened(span.Range{From: at, To: y.To}))
			y.parityReads.keep(key, reply, size)
		}
		if reply == nil {
			break
		}
		eq := equation{y.terms(ref), *reply}
		for i, t := range eq.Terms {
			y.learn(symbolOf(eq.terms[i]), t.Copy, max(at, t.Folded))
		}
		equations, at = append(equations, eq), eq.Range.To
	}
	y.equations = append(y.equations, equations...)
	return equations
}

func (v *solver) readParity(ctx context.Context, ref parityRef, r span.Range) (eq *wire.Equation, size int) {
	holder, eq := v.plan.Members[ref.holder], new(wire.Equation)
	if !v.call(ctx, holder, &wire.ReadParity{Plan: v.plan.Name, Parity: ref.index, Range: r}, eq) || len(eq.Terms) == 0 {
		return nil, 0 // out of reach, or it does not know the plan
	}
	if eq.Range.From != r.From || eq.Range.Size() == 0 || eq.Range.To > r.To || len(eq.Terms) != len(v.terms(ref)) ||
		uint64(len(eq.Parity.Data)) > eq.Range.Size() || !eq.Parity.Within(r.From) {
		v.notice("%s sent parity that does not fit the plan", v.Label(holder))
		return nil, 0
	}
	if eq.Parity.Known.Size() < uint64(len(eq.Parity.Data)) {
		v.notice("%s has damaged parity", v.Label(holder))
	}
	for _, t := range eq.Terms {
		size += len(t.Copy.Data)
	}
	return eq, size + len(eq.Parity.Data)
}

// solve goes range by range, since terms end and damage lies in different places.
func (y *system) solve(target erasure.Symbol) {
	cuts := []uint64{y.From, y.To}
	cut := func(ranges span.Ranges) {
		for _, r := range ranges {
			cuts = append(cuts, min(r.From, y.To), min(r.To, y.To))
		}
	}
	for _, b := range y.symbols {
		cut(b.Known)
	}
	for _, eq := range y.equations {
		cut(eq.Parity.Known)
		for _, t := range eq.Terms {
			cuts = append(cuts, min(max(t.Folded, y.From), y.To))
		}
	}
	slices.Sort(cuts)
	cuts = slices.Compact(cuts)
	for i := 1; i < len(cuts); i++ {
		if r := (span.Range{From: cuts[i-1], To: cuts[i]}); !y.symbol(target).Known.Covers(r) {
			y.solveRange(target, r)
		}
	}
}

func (y *system) solveRange(target erasure.Symbol, r span.Range) {
	var rows [][]erasure.Term
	var parity [][]byte
	unknown := []erasure.Symbol{target}
	for _, eq := range y.equations {
		if !eq.Parity.Known.Covers(r) {
			continue
		}
		var row []erasure.Term
		for i, t := range eq.terms {
			if eq.Terms[i].Folded < r.To {
				continue
			}
			row = append(row, t)
			if s := symbolOf(t); !y.symbol(s).Known.Covers(r) && !slices.Contains(unknown, s) {
				unknown = append(unknown, s)
			}
		}
		rows, parity = append(rows, row), append(parity, eq.Parity.Data[r.From-eq.Range.From:][:r.Size()])
	}
	steps, solved := erasure.Solve(rows, unknown)[target]
	if !solved {
		return
	}
	part := func(s erasure.Symbol) []byte { return y.symbol(s).Data[r.From-y.From:][:r.Size()] }
	var parts [][]byte
	var factors []byte
	place := map[erasure.Symbol]int{}
	for _, step := range steps {
		parts, factors = append(parts, parity[step.Equation]), append(factors, step.Factor)
		for _, t := range rows[step.Equation] {
			s := symbolOf(t)
			if slices.Contains(unknown, s) {
				continue
			}
			if place[s] == 0 {
				place[s], parts, factors = len(parts), append(parts, part(s)), append(factors, 0)
			}
			factors[place[s]] ^= erasure.Mul(step.Factor, t.Coefficient)
		}
	}
	erasure.Combine([][]byte{part(target)}, parts, [][]byte{factors})
	out := y.symbol(target)
	out.Known = out.Known.Union(span.Ranges{r})
}
