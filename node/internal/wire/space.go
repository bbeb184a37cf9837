package wire

import (
	"crypto/ed25519"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

// AskUsage asks a hub what it stores under each plan. The reply is Usage.
type AskUsage struct{}

// Code describes no fields.
func (*AskUsage) Code(*codec.Coder) {}

// Usage answers AskUsage.
type Usage struct {
	// Busy says that the figures are about to change.
	Busy  bool
	Plans []Use
}

// A Use is a hub's bytes under one plan.
type Use struct {
	Plan   roster.Name
	Parity uint64 // and unfolded copies, held for others
	Length uint64 // of its own stream
	// Sole are protected in no earlier stream, and would have to be moved.
	Sole uint64
	// Dead have expired or were given back, and stay only for the parity's sake.
	Dead uint64
	// Pinned says that the hub could not protect its stream as well elsewhere.
	Pinned bool
}

// Code describes the reply to a coder.
func (m *Usage) Code(c *codec.Coder) {
	c.Bool(&m.Busy)
	codec.List(c, &m.Plans, maxStreams, func(u *Use, c *codec.Coder) {
		u.Plan.Code(c)
		for _, n := range []*uint64{&u.Parity, &u.Length, &u.Sole, &u.Dead} {
			c.Offset(n)
		}
		c.Bool(&u.Pinned)
	})
}

// GiveBack offers a hub the readings that the sender adopted and would like to
// be rid of. The reply is Taken.
type GiveBack struct {
	Adopter ident.ID
	Nonce   uint64
	Set     span.Set
}

// Code describes the request to a coder.
func (m *GiveBack) Code(c *codec.Coder) {
	m.Adopter.Code(c)
	c.Word(&m.Nonce)
	m.Set.Code(c)
}

// Taken is the part of an offer that the hub protects in full itself, or has let
// expire. The adopter deletes on its word, and it may cross several hops, so it is signed.
type Taken struct {
	GiveBack
	Signature [ed25519.SignatureSize]byte
}

// Code describes the reply to a coder.
func (m *Taken) Code(c *codec.Coder) {
	m.GiveBack.Code(c)
	c.Fixed(m.Signature[:])
}

func (m *Taken) signedPart() []byte { return codec.Append([]byte("meshnode taken\x00"), &m.GiveBack) }

// Sign fills in the signature.
func (m *Taken) Sign(key ident.Key) { copy(m.Signature[:], key.Sign(m.signedPart())) }

// Answers reports whether the hub signed this in reply to the offer.
func (m *Taken) Answers(offer *GiveBack, hub ident.ID, scheme ident.Scheme) bool {
	return m.Adopter == offer.Adopter && m.Nonce == offer.Nonce && scheme.Verify(hub, m.signedPart(), m.Signature[:])
}
