package roster

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"fmt"
	"log/slog"
	"slices"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/span"
	"meshnode/node/internal/stripe"
)

// Limits on what a record may hold.
const (
	MaxTolerate = 254
	MaxLinks    = 1024
	MaxGaps     = 512 // and as many again carry the terms
	MaxEnds     = 4096
	maxHubs     = 1 << 14
)

// A Name is the start of a record's hash. It names plans.
type Name [16]byte

func (n Name) String() string { return hex.EncodeToString(n[:]) }

// Code describes the name to a coder.
func (n *Name) Code(c *codec.Coder) { c.Fixed(n[:]) }

// CompareNames orders names.
func CompareNames(a, b Name) int { return bytes.Compare(a[:], b[:]) }

// An Announcement is what a hub says of itself. Only the latest counts.
type Announcement struct {
	Hub    ident.ID // the signer
	Number uint64
	// Epoch changes when the hub starts or drops something that it held for
	// others, so that they ask again what it has.
	Epoch    uint64
	Name     string
	Tolerate int
	Links    []ident.ID // steady ones, in order
	// Silent are former neighbours, which may still hold its spare copies.
	Silent []ident.ID
	// Owed are the neighbours that it has not caught up with since it found
	// that its disk had gone back in time.
	Owed  []ident.ID
	Rate  uint64 // bytes an hour; 0 is unknown
	Unit  int    // the first stripe unit it wants
	Full  bool
	Renew Name   // a plan under which it cannot go on
	Floor uint64 // its readings under earlier generations have expired
	Gaps  []Gap
	Terms
}

// A Gap says that a hub lacks some of its column under a plan.
type Gap struct {
	Plan Name
	Hub  ident.ID
}

// CompareGaps orders gaps.
func CompareGaps(a, b Gap) int {
	return cmp.Or(CompareNames(a.Plan, b.Plan), ident.Compare(a.Hub, b.Hub))
}

// Neighbours lists the present and former ones. The list must not be changed.
func (a *Announcement) Neighbours() []ident.ID {
	if len(a.Silent) == 0 {
		return slices.Clip(a.Links)
	}
	return slices.Concat(a.Links, a.Silent)
}

// Equal reports whether two announcements say the same.
func (a *Announcement) Equal(b *Announcement) bool {
	return a.Number == b.Number && a.Epoch == b.Epoch && a.Name == b.Name && a.Tolerate == b.Tolerate &&
		slices.Equal(a.Links, b.Links) && slices.Equal(a.Silent, b.Silent) && slices.Equal(a.Owed, b.Owed) &&
		a.Rate == b.Rate && a.Unit == b.Unit && a.Full == b.Full && a.Renew == b.Renew && a.Floor == b.Floor &&
		slices.Equal(a.Gaps, b.Gaps) && a.equal(&b.Terms)
}

// Code describes the announcement to a coder.
func (a *Announcement) Code(c *codec.Coder) {
	c.Offset(&a.Number)
	c.Word(&a.Epoch)
	c.String(&a.Name, ident.MaxName)
	c.Require(ident.ValidName(a.Name), "bad name")
	c.Int(&a.Tolerate, MaxTolerate)
	c.Require(a.Tolerate > 0, "tolerates no loss")
	for _, ids := range []*[]ident.ID{&a.Links, &a.Silent, &a.Owed} {
		codec.List(c, ids, MaxLinks, (*ident.ID).Code)
		c.Require(ascending(*ids), "hubs out of order")
	}
	c.Offset(&a.Rate)
	codeUnit(c, &a.Unit)
	c.Bool(&a.Full)
	a.Renew.Code(c)
	c.Offset(&a.Floor)
	var gaps []Gap
	if !c.Decoding() {
		gaps = append(a.gaps(), a.Gaps...)
	}
	codec.List(c, &gaps, 2*MaxGaps, func(g *Gap, c *codec.Coder) {
		g.Plan.Code(c)
		g.Hub.Code(c)
	})
	if c.Decoding() {
		var err error
		a.Gaps, err = a.takeFrom(gaps)
		c.Require(err == nil, "bad terms")
	}
}

func codeUnit(c *codec.Coder, unit *int) {
	c.Int(unit, stripe.MaxUnit)
	c.Require(*unit >= stripe.MinUnit && *unit&(*unit-1) == 0, "bad stripe unit")
}

func ascending(ids []ident.ID) bool {
	for i := 1; i < len(ids); i++ {
		if ident.Compare(ids[i-1], ids[i]) >= 0 {
			return false
		}
	}
	return true
}

// A Cover says that the segments in some of a hub's streams are protected in
// later streams of the signer: the hub itself, which put them again, or
// another, which adopted them.
type Cover struct {
	By  ident.ID // the signer
	Hub ident.ID
	// Number is that of the covered hub's last announcement. A later one shows
	// that an adopted hub came back.
	Number uint64
	// Whole says that the adopter found every protected reading of the hub.
	Whole  bool
	Ends   []End
	Spares span.Set // the spare copies that were adopted
}

// An End says how much of a stream is covered.
type End struct {
	Plan   Name
	Offset uint64
	Final  bool // the stream had nothing protected beyond it
}

// Handover is among the ends of a cover whose hub was there, and gave up all that it had.
var Handover = End{Final: true}

// Code describes the end to a coder.
func (e *End) Code(c *codec.Coder) {
	e.Plan.Code(c)
	c.Offset(&e.Offset)
	c.Bool(&e.Final)
}

// Code describes the cover to a coder.
func (v *Cover) Code(c *codec.Coder) {
	v.Hub.Code(c)
	c.Offset(&v.Number)
	c.Bool(&v.Whole)
	codec.List(c, &v.Ends, MaxEnds, (*End).Code)
	v.Spares.Code(c)
}

// MaxLoss bounds the text that says what was written off.
const MaxLoss = 2048

// A Retirement takes a hub out for good. Any member may sign one, since it deletes nothing.
type Retirement struct {
	Hub     ident.ID
	Holdout bool // the hub is of level 1
	// WriteOff accepts the loss of what cannot be rebuilt.
	WriteOff bool
	// Lost says what that was. The hub's adopter signs it, as of the hub's
	// announcement with that Number. One with the Number and no text says that all was recovered.
	Lost   string
	Number uint64
}

// Code describes the retirement to a coder.
func (r *Retirement) Code(c *codec.Coder) {
	r.Hub.Code(c)
	c.Bool(&r.Holdout)
	c.Bool(&r.WriteOff)
	c.String(&r.Lost, MaxLoss)
	c.Offset(&r.Number)
}

// LogValue sums the announcement up for a debug log.
func (a *Announcement) LogValue() slog.Value {
	return slog.StringValue(fmt.Sprintf("#%d epoch %.4x links %d silent %d owed %d full %t renew %.4s floor %d gaps %d cell %x since %d moved %v drain %v keeps %d vouches %d",
		a.Number, a.Epoch&0xffff, len(a.Links), len(a.Silent), len(a.Owed), a.Full, a.Renew, a.Floor, len(a.Gaps), a.Cell, a.Since, a.Moved, a.Drain, len(a.Keeps), len(a.Vouches)))
}
