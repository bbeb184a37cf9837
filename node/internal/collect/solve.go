package collect

import (
	"context"
	"slices"

	"meshnode/erasure"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

const (
	// maxEquations bounds the search in a group of unknowns far beyond r losses.
	maxEquations = 1024
	// smallRead is so few bytes that planning how to read them costs more than it saves.
	smallRead = 8 << 10
)

// A role is a hub as the holder of parity, or as the source of a term.
type role struct {
	hub    ident.ID
	holder bool
}

// A solver finds data symbols under one plan.
type solver struct {
	*Survey
	plan    *roster.Plan
	columns []*column // by member; nil for a lost one
	first   []int     // by member, the number of its first symbol; then how many there are
}

func (s *Survey) solver(p *roster.Plan) *solver {
	v := &solver{Survey: s, plan: p, columns: make([]*column, len(p.Members)), first: make([]int, len(p.Members)+1)}
	for hub, id := range p.Members {
		v.columns[hub], v.first[hub+1] = s.hubs[id], v.first[hub]+p.Matrix.Hubs[hub].DataSymbols
	}
	return v
}

func symbolOf(t erasure.Term) erasure.Symbol { return erasure.Symbol{Hub: t.Hub, Index: t.Symbol} }

func (v *solver) terms(ref erasure.ParitySymbol) []erasure.Term {
	return v.plan.Matrix.Hubs[ref.Holder].Parity[ref.Index]
}

// equationsOf lists a symbol's parity symbols in reach, those with fewest lost terms first.
func (v *solver) equationsOf(symbol erasure.Symbol) (refs []erasure.ParitySymbol) {
	for holder, col := range v.columns {
		if share, holds := v.plan.Share(symbol.Hub, holder); col != nil && holds && share.Held[symbol.Index] {
			index := slices.IndexFunc(v.plan.Matrix.Hubs[holder].Parity, func(terms []erasure.Term) bool {
				return slices.ContainsFunc(terms, func(t erasure.Term) bool { return symbolOf(t) == symbol })
			})
			refs = append(refs, erasure.ParitySymbol{Holder: holder, Index: index})
		}
	}
	lost := func(ref erasure.ParitySymbol) (n int) {
		for _, t := range v.terms(ref) {
			if v.columns[t.Hub] == nil {
				n++
			}
		}
		return n
	}
	slices.SortStableFunc(refs, func(a, b erasure.ParitySymbol) int { return lost(a) - lost(b) })
	return refs
}

// A part is some positions of a data symbol.
type part struct {
	erasure.Symbol
	span.Range
}

// partsOf says where a range of a member's stream lies.
func (v *solver) partsOf(hub int, r span.Range) (parts []part) {
	layout := v.plan.Layout(hub)
	for symbol := range layout.Symbols {
		if from, to := layout.Length(r.From, symbol), layout.Length(r.To, symbol); from < to {
			parts = append(parts, part{erasure.Symbol{Hub: hub, Index: symbol}, span.Range{From: from, To: to}})
		}
	}
	return parts
}

func sizeOf(parts []part) (size uint64) {
	for _, p := range parts {
		size += p.Size()
	}
	return size
}

// read finds as much of the parts as can be had. It asks their sources, then for
// the smallest set of equations, and searches for whatever that leaves.
func (y *system) read(ctx context.Context, parts []part) {
	y.askSources(ctx, parts)
	parts = slices.DeleteFunc(slices.Clone(parts), y.knows)
	if sizeOf(parts) >= smallRead {
		equations := y.askHolders(ctx, y.choose(parts))
		y.askSources(ctx, y.termsOf(equations, parts))
		y.solve(equations, parts)
	}
	for _, p := range parts {
		for _, r := range y.symbol(p.Symbol).lacks(p.Range) {
			y.search(ctx, part{p.Symbol, r})
		}
	}
}

// choose returns the least to read of parity, if every hub has what it should.
func (y *system) choose(parts []part) (reads []parityPart) {
	var wanted, unknown []erasure.Symbol
	from := parts[0].From
	for _, p := range parts {
		wanted, from = append(wanted, p.Symbol), min(from, p.From)
	}
	var gone []int
	for hub, col := range y.columns {
		if col == nil || col.down.Load() || y.avoids(hub, true) || y.avoids(hub, false) ||
			slices.ContainsFunc(wanted, func(s erasure.Symbol) bool { return s.Hub == hub }) {
			gone = append(gone, hub)
		}
	}
	code := y.codeFrom(from, wanted)
	chosen := code.Choose(wanted, gone).Parity
	rows := make([][]erasure.Term, len(chosen))
	for i, ref := range chosen {
		rows[i] = code.Hubs[ref.Holder].Parity[ref.Index]
		for _, t := range rows[i] {
			if slices.Contains(gone, t.Hub) && !slices.Contains(unknown, symbolOf(t)) {
				unknown = append(unknown, symbolOf(t))
			}
		}
	}
	// Each equation is read only where some part needs it.
	needed, steps := make([]span.Ranges, len(chosen)), erasure.Solve(rows, unknown)
	for _, p := range parts {
		for _, step := range steps[p.Symbol] {
			needed[step.Equation] = needed[step.Equation].Union(span.Ranges{p.Range})
		}
	}
	for i, ref := range chosen {
		for _, r := range needed[i] {
			reads = append(reads, parityPart{ref, r})
		}
	}
	return reads
}

// codeFrom is the plan's code without the terms that, going by the holders'
// tallies, end before a position. They cost nothing there, lost or not.
func (v *solver) codeFrom(position uint64, keep []erasure.Symbol) *erasure.Code {
	code := &erasure.Code{Tolerate: v.plan.Matrix.Tolerate, Hubs: slices.Clone(v.plan.Matrix.Hubs)}
	for holder, col := range v.columns {
		if col == nil {
			continue
		}
		ended := func(t erasure.Term) bool {
			folded := col.held[streamID{v.plan.Name, v.plan.Members[t.Hub]}].Folded
			return v.plan.Layout(t.Hub).Length(folded, t.Symbol) <= position && !slices.Contains(keep, symbolOf(t))
		}
		parity := slices.Clone(code.Hubs[holder].Parity)
		for i, terms := range parity {
			parity[i] = slices.DeleteFunc(slices.Clone(terms), ended)
		}
		code.Hubs[holder].Parity = parity
	}
	return code
}

// termsOf lists what the equations have folded in, where it helps with the parts.
func (y *system) termsOf(equations []*equation, parts []part) (terms []part) {
	var open span.Ranges
	for _, p := range parts {
		open = open.Union(y.symbol(p.Symbol).lacks(p.Range))
	}
	for _, eq := range equations {
		for _, r := range open {
			for i, t := range eq.terms {
				if from, to := max(r.From, eq.Range.From), min(r.To, eq.Range.To, eq.Terms[i].Folded); from < to {
					terms = append(terms, part{symbolOf(t), span.Range{From: from, To: to}})
				}
			}
		}
	}
	return terms
}

// search takes one equation at a time, outward from a part, until that is solved.
// It is what copes with damage, and with holders that are behind.
func (y *system) search(ctx context.Context, target part) {
	if y.knows(target) {
		return
	}
	queue, unknown, targets := y.equationsOf(target.Symbol), []erasure.Symbol{target.Symbol}, []part{target}
	var tried []erasure.ParitySymbol
	var equations []*equation
	for ; len(queue) > 0 && !y.knows(target) && len(tried) < maxEquations; queue = queue[1:] {
		if slices.Contains(tried, queue[0]) {
			continue
		}
		tried = append(tried, queue[0])
		more := y.askHolders(ctx, []parityPart{{queue[0], target.Range}})
		if len(more) == 0 {
			continue
		}
		terms := y.termsOf(more, targets)
		y.askSources(ctx, terms)
		for _, t := range terms {
			if !y.knows(t) && !slices.Contains(unknown, t.Symbol) {
				unknown, queue = append(unknown, t.Symbol), append(queue, y.equationsOf(t.Symbol)...)
			}
		}
		equations = append(equations, more...)
		y.solve(equations, targets)
	}
}

// solve goes range by range, since terms end and damage lies in different places.
func (y *system) solve(equations []*equation, targets []part) {
	cuts := make([]uint64, 0, 32)
	cut := func(ranges ...span.Range) {
		for _, r := range ranges {
			cuts = append(cuts, r.From, r.To)
		}
	}
	for _, p := range targets {
		cut(y.symbol(p.Symbol).lacks(p.Range)...)
	}
	if len(cuts) == 0 {
		return
	}
	for _, eq := range equations {
		cut(eq.Parity.Known...)
		for i, t := range eq.terms {
			cut(y.symbol(symbolOf(t)).known...)
			cuts = append(cuts, eq.Terms[i].Folded)
		}
	}
	slices.Sort(cuts)
	cuts = slices.Compact(cuts)
	var open []part
	for i := 1; i < len(cuts); i++ {
		r := span.Range{From: cuts[i-1], To: cuts[i]}
		for _, p := range targets {
			if p.From <= r.From && r.To <= p.To && !y.knows(part{p.Symbol, r}) {
				open = append(open, p)
			}
		}
		if len(open) > 0 {
			y.solveRange(equations, open, r)
			open = open[:0]
		}
	}
}

// solveRange solves the targets in a range in which nothing starts or ends.
func (y *system) solveRange(equations []*equation, targets []part, r span.Range) {
	var rows, known [][]erasure.Term // each equation's unknown terms, and the others
	var parity [][]byte
	var unknown []erasure.Symbol
	for _, eq := range equations {
		if !eq.Parity.Known.Covers(r) {
			continue
		}
		terms := make([]erasure.Term, len(eq.terms))
		open, closed := 0, len(terms)
		for i, t := range eq.terms {
			switch s := symbolOf(t); {
			case eq.Terms[i].Folded < r.To:
			case y.knows(part{s, r}):
				closed--
				terms[closed] = t
			default:
				terms[open], open = t, open+1
				if !slices.Contains(unknown, s) {
					unknown = append(unknown, s)
				}
			}
		}
		rows, known = append(rows, terms[:open]), append(known, terms[closed:])
		parity = append(parity, eq.Parity.Data[r.From-eq.Range.From:][:r.Size()])
	}
	if len(rows) == 0 {
		return
	}
	solved, rests := erasure.Solve(rows, unknown), make([][]byte, len(rows))
	for _, p := range targets {
		if solved[p.Symbol] == nil {
			continue
		}
		out := y.symbol(p.Symbol)
		out.reach(p.Range)
		for _, step := range solved[p.Symbol] {
			if rests[step.Equation] == nil {
				rests[step.Equation] = slices.Clone(parity[step.Equation])
				for _, t := range known[step.Equation] {
					erasure.Fold(rests[step.Equation], y.symbol(symbolOf(t)).at(r), t.Coefficient)
				}
			}
		}
		clear(out.at(r))
		for _, step := range solved[p.Symbol] {
			erasure.Fold(out.at(r), rests[step.Equation], step.Factor)
		}
		out.known = out.known.Union(span.Ranges{r})
	}
}
