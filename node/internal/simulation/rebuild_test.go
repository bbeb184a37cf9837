package simulation

import (
	"math"
	"math/bits"
	"slices"

	"meshnode/erasure"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

// This file works out what the disks can rebuild, without the collector or the erasure package's solver.
// It goes by which bytes are there; that they are the right ones shows when a collector reads them.

// A crowd is a set of sites, a bit for each.
type crowd uint64

func crowdOf(sites ...*site) (c crowd) {
	for _, s := range sites {
		c |= 1 << s.number
	}
	return c
}

func (c crowd) has(s *site) bool { return c>>s.number&1 == 1 }
func (c crowd) size() int        { return bits.OnesCount64(uint64(c)) }

func (w *world) sitesIn(c crowd) []*site {
	return slices.DeleteFunc(slices.Clone(w.sites), func(s *site) bool { return !c.has(s) })
}

// A code is a plan, laid out for solving.
type code struct {
	*roster.Plan
	sites     []*site        // by member
	equations [][][]equation // by member and data symbol
}

// An equation is a parity symbol.
type equation struct{ holder, index int }

func (w *world) codeOf(p *roster.Plan) *code {
	c := &code{Plan: p}
	for hub, id := range p.Members {
		c.sites = append(c.sites, w.sites[slices.IndexFunc(w.sites, func(s *site) bool { return s.id == id })])
		c.equations = append(c.equations, make([][]equation, p.Matrix.Hubs[hub].DataSymbols))
	}
	for holder, column := range p.Matrix.Hubs {
		for index, terms := range column.Parity {
			for _, t := range terms {
				c.equations[t.Hub][t.Symbol] = append(c.equations[t.Hub][t.Symbol], equation{holder, index})
			}
		}
	}
	return c
}

// A laying is where a segment has lain in some hub's stream.
type laying struct {
	*code
	hub int
	span.Range
}

// positions bounds where a range of a member's stream lies in its symbols.
func (c *code) positions(hub int, r span.Range) span.Range {
	layout := c.Layout(hub)
	return span.Range{From: layout.Length(r.From, layout.Symbols-1), To: layout.Length(r.To, 0)}
}

// rebuild reports whether a put can be had without the lost hubs, and which disks one way to it needs.
func (in *inspector) rebuild(p *put, lost crowd) (needs crowd, ok bool) {
	for _, s := range in.sites {
		if !s.gone && !lost.has(s) && in.column(s).hasWhole(p.label) {
			return crowdOf(s), true
		}
	}
	for _, at := range slices.Backward(in.layings[p.label]) {
		if s := at.sites[at.hub]; !s.gone && !lost.has(s) && in.column(s).hasLetGo(p.label) {
			continue
		}
		if y := in.system(at.code, lost); y.solves(at) {
			if keeper := in.keeperOf(at.code, y.needs, lost); keeper != 0 {
				return y.needs | keeper, true
			}
		}
	}
	return 0, false
}

// keeperOf returns a surviving disk that has a plan's record, if possible one of those preferred.
func (in *inspector) keeperOf(c *code, preferred, lost crowd) crowd {
	for _, among := range [...]crowd{preferred, ^lost} {
		for _, s := range in.sites {
			if !among.has(s) || s.gone {
				continue
			}
			if p := in.column(s).parts[c.Name]; p != nil && p.recorded {
				return crowdOf(s)
			}
		}
	}
	return 0
}

func (in *inspector) canRebuild(p *put, lost crowd) bool {
	_, ok := in.rebuild(p, lost)
	return ok
}

// breaks looks for up to so many further losses after which a put cannot be had. That covers every such
// set in the mesh, since one that spares the disks of some way to the put does no harm. It adds the
// disks that its answer rests on to relied.
func (in *inspector) breaks(p *put, lost, spared crowd, further int, relied *crowd) (fatal crowd, found bool) {
	needs, ok := in.rebuild(p, lost)
	if !ok {
		return lost, true
	}
	*relied |= needs
	for needs &^= spared; needs != 0 && further > 0; needs &= needs - 1 {
		next := needs & -needs
		if fatal, found = in.breaks(p, lost|next, spared, further-1, relied); found {
			return fatal, true
		}
		spared |= next
	}
	return 0, false
}

// A system is what the surviving disks have under one plan.
type system struct {
	*code
	parts []*usable // by member; nil if it is lost or has nothing
	needs crowd
	// What is found at one position holds until the next.
	position, next uint64
	unknown        []erasure.Symbol
	rows           []sum
	tried          []equation
}

// system reuses the memory of the last one that it returned.
func (in *inspector) system(c *code, lost crowd) *system {
	y := &in.scratch
	y.code, y.parts, y.needs = c, y.parts[:0], 0
	for hub, s := range c.sites {
		var u *usable
		if !s.gone && !lost.has(s) {
			if column := in.column(s); column.parts[c.Name] != nil {
				u = column.usable(column.parts[c.Name], c.Plan, hub)
			}
		}
		y.parts = append(y.parts, u)
	}
	return y
}

// solves reports whether all bytes of a laying can be had.
func (y *system) solves(at laying) bool {
	layout := y.Layout(at.hub)
	for symbol := range layout.Symbols {
		end := layout.Length(at.To, symbol)
		for y.position = layout.Length(at.From, symbol); y.position < end; y.position = y.next {
			y.next = math.MaxUint64
			if !y.finds(erasure.Symbol{Hub: at.hub, Index: symbol}) {
				return false
			}
		}
	}
	return true
}

// before reports whether the position is before a boundary, and notes that.
func (y *system) before(boundary uint64) bool {
	if y.position < boundary {
		y.next = min(y.next, boundary)
	}
	return y.position < boundary
}

// within reports whether a symbol's position lies in some ranges of its stream.
func (y *system) within(stream span.Ranges, s erasure.Symbol) bool {
	for _, r := range stream {
		if layout := y.Layout(s.Hub); y.before(layout.Length(r.To, s.Index)) {
			return !y.before(layout.Length(r.From, s.Index))
		}
	}
	return false
}

// reads returns a disk that has a symbol's byte as it is, or none.
func (y *system) reads(s erasure.Symbol) crowd {
	if source := y.parts[s.Hub]; source != nil && y.within(source.own, s) {
		return crowdOf(y.sites[s.Hub])
	}
	for _, eq := range y.equations[s.Hub][s.Index] {
		if holder := y.parts[eq.holder]; holder != nil && y.within(holder.copied[s.Hub], s) {
			return crowdOf(y.sites[eq.holder])
		}
	}
	return 0
}

// A sum is a row of the system: unknown bytes whose value some disks give.
type sum struct {
	factors []byte // by unknown; the first that is not 0 is 1, and is 0 in every other row
	lead    int
	needs   crowd
}

// finds takes in equations, outward from a symbol, until they give its byte.
func (y *system) finds(target erasure.Symbol) bool {
	if disk := y.reads(target); disk != 0 {
		y.needs |= disk
		return true
	}
	y.unknown, y.rows, y.tried = append(y.unknown[:0], target), y.rows[:0], y.tried[:0]
	for i := 0; i < len(y.unknown); i++ {
		for _, eq := range y.equations[y.unknown[i].Hub][y.unknown[i].Index] {
			if slices.Contains(y.tried, eq) || !y.isSound(eq) {
				continue
			}
			y.tried = append(y.tried, eq)
			y.eliminate(y.rowOf(eq))
			for _, r := range y.rows {
				if r.lead == 0 && !slices.ContainsFunc(r.factors[1:], func(f byte) bool { return f != 0 }) {
					y.needs |= r.needs
					return true
				}
			}
		}
	}
	return false
}

func (y *system) isSound(eq equation) bool {
	if holder := y.parts[eq.holder]; holder != nil {
		for _, r := range holder.parity[eq.index] {
			if y.before(r.To) {
				return !y.before(r.From)
			}
		}
	}
	return false
}

func (y *system) rowOf(eq equation) sum {
	r := sum{needs: crowdOf(y.sites[eq.holder])}
	if n := len(y.rows); n < cap(y.rows) {
		r.factors = y.rows[:n+1][n].factors[:0]
	}
	for _, t := range y.Matrix.Hubs[eq.holder].Parity[eq.index] {
		if !y.before(y.Layout(t.Hub).Length(y.parts[eq.holder].folded[t.Hub], t.Symbol)) {
			continue
		}
		s := erasure.Symbol{Hub: t.Hub, Index: t.Symbol}
		i := slices.Index(y.unknown, s)
		if i < 0 {
			if disk := y.reads(s); disk != 0 {
				r.needs |= disk
				continue
			}
			i, y.unknown = len(y.unknown), append(y.unknown, s)
		}
		r.widen(i + 1)
		r.factors[i] ^= t.Coefficient
	}
	return r
}

func (r *sum) widen(n int) {
	for len(r.factors) < n {
		r.factors = append(r.factors, 0)
	}
}

// cancel takes the other row's lead out of this one.
func (r *sum) cancel(other sum) {
	if other.lead >= len(r.factors) || r.factors[other.lead] == 0 {
		return
	}
	r.widen(len(other.factors))
	by := r.factors[other.lead]
	for i, f := range other.factors {
		r.factors[i] ^= times[by][f]
	}
	r.needs |= other.needs
}

// eliminate adds a row, as Gauss and Jordan would.
func (y *system) eliminate(r sum) {
	for _, other := range y.rows {
		r.cancel(other)
	}
	r.lead = slices.IndexFunc(r.factors, func(f byte) bool { return f != 0 })
	if r.lead < 0 {
		return
	}
	by := inverse[r.factors[r.lead]]
	for i, f := range r.factors {
		r.factors[i] = times[by][f]
	}
	for i := range y.rows {
		y.rows[i].cancel(r)
	}
	y.rows = append(y.rows, r)
}

// The field is GF(2^8), modulo x^8 + x^4 + x^3 + x^2 + 1.
var times, inverse = func() (times *[256][256]byte, inverse [256]byte) {
	times = new([256][256]byte)
	for a := range 256 {
		for b := 1; b < 256; b++ {
			half := times[a][b>>1]
			times[a][b] = half<<1 ^ half>>7*0x1d ^ byte(a*(b&1))
			if times[a][b] == 1 {
				inverse[a] = byte(b)
			}
		}
	}
	return times, inverse
}()
