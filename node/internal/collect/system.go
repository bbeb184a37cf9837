package collect

import (
	"context"
	"slices"

	"meshnode/erasure"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/wire"
)

// A system is what has been fetched for one window of a plan's streams. Nothing
// is asked for twice.
type system struct {
	*solver
	avoid []role
	// along, unless nil, says what else to read of a source that is asked for a term.
	along func(hub int) []part

	used      []role
	symbols   []*stretch // by number
	equations []*equation
}

func (v *solver) system(avoid []role) *system {
	return &system{solver: v, avoid: avoid, symbols: make([]*stretch, v.first[len(v.columns)])}
}

// A stretch is what is known of a data symbol.
type stretch struct {
	from  uint64 // where data starts
	data  []byte
	known span.Ranges
	asked span.Ranges // of its source
}

func (y *system) symbol(s erasure.Symbol) *stretch {
	n := y.first[s.Hub] + s.Index
	if y.symbols[n] == nil {
		y.symbols[n] = new(stretch)
	}
	return y.symbols[n]
}

func (y *system) knows(p part) bool { return y.symbol(p.Symbol).known.Covers(p.Range) }

func (s *stretch) at(r span.Range) []byte { return s.data[r.From-s.from : r.To-s.from] }

func (s *stretch) lacks(r span.Range) span.Ranges {
	if s.known.Covers(r) {
		return nil
	}
	return span.Ranges{r}.Minus(s.known)
}

// reach makes room for a range.
func (s *stretch) reach(r span.Range) {
	if len(s.data) == 0 {
		s.from = r.From
	}
	from, to := min(s.from, r.From), max(s.from+uint64(len(s.data)), r.To)
	if to-from > uint64(len(s.data)) {
		data := make([]byte, to-from)
		copy(data[s.from-from:], s.data)
		s.from, s.data = from, data
	}
}

// learn takes what is news in a reply, which was to lie in r. It may keep b.
func (s *stretch) learn(b wire.Bytes, r span.Range) {
	if len(b.Known) == 0 || r.From >= r.To || uint64(len(b.Data)) > r.Size() || !b.Within(r.From) {
		return
	}
	if len(s.known) == 0 {
		s.from, s.data, s.known = r.From, b.Data, b.Known
		return
	}
	s.reach(span.Range{From: r.From, To: r.From + uint64(len(b.Data))})
	for _, news := range b.Known.Minus(s.known) {
		copy(s.at(news), b.Data[news.From-r.From:])
	}
	s.known = s.known.Union(b.Known)
}

// stream puts a range of a member's stream together from what is known.
func (y *system) stream(hub int, r span.Range) wire.Bytes {
	layout, out := y.plan.Layout(hub), wire.Bytes{Data: make([]byte, r.Size()), Known: span.Of(r.From, r.To)}
	for _, p := range y.partsOf(hub, r) {
		s := y.symbol(p.Symbol)
		for _, known := range s.known {
			for piece := range layout.SymbolPieces(p.Index, max(known.From, p.From), min(known.To, p.To)) {
				copy(out.Data[piece.Offset-r.From:], s.data[piece.Position-s.from:][:piece.Size])
			}
		}
		var holes span.Ranges
		for _, hole := range s.lacks(p.Range) {
			for piece := range layout.SymbolPieces(p.Index, hole.From, hole.To) {
				holes = append(holes, span.Range{From: piece.Offset, To: piece.Offset + piece.Size})
			}
		}
		out.Known = out.Known.Minus(holes)
	}
	return out
}

func (y *system) avoids(hub int, holder bool) bool {
	return len(y.avoid) > 0 && slices.Contains(y.avoid, role{y.plan.Members[hub], holder})
}

// use reports whether a member may be asked, and notes that it has had a part.
func (y *system) use(hub int, holder bool) bool {
	if y.columns[hub] == nil || y.avoids(hub, holder) {
		return false
	}
	if who := (role{y.plan.Members[hub], holder}); !slices.Contains(y.used, who) {
		y.used = append(y.used, who)
	}
	return true
}

// askSources reads from their own hubs those parts that are not known.
func (y *system) askSources(ctx context.Context, parts []part) {
	var symbols []erasure.Symbol
	var needed []span.Ranges
	for i, n := 0, len(parts); i < len(parts); i++ {
		p := parts[i]
		if y.columns[p.Hub] == nil || y.knows(p) || !y.use(p.Hub, false) {
			continue
		}
		if y.along != nil && i < n {
			parts = append(parts, y.along(p.Hub)...)
		}
		if at := slices.Index(symbols, p.Symbol); at >= 0 {
			needed[at] = needed[at].Union(span.Ranges{p.Range})
		} else {
			symbols, needed = append(symbols, p.Symbol), append(needed, span.Ranges{p.Range})
		}
	}
	var reads []part
	for i, symbol := range symbols {
		s := y.symbol(symbol)
		for _, r := range needed[i].Minus(s.known).Minus(s.asked) {
			reads = append(reads, part{symbol, r})
		}
		s.asked = s.asked.Union(needed[i])
	}
	if len(reads) == 0 {
		return
	}
	replies := make([]wire.Bytes, len(reads))
	y.Each(len(reads), parallelReads, func(i int) {
		if p := reads[i]; !y.call(ctx, y.plan.Members[p.Hub], &wire.ReadSymbol{Plan: y.plan.Name, Symbol: p.Index, Range: p.Range}, &replies[i]) {
			replies[i] = wire.Bytes{}
		}
	})
	for i, p := range reads {
		y.symbol(p.Symbol).learn(replies[i], p.Range)
	}
}

// A parityPart is some positions of a parity symbol.
type parityPart struct {
	erasure.ParitySymbol
	span.Range
}

type equation struct {
	of    erasure.ParitySymbol
	terms []erasure.Term
	wire.Equation
}

// askHolders returns the equations for the parts, and learns the unfolded bytes that come with them.
func (y *system) askHolders(ctx context.Context, parts []parityPart) (equations []*equation) {
	var reads []parityPart
	for _, p := range parts {
		if !y.use(p.Holder, true) {
			continue
		}
		needed := span.Ranges{p.Range}
		for _, eq := range y.equations {
			if eq.of == p.ParitySymbol && eq.Range.From < p.To && p.From < eq.Range.To {
				equations, needed = append(equations, eq), needed.Minus(span.Ranges{eq.Range})
			}
		}
		for _, r := range needed {
			reads = append(reads, parityPart{p.ParitySymbol, r})
		}
	}
	if len(reads) == 0 {
		return equations
	}
	replies := make([][]*equation, len(reads))
	y.Each(len(reads), parallelReads, func(i int) {
		// A range that does not fit a reply comes as several.
		for p := reads[i]; p.From < p.To && len(replies[i]) < roster.MaxLinks; {
			eq := y.readParity(ctx, p)
			if eq == nil {
				return
			}
			replies[i], p.From = append(replies[i], eq), eq.Range.To
		}
	})
	for _, some := range replies {
		for _, eq := range some {
			for i, t := range eq.Terms {
				y.symbol(symbolOf(eq.terms[i])).learn(t.Copy, span.Range{From: max(eq.Range.From, t.Folded), To: eq.Range.To})
			}
		}
		equations, y.equations = append(equations, some...), append(y.equations, some...)
	}
	return equations
}

func (v *solver) readParity(ctx context.Context, p parityPart) *equation {
	holder, eq := v.plan.Members[p.Holder], &equation{of: p.ParitySymbol, terms: v.terms(p.ParitySymbol)}
	if !v.call(ctx, holder, &wire.ReadParity{Plan: v.plan.Name, Parity: p.Index, Range: p.Range}, &eq.Equation) || len(eq.Terms) == 0 {
		return nil // out of reach, or it does not know the plan
	}
	if eq.Range.From != p.From || eq.Range.Size() == 0 || eq.Range.To > p.To || len(eq.Terms) != len(eq.terms) ||
		uint64(len(eq.Parity.Data)) > eq.Range.Size() || !eq.Parity.Within(p.From) {
		v.notice("%s sent parity that does not fit the plan", v.Label(holder))
		return nil
	}
	if eq.Parity.Known.Size() < uint64(len(eq.Parity.Data)) {
		v.notice("%s has damaged parity", v.Label(holder))
	}
	return eq
}
