package wire

import (
	"math"
	"time"

	"meshnode/erasure"
	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

// AskColumn asks a hub what it has.
type AskColumn struct {
	// After pages through the tallies, in order of plan and source.
	After *Held
}

// Code describes the request to a coder.
func (m *AskColumn) Code(c *codec.Coder) {
	paging := m.After != nil
	c.Bool(&paging)
	if paging {
		if c.Decoding() {
			m.After = new(Held)
		}
		m.After.Code(c)
	}
}

// Column answers AskColumn.
type Column struct {
	Name    string
	Roster  uint64     // its sum
	Links   []ident.ID // all that are up, steady or not
	Have    span.Set   // its own and adopted segments
	Streams []Stream
	Spares  []Spares
	Held    []Held
	More    bool // tallies
	// Uninformed says that its store was set aside, and no hub has told it since what it had.
	Uninformed bool
	// Expired are the readings that it has let go. It is nil for a hub of level 1,
	// and travels as the spare copies of a hub that does not exist, which those pass over.
	Expired span.Set
}

var nobody = ident.ID([]byte("meshnode: readings that expired."))

// A Stream is a source's own account of a stream.
type Stream struct {
	Plan         roster.Name
	Length, Mark uint64
	Final        bool // nothing beyond the mark is protected by this stream alone
	Wanting      bool // holders have bytes that the source has not
}

// Spares are the copies held for one source.
type Spares struct {
	Source ident.ID
	Set    span.Set
}

// Code describes the reply to a coder.
func (m *Column) Code(c *codec.Coder) {
	c.String(&m.Name, ident.MaxName)
	c.Require(ident.ValidName(m.Name), "bad name")
	c.Word(&m.Roster)
	codec.List(c, &m.Links, roster.MaxLinks, (*ident.ID).Code)
	m.Have.Code(c)
	codec.List(c, &m.Streams, maxStreams, func(s *Stream, c *codec.Coder) {
		s.Plan.Code(c)
		c.Offset(&s.Length)
		c.Offset(&s.Mark)
		c.Bool(&s.Final)
		c.Bool(&s.Wanting)
	})
	spares := m.Spares
	if m.Expired != nil {
		spares = append([]Spares{{nobody, m.Expired}}, spares...)
	}
	codec.List(c, &spares, roster.MaxRecords, func(s *Spares, c *codec.Coder) {
		s.Source.Code(c)
		s.Set.Code(c)
	})
	if c.Decoding() {
		m.Spares = spares
		if len(spares) > 0 && spares[0].Source == nobody {
			m.Expired, m.Spares = spares[0].Set, spares[1:]
		}
	}
	codec.List(c, &m.Held, maxStreams, (*Held).Code)
	c.Bool(&m.More)
	c.Bool(&m.Uninformed)
}

// A Period is a range of Unix seconds, both ends included.
type Period struct{ From, To int64 }

// Always is the period that leaves nothing out.
var Always = Period{math.MinInt64, math.MaxInt64}

// Touches reports whether the period shares a second with that from first to last.
func (p Period) Touches(first, last time.Time) bool {
	return last.Unix() >= p.From && first.Unix() <= p.To
}

// Fetch asks for whole segments.
type Fetch struct {
	// SparesOf picks the copies held for that source; zero picks the hub's own.
	SparesOf ident.ID
	Set      span.Set
	Period   Period
}

// Code describes the request to a coder.
func (m *Fetch) Code(c *codec.Coder) {
	m.SparesOf.Code(c)
	m.Set.Code(c)
	for _, t := range []*int64{&m.Period.From, &m.Period.To} {
		word := uint64(*t)
		c.Word(&word)
		if c.Decoding() {
			*t = int64(word)
		}
	}
}

// Fetched answers Fetch. What is in Passed, and neither sent nor outside the
// period, the hub lacks.
type Fetched struct {
	Segments        [][]byte
	Passed, Outside span.Set
}

// Code describes the reply to a coder.
func (m *Fetched) Code(c *codec.Coder) {
	codeBlobs(c, &m.Segments)
	m.Passed.Code(c)
	m.Outside.Code(c)
}

// ReadSymbol asks a source for a range of a data symbol. The reply is Bytes.
type ReadSymbol struct {
	Plan   roster.Name
	Symbol int
	Range  span.Range
	Sketch bool // send only the Sketch of the bytes
}

// Code describes the request to a coder.
func (m *ReadSymbol) Code(c *codec.Coder) {
	m.Plan.Code(c)
	c.Int(&m.Symbol, 255)
	m.Range.Code(c)
	c.Require(m.Range.Size() <= MaxData, "range too long")
	c.Bool(&m.Sketch)
}

// Bytes are the start of a range that was asked for. Only the Known positions
// are true; the rest are zeros or left off.
type Bytes struct {
	Data  []byte
	Known span.Ranges
}

// Code describes the bytes to a coder.
func (m *Bytes) Code(c *codec.Coder) {
	c.Bytes(&m.Data, MaxData)
	m.Known.Code(c)
}

// Within reports whether the known positions lie in the data, which starts at from.
func (m *Bytes) Within(from uint64) bool {
	return len(m.Known.Minus(span.Of(from, from+uint64(len(m.Data))))) == 0
}

// SketchSize is the length of a Sketch.
const SketchSize = 251

// Sketch is a short linear digest: that of a parity symbol is the same sum of
// its terms' sketches. So parity is checked without moving the data again.
func Sketch(data []byte) []byte {
	sketch := make([]byte, SketchSize)
	for block := 0; len(data) > 0; block++ {
		n := min(len(data), SketchSize)
		erasure.Fold(sketch, data[:n], byte(block%255+1))
		data = data[n:]
	}
	return sketch
}

// ReadParity asks a holder for a range of a parity symbol. The reply is an Equation.
type ReadParity struct {
	Plan   roster.Name
	Parity int
	Range  span.Range
}

// Code describes the request to a coder.
func (m *ReadParity) Code(c *codec.Coder) {
	m.Plan.Code(c)
	c.Int(&m.Parity, roster.MaxParity)
	m.Range.Code(c)
	c.Require(m.Range.Size() <= MaxData, "range too long")
}

// An Equation is one snapshot of a parity symbol, of how much of each term is
// in it, and of the terms' unfolded bytes.
type Equation struct {
	// Range is the start of the one asked for: as much as fits a reply.
	Range  span.Range
	Parity Bytes
	Terms  []Term // in the plan's order
}

// A Term is a data symbol as a holder has it.
type Term struct {
	Folded uint64 // its length in the parity
	// Copy starts at Folded, or at the start of the range if that is later.
	Copy Bytes
}

// Code describes the reply to a coder.
func (m *Equation) Code(c *codec.Coder) {
	m.Range.Code(c)
	m.Parity.Code(c)
	codec.List(c, &m.Terms, roster.MaxLinks, func(t *Term, c *codec.Coder) {
		c.Offset(&t.Folded)
		t.Copy.Code(c)
	})
}
