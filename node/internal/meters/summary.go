package meters

import (
	"crypto/ed25519"
	"errors"
	"slices"
	"strings"
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
)

const (
	// MaxSigned bounds a signed summary.
	MaxSigned = 768 << 10
	// RoomForValues is what a hub's own answer may spend on last readings.
	RoomForValues = 128 << 10

	signedAs = "meshnode meters\x00"
	maxText  = 256
)

// A Summary is what a hub says of itself and of the readings that it has.
type Summary struct {
	Author ident.ID
	// Run and Made, by the author's clock, tell the later of two summaries.
	Run      uint64
	Made     time.Time
	Version  string
	Refusing string
	// Counted and Uncounted are readings that are in the books, and that have yet to be.
	Counted, Uncounted uint64

	books []book
}

// Code describes the summary to a coder. Later versions may add fields at the end.
func (s *Summary) Code(c *codec.Coder) {
	s.Author.Code(c)
	c.Word(&s.Run)
	codeTime(c, &s.Made)
	c.String(&s.Version, maxText)
	c.String(&s.Refusing, maxText)
	c.Offset(&s.Counted)
	c.Offset(&s.Uncounted)
	codec.List(c, &s.books, maxBooks, (*book).code)
	c.SkipRest()
}

// Sign returns the summary of some books, as hubs pass it on.
func (s Summary) Sign(key ident.Key, bs *Books) []byte {
	s.Author, s.Counted, s.books = key.ID(), bs.counted.Size(), bs.books
	for _, text := range []*string{&s.Version, &s.Refusing} {
		*text = strings.ToValidUTF8((*text)[:min(len(*text), maxText)], "")
	}
	raw := codec.Append(nil, &s)
	return append(raw, key.Sign(slices.Concat([]byte(signedAs), raw))...)
}

// Open reads a signed summary, and checks that its author signed it.
func Open(raw []byte, scheme ident.Scheme) (*Summary, error) {
	end := len(raw) - ed25519.SignatureSize
	if end < len(ident.ID{}) || len(raw) > MaxSigned {
		return nil, errors.New("a summary of meters is too short or too long")
	}
	if !scheme.Verify(ident.ID(raw), slices.Concat([]byte(signedAs), raw[:end]), raw[end:]) {
		return nil, errors.New("a summary of meters has a wrong signature")
	}
	s := new(Summary)
	return s, codec.Decode(raw[:end], s)
}

// After reports whether the summary is a later one of its author's than t.
func (s *Summary) After(t *Summary) bool {
	return s.Run > t.Run || s.Run == t.Run && s.Made.After(t.Made)
}

// Origins lists the hubs whose readings it sums up.
func (s *Summary) Origins() (ids []ident.ID) {
	for i := range s.books {
		ids = append(ids, s.books[i].origin)
	}
	return ids
}

func (s *Summary) book(origin ident.ID) *book {
	if at := slices.IndexFunc(s.books, func(b book) bool { return b.origin == origin }); at >= 0 {
		return &s.books[at]
	}
	return new(book)
}

// Readings is how many of one hub's it sums up.
func (s *Summary) Readings(origin ident.ID) uint64 { return s.book(origin).readings() }

// Name is what one of its origins was called.
func (s *Summary) Name(origin ident.ID) string { return s.book(origin).name }
