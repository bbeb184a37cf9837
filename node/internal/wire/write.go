package wire

import (
	"crypto/ed25519"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

const maxStreams = 1 << 16

// A Tally is how much of a stream a holder has, in the stream's offsets.
type Tally struct {
	Received uint64
	// Hash is the stream's running hash at Received; 0 if it is not known.
	Hash   uint64
	Folded uint64
	Mark   uint64 // the highest that the source has announced
}

// Code describes the tally to a coder.
func (t *Tally) Code(c *codec.Coder) {
	c.Offset(&t.Received)
	c.Word(&t.Hash)
	c.Offset(&t.Folded)
	c.Offset(&t.Mark)
	c.Require(t.Folded <= t.Received && t.Folded <= t.Mark, "more folded than received or marked")
}

// SameHash reports whether two running hashes may be of the same bytes.
func SameHash(a, b uint64) bool { return a == b || a == 0 || b == 0 }

// A Held is a holder's tally of one stream.
type Held struct {
	Plan   roster.Name
	Source ident.ID
	Tally
}

// Code describes the tally to a coder.
func (h *Held) Code(c *codec.Coder) {
	h.Plan.Code(c)
	h.Source.Code(c)
	h.Tally.Code(c)
}

// AskHoldings asks a hub what it holds for a source.
type AskHoldings struct{ Source ident.ID }

// Code describes the request to a coder.
func (m *AskHoldings) Code(c *codec.Coder) { m.Source.Code(c) }

// Holdings answers AskHoldings.
type Holdings struct {
	Epoch  uint64
	Held   []Held
	Spares span.Set
	// Room is how many bytes of older readings the holder will take, if Limited. Only a source that can budget is told.
	Limited bool
	Room    uint64
}

// Code describes the reply to a coder.
func (m *Holdings) Code(c *codec.Coder) {
	c.Word(&m.Epoch)
	codec.List(c, &m.Held, maxStreams, (*Held).Code)
	m.Spares.Code(c)
	if c.Decoding() {
		m.Limited = c.More()
	}
	if m.Limited {
		c.Offset(&m.Room)
	}
}

// Push gives a holder its share of a range of the sender's stream, and the
// mark. The reply is a Tally, which shows whether the bytes were taken: they
// are if the range starts at the holder's offset and hash.
type Push struct {
	Plan             roster.Name
	Range            span.Range
	FromHash, ToHash uint64
	Mark             uint64
	Data             []byte
}

// Code describes the request to a coder.
func (m *Push) Code(c *codec.Coder) {
	m.Plan.Code(c)
	m.Range.Code(c)
	c.Word(&m.FromHash)
	c.Word(&m.ToHash)
	c.Offset(&m.Mark)
	c.Bytes(&m.Data, MaxWrite)
}

// Spare gives a neighbour whole segments to keep until they are in parity.
type Spare struct{ Segments [][]byte }

// Code describes the request to a coder.
func (m *Spare) Code(c *codec.Coder) { codeBlobs(c, &m.Segments) }

// Clearance tells a holder what it can fold or drop. It may travel several
// hops, so it is signed, for one holder in one epoch. The reply is Holdings.
type Clearance struct {
	Source, Holder ident.ID
	Epoch          uint64
	Spares         span.Set
	// Ends are the marks of streams; after a final one, unfolded bytes are dropped.
	Ends []roster.End
	// CaughtUp says that the holder again has all that the source relies on.
	CaughtUp  bool
	Signature [ed25519.SignatureSize]byte
}

// Code describes the request to a coder.
func (m *Clearance) Code(c *codec.Coder) {
	m.Source.Code(c)
	m.Holder.Code(c)
	c.Word(&m.Epoch)
	m.Spares.Code(c)
	codec.List(c, &m.Ends, roster.MaxEnds, (*roster.End).Code)
	c.Bool(&m.CaughtUp)
	c.Fixed(m.Signature[:])
}

func (m *Clearance) signedPart() []byte {
	b := codec.Append([]byte("meshnode release\x00"), m)
	return b[:len(b)-len(m.Signature)]
}

// Sign fills in the signature.
func (m *Clearance) Sign(key ident.Key) {
	copy(m.Signature[:], key.Sign(m.signedPart()))
}

// Genuine reports whether the source signed it.
func (m *Clearance) Genuine(scheme ident.Scheme) bool {
	return scheme.Verify(m.Source, m.signedPart(), m.Signature[:])
}

// Repair asks a hub to treat what is lost now as lost for good. It is repeated
// until the reply, a Progress, says that the hub has nothing left to do.
type Repair struct {
	// Round is random, and the same in each repeat. With 0 the hub only says how far it is.
	Round uint64
}

// Code describes the request to a coder.
func (m *Repair) Code(c *codec.Coder) { c.Word(&m.Round) }

// Progress answers Repair.
type Progress struct {
	Busy    bool
	Roster  uint64 // its sum
	Problem string // why it cannot finish
}

// Code describes the reply to a coder.
func (m *Progress) Code(c *codec.Coder) {
	c.Bool(&m.Busy)
	c.Word(&m.Roster)
	c.String(&m.Problem, 4096)
}
