package wire

import (
	"encoding/binary"
	"errors"
	"hash/crc32"

	"meshnode/internal/codec"
	"meshnode/node/internal/roster"
)

// A Cursor is a point in the changes of one run's roster.
type Cursor struct{ Run, Changes uint64 }

func (m *Cursor) code(c *codec.Coder) {
	c.Word(&m.Run)
	c.Offset(&m.Changes)
}

// List asks which records a hub has. The reply is News.
type List struct {
	// Serial orders those of a neighbour: its run, and how many it has sent in that.
	Serial Cursor
	// After leaves out what the asker has been told already.
	After Cursor
	// Sum is the asker's roster's. If the hub's is the same, it lists nothing.
	Sum uint64
	// Everything is for a collector. A neighbour is told only of the plans that concern it.
	Everything bool
	// Interest replaces what a neighbour last said of that.
	Interest Interest
	// Regained are hubs that it has stopped ignoring, whose records are listed however old they are.
	Regained roster.Subjects
}

// An Interest is what a hub need not be told of. The zero value leaves nothing out.
type Interest struct {
	Ignored roster.Subjects
	// Staying says that it will not go over to the other hub's cell, so it needs only the plans that it has a part in.
	Staying bool
}

// Ignores reports whether a record speaks only of ignored hubs.
func (in Interest) Ignores(e roster.Entry) bool {
	return in.Ignored.Has(e.About[0]) && in.Ignored.Has(e.About[1])
}

// Code describes the request to a coder.
func (m *List) Code(c *codec.Coder) {
	m.Serial.code(c)
	m.After.code(c)
	c.Word(&m.Sum)
	c.Bool(&m.Everything)
	m.Interest.Ignored.Code(c)
	c.Bool(&m.Interest.Staying)
	m.Regained.Code(c)
}

// News lists the records that a roster has gained. A hub sends it to its
// neighbours unasked too, and they fetch those that concern them.
type News struct {
	From    uint64 // changes
	To      Cursor
	Cell    int // how many hubs the sender's cell has
	Entries []roster.Entry
}

// Code describes the news to a coder.
func (m *News) Code(c *codec.Coder) {
	c.Offset(&m.From)
	m.To.code(c)
	c.Int(&m.Cell, roster.MaxRecords)
	codec.List(c, &m.Entries, roster.MaxRecords, func(e *roster.Entry, c *codec.Coder) {
		e.Code(c)
		e.About[0].Code(c)
		e.About[1].Code(c)
	})
}

// Pull asks a neighbour for records. The reply is Packed.
type Pull struct {
	Want []roster.Name
	// The asker has these, so the reply need not spell them out.
	Hubs  []roster.Initials
	Plans []roster.Name
}

// NewPull asks for records on behalf of a hub that has those things.
func NewPull(want []roster.Name, f roster.Familiar) *Pull {
	m := &Pull{Want: want}
	for _, id := range f.Hubs {
		m.Hubs = append(m.Hubs, roster.Initials(id[:]))
	}
	for _, p := range f.Plans {
		m.Plans = append(m.Plans, p.Name)
	}
	return m
}

// Code describes the request to a coder.
func (m *Pull) Code(c *codec.Coder) {
	codec.List(c, &m.Want, roster.MaxRecords, (*roster.Name).Code)
	codec.List(c, &m.Hubs, roster.MaxRecords, (*roster.Initials).Code)
	codec.List(c, &m.Plans, roster.MaxBases, (*roster.Name).Code)
}

// Packed answers Pull as Records does Exchange.
type Packed struct {
	Records [][]byte
	Sum     [4]byte // of the records as they were signed
}

// Code describes the reply to a coder.
func (m *Packed) Code(c *codec.Coder) {
	codeBlobs(c, &m.Records)
	c.Fixed(m.Sum[:])
}

// Answer packs the first of the wanted records that fit one message.
func (m *Pull) Answer(r *roster.Roster) *Packed {
	records := SomeRecords(r, m.Want)
	return &Packed{Records: r.Pack(m.Want[:len(records)], m.Hubs, m.Plans), Sum: checksum(records)}
}

// Unpack takes what the request was made from. It fails if the hub that answered
// took some initials for another hub's.
func (m *Packed) Unpack(request *Pull, f roster.Familiar) ([][]byte, error) {
	records, err := f.Unpack(m.Records, MaxData)
	if err == nil && (len(records) == 0 || len(records) > len(request.Want) || checksum(records) != m.Sum) {
		return nil, errors.New("other records were sent than were asked for")
	}
	return records, err
}

func checksum(records [][]byte) (b [4]byte) {
	var sum uint32
	for _, raw := range records {
		sum = crc32.Update(sum, crc32.IEEETable, raw)
	}
	binary.BigEndian.PutUint32(b[:], sum)
	return b
}

// Exchange offers records and asks for others.
type Exchange struct {
	Offer [][]byte
	Want  []roster.Name
}

// Code describes the request to a coder.
func (m *Exchange) Code(c *codec.Coder) {
	codeBlobs(c, &m.Offer)
	codec.List(c, &m.Want, roster.MaxRecords, (*roster.Name).Code)
}

// Hello is wanted as if it were a record, to learn a hub's level before it has
// announced itself. One of level 1 has no such record; others send their level.
var Hello = roster.Name([]byte("meshnode level\x00\x00"))

// Records answers Exchange with the first of the wanted records, in order. One
// that the hub no longer has is empty.
type Records struct{ Records [][]byte }

// Code describes the reply to a coder.
func (m *Records) Code(c *codec.Coder) { codeBlobs(c, &m.Records) }

// Answers reports whether the records can be those that were asked for.
func (m *Records) Answers(request *Exchange) bool {
	return len(m.Records) <= len(request.Want) && (len(m.Records) > 0 || len(request.Want) == 0)
}

// SomeRecords returns the first of the records that fit one message.
func SomeRecords(r *roster.Roster, keys []roster.Name) (records [][]byte) {
	for size := 0; len(records) < len(keys) && size < MaxData/2; {
		raw := r.Raw(keys[len(records)])
		records, size = append(records, raw), size+len(raw)+4
	}
	return records
}

// Compare asks where a hub's roster differs from a digest. It is how hubs of
// level 1 do without List.
type Compare struct{ Digest []uint64 }

// Code describes the request to a coder.
func (m *Compare) Code(c *codec.Coder) {
	codec.List(c, &m.Digest, roster.MaxBuckets, func(v *uint64, c *codec.Coder) { c.Word(v) })
	c.Require(len(m.Digest) > 0, "empty digest")
}

// Differences answers Compare.
type Differences struct {
	Buckets []int
	Entries []roster.Entry
}

// Code describes the reply to a coder.
func (m *Differences) Code(c *codec.Coder) {
	codec.List(c, &m.Buckets, roster.MaxBuckets, func(v *int, c *codec.Coder) { c.Int(v, roster.MaxBuckets) })
	codec.List(c, &m.Entries, roster.MaxRecords, (*roster.Entry).Code)
}
