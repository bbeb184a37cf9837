package roster

import (
	"cmp"
	"slices"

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
}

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
	share := stripe.Share{Layout: p.Layout(source)}
	for _, terms := range p.Matrix.Hubs[holder].Parity {
		for _, t := range terms {
			if t.Hub != source {
				continue
			}
			if share.Held == nil {
				share.Held = make([]bool, share.Layout.Symbols)
			}
			share.Held[t.Symbol] = true
		}
	}
	return share, share.Held != nil
}

// Shares returns what each of a member's holders gets.
func (p *Plan) Shares(source int) map[ident.ID]stripe.Share {
	shares := map[ident.ID]stripe.Share{}
	for holder, id := range p.Members {
		if share, ok := p.Share(source, holder); ok {
			shares[id] = share
		}
	}
	return shares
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
