package wire

import (
	"crypto/ed25519"
	"crypto/sha256"
	"math"
	"slices"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

const (
	// MinDescribed is the shortest stream that gets chapters. Less is as cheap to read.
	MinDescribed = 16 << 10
	// ChapterShare is how many chapters' worth a stream is cut into. Neighbours
	// are joined while they fit one share, so there are at most twice as many.
	ChapterShare = 64
	// MaxMeters bounds the meters that one question may name.
	MaxMeters = 256
	// farthest is more seconds from 1970 than any reading's time.
	farthest = 1 << 40
)

// A MeterFilter is a Bloom filter of meters' names.
type MeterFilter uint64

// AnyMeter stands for readings that are sealed, or could not be read.
const AnyMeter MeterFilter = math.MaxUint64

// MeterOf returns the filter of one name.
func MeterOf(name string) MeterFilter {
	sum := sha256.Sum256([]byte(name))
	return 1<<(sum[0]%64) | 1<<(sum[1]%64) | 1<<(sum[2]%64)
}

// MayHave reports whether any of the meters may be in the filter. With none, all are wanted.
func (m MeterFilter) MayHave(wanted []MeterFilter) bool {
	return len(wanted) == 0 || slices.ContainsFunc(wanted, func(w MeterFilter) bool { return m&w == w })
}

func (m *MeterFilter) code(c *codec.Coder) { c.Word((*uint64)(m)) }

// A Chapter is some whole frames of a stream, and bounds on their readings.
type Chapter struct {
	Size   uint64
	Period Period
	Meters MeterFilter
}

// Unread returns the chapter of bytes in which there may be anything.
func Unread(size uint64) Chapter { return Chapter{size, Period{-farthest, farthest}, AnyMeter} }

// Contents are a stream's chapters, from its start on.
type Contents struct {
	Plan      roster.Name
	Source    ident.ID
	Chapters  []Chapter
	Signature [ed25519.SignatureSize]byte // left off if there are no chapters
}

// Code describes the contents to a coder.
func (m *Contents) Code(c *codec.Coder) {
	m.Plan.Code(c)
	m.Source.Code(c)
	var last MeterFilter
	codec.List(c, &m.Chapters, 2*ChapterShare+2, func(k *Chapter, c *codec.Coder) {
		from, length, same := uint64(k.Period.From+farthest), uint64(k.Period.To-k.Period.From), k.Meters == last
		c.Offset(&k.Size)
		c.Offset(&from)
		c.Offset(&length)
		c.Require(k.Size <= codec.MaxOffset>>8 && from <= 2*farthest && length <= 2*farthest, "chapter too large")
		c.Bool(&same)
		if !same {
			k.Meters.code(c)
			last = k.Meters
		}
		if c.Decoding() {
			k.Period, k.Meters = Period{int64(from) - farthest, int64(from+length) - farthest}, last
		}
	})
	if len(m.Chapters) > 0 {
		c.Fixed(m.Signature[:])
	}
}

// End is the offset up to which the stream is described.
func (m *Contents) End() (end uint64) {
	for _, k := range m.Chapters {
		end += k.Size
	}
	return end
}

// Extend adds chapters, and joins those that have become small beside the stream.
func (m *Contents) Extend(more []Chapter) {
	all := Contents{Chapters: slices.Concat(m.Chapters, more)}
	share, joined := all.End()/ChapterShare, all.Chapters[:0]
	for _, k := range all.Chapters {
		if n := len(joined) - 1; n >= 0 && joined[n].Size+k.Size <= share {
			was := joined[n]
			joined[n] = Chapter{was.Size + k.Size, Period{min(was.Period.From, k.Period.From), max(was.Period.To, k.Period.To)}, was.Meters | k.Meters}
		} else {
			joined = append(joined, k)
		}
	}
	m.Chapters = slices.Clone(joined)
}

// Without returns the ranges of the stream that have no reading of those meters in the period.
func (m *Contents) Without(period Period, meters []MeterFilter) (ranges span.Ranges) {
	var at uint64
	for _, k := range m.Chapters {
		if k.Period.To < period.From || k.Period.From > period.To || !k.Meters.MayHave(meters) {
			ranges = ranges.Union(span.Of(at, at+k.Size))
		}
		at += k.Size
	}
	return ranges
}

func (m *Contents) signedPart() []byte {
	b := codec.Append([]byte("meshnode chapters\x00"), m)
	return b[:len(b)-len(m.Signature)]
}

// Sign fills in the signature of contents that have chapters.
func (m *Contents) Sign(key ident.Key) { copy(m.Signature[:], key.Sign(m.signedPart())) }

// Genuine reports whether there are chapters, and the source signed them.
func (m *Contents) Genuine(scheme ident.Scheme) bool {
	return len(m.Chapters) > 0 && scheme.Verify(m.Source, m.signedPart(), m.Signature[:])
}

// AskChapters asks a hub what its chapters say. The reply is Chapters.
type AskChapters struct {
	// Plan and Source name a stream that it holds, unless they are zero.
	Plan   roster.Name
	Source ident.ID
	// Meters, unless empty, ask about its own streams.
	Meters []MeterFilter
}

// Code describes the request to a coder.
func (m *AskChapters) Code(c *codec.Coder) {
	m.Plan.Code(c)
	m.Source.Code(c)
	codec.List(c, &m.Meters, MaxMeters, (*MeterFilter).code)
}

// Chapters answers AskChapters.
type Chapters struct {
	Contents Contents
	// Without are segments of its own streams that have none of the meters.
	Without span.Set
}

// Code describes the reply to a coder.
func (m *Chapters) Code(c *codec.Coder) {
	m.Contents.Code(c)
	m.Without.Code(c)
}

// KeepChapters gives a holder the contents of the sender's stream, in place of
// any earlier ones. With no chapters it only asks. The reply is Described.
type KeepChapters struct{ Contents }

// Described is the End of the contents that a holder has.
type Described struct{ End uint64 }

// Code describes the reply to a coder.
func (m *Described) Code(c *codec.Coder) { c.Offset(&m.End) }
