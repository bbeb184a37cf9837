package roster

import (
	"cmp"
	"slices"
	"sync"

	"meshnode/erasure"
	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/stripe"
)

const (
	maxSymbols = 255
	// MaxParity bounds the parity symbols of one hub.
	MaxParity = 1 << 16
)

// A Plan is a code, stripe units and a nonce, named by its hash.
type Plan struct {
	Name Name
	// Generation is above that of every plan that the proposer knew.
	Generation uint64
	Nonce      uint64
	Tolerate   int        // as asked for; a small mesh's code tolerates less
	Basis      Name       // a hash of the graph and rates that it was made for
	Members    []ident.ID // in order; the code's hubs
	Units      []int
	Matrix     erasure.Code

	once      sync.Once
	tolerates []int
	writers   []ident.ID
	holders   [][]Holder // by source
	mixes     bool       // two symbols of one hub in a parity symbol
}

func (p *Plan) derive() {
	p.tolerates, p.holders = make([]int, len(p.Members)), make([][]Holder, len(p.Members))
	for holder, column := range p.Matrix.Hubs {
		for _, terms := range column.Parity {
			for i, t := range terms {
				list := p.holders[t.Hub]
				if len(list) == 0 || list[len(list)-1].index != holder {
					layout := p.Layout(t.Hub)
					list = append(list, Holder{p.Members[holder], stripe.Share{Layout: layout, Held: make([]bool, layout.Symbols)}, holder})
				}
				p.holders[t.Hub], list[len(list)-1].Held[t.Symbol] = list, true
				p.mixes = p.mixes || slices.ContainsFunc(terms[:i], func(u erasure.Term) bool { return u.Hub == t.Hub })
			}
		}
	}
	for hub, list := range p.holders {
		if len(list) == 0 {
			continue
		}
		p.tolerates[hub], p.writers = len(list), append(p.writers, p.Members[hub])
		for symbol := range list[0].Held {
			n := 0
			for _, h := range list {
				if h.Held[symbol] {
					n++
				}
			}
			p.tolerates[hub] = min(p.tolerates[hub], n)
		}
	}
}

// Writers lists, in order, the members that have a stream. The others are
// guests: neighbours of the cell, which only hold parity.
func (p *Plan) Writers() []ident.ID {
	p.once.Do(p.derive)
	return p.writers
}

// Writer returns a writer's number in the code.
func (p *Plan) Writer(id ident.ID) (int, bool) {
	p.once.Do(p.derive)
	hub, member := p.Index(id)
	return hub, member && p.holders[hub] != nil
}

// Employs reports whether a hub writes under the plan, or has parity symbols in it.
func (p *Plan) Employs(id ident.ID) bool {
	hub, member := p.Index(id)
	return member && (len(p.Holders(hub)) > 0 || len(p.Matrix.Hubs[hub].Parity) > 0)
}

// Tolerates is the number of losses that the code claims for a member's stream.
func (p *Plan) Tolerates(hub int) int {
	p.once.Do(p.derive)
	return p.tolerates[hub]
}

// Cell is the label that the plan gives its writers. With no guests they are the whole mesh.
func (p *Plan) Cell() uint64 {
	if len(p.Writers()) == len(p.Members) {
		return 0
	}
	return p.Nonce >> 32
}

// Outgrows reports whether a hub of level 1 could not follow the plan.
func (p *Plan) Outgrows() bool { return len(p.Writers()) < len(p.Members) || p.mixes }

// ComparePlans orders plans; a hub follows the last one that it accepts.
func ComparePlans(a, b *Plan) int {
	return cmp.Or(cmp.Compare(a.Generation, b.Generation), CompareNames(a.Name, b.Name))
}

// Index returns a member's number in the code.
func (p *Plan) Index(id ident.ID) (int, bool) {
	return slices.BinarySearchFunc(p.Members, id, ident.Compare)
}

// Layout says how a member's stream is dealt.
func (p *Plan) Layout(hub int) stripe.Layout {
	return stripe.Layout{Symbols: p.Matrix.Hubs[hub].DataSymbols, Unit: p.Units[hub]}
}

// Share returns what holder gets of source's stream, if anything.
func (p *Plan) Share(source, holder int) (stripe.Share, bool) {
	for _, h := range p.Holders(source) {
		if h.index == holder {
			return h.Share, true
		}
	}
	return stripe.Share{}, false
}

// A Holder is a member, and what it gets of some stream.
type Holder struct {
	ID ident.ID
	stripe.Share
	index int
}

// Holders lists the holders of a member's stream, in order. The list must not be changed.
func (p *Plan) Holders(source int) []Holder {
	p.once.Do(p.derive)
	return p.holders[source]
}

// Code describes the plan to a coder.
func (p *Plan) Code(c *codec.Coder) {
	c.Offset(&p.Generation)
	c.Word(&p.Nonce)
	c.Int(&p.Tolerate, MaxTolerate)
	p.Basis.Code(c)
	codec.List(c, &p.Members, maxHubs, (*ident.ID).Code)
	c.Require(ascending(p.Members), "members out of order")
	codec.List(c, &p.Units, maxHubs, func(unit *int, c *codec.Coder) { codeUnit(c, unit) })
	c.Int(&p.Matrix.Tolerate, MaxTolerate)
	codec.List(c, &p.Matrix.Hubs, maxHubs, codeColumn)
	c.Require(len(p.Units) == len(p.Members) && len(p.Matrix.Hubs) == len(p.Members), "members and columns differ")
}

func codeColumn(column *erasure.Column, c *codec.Coder) {
	c.Int(&column.DataSymbols, maxSymbols)
	c.Require(column.DataSymbols > 0, "a hub has no data symbol")
	codec.List(c, &column.Parity, MaxParity, func(terms *[]erasure.Term, c *codec.Coder) {
		codec.List(c, terms, MaxLinks, func(t *erasure.Term, c *codec.Coder) {
			c.Int(&t.Hub, maxHubs)
			c.Int(&t.Symbol, maxSymbols)
			c.Byte(&t.Coefficient)
		})
	})
}
