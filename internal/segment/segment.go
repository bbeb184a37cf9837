// Package segment is the unit that hubs store and protect: a batch of one
// hub's readings, compressed, checksummed, signed and perhaps sealed.
// docs/segments.md has the format, which users keep for years.
package segment

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"iter"
	"time"

	"filippo.io/age"

	"meshnode/internal/ident"
	"meshnode/internal/segment/columns"
	"meshnode/node/reading"
)

// MaxBytes is the size limit of a whole encoded segment.
const MaxBytes = 256 << 10

const (
	version    = 1
	flagSealed = 1

	fixedHeaderBytes = 2 + len(ident.ID{}) + 8
	maxHeaderBytes   = fixedHeaderBytes + 4*binary.MaxVarintLen64
	signatureBytes   = 64
	checksumBytes    = 4
	maxPayloadBytes  = MaxBytes - maxHeaderBytes - signatureBytes - checksumBytes

	// The Unix seconds that start 1900 and 2201, between which valid readings lie.
	earliest, latest = -2208988800, 7289654400

	// signedAs keeps a segment's signature from passing for any other of the hub's.
	signedAs = "meshnode segment\x00"
)

var (
	// ErrDamaged is in the error for bytes that are not a well-formed segment.
	ErrDamaged = errors.New("damaged segment")
	// ErrVersion is in the error for an undamaged segment of an unknown format.
	ErrVersion = errors.New("unknown segment version")
	// ErrSignature says that the hub named in the header did not sign the segment.
	ErrSignature = errors.New("the segment's signature is not its hub's")
	// ErrSealed says that none of the identities given opens the segment.
	ErrSealed = errors.New("the segment is sealed, and no identity given opens it")
)

// A Header is the part of a segment that is never encrypted.
type Header struct {
	Hub      ident.ID
	Run, Seq uint64
	Count    int
	// First and Last bound the readings' times, rounded outward to seconds.
	First, Last time.Time
	Sealed      bool
}

// A Segment is an encoded segment whose checksum holds.
type Segment struct {
	Header
	raw     []byte
	payload []byte // within raw
}

// Parse checks the checksum and reads the header. The segment keeps b.
func Parse(b []byte) (Segment, error) {
	end := len(b) - checksumBytes
	if end < 1 {
		return Segment{}, damaged("only %d bytes", len(b))
	}
	// The checksum comes first, or a flipped bit would pass for a newer version.
	if checksum(b[:end]) != binary.BigEndian.Uint32(b[end:]) {
		return Segment{}, damaged("wrong checksum")
	}
	if b[0] != version {
		return Segment{}, fmt.Errorf("%w %d: this meshnode reads version %d", ErrVersion, b[0], version)
	}
	end -= signatureBytes
	if end < fixedHeaderBytes || len(b) > MaxBytes {
		return Segment{}, damaged("impossible size of %d bytes", len(b))
	}
	if b[1]&^flagSealed != 0 {
		return Segment{}, damaged("unknown flags %#x", b[1])
	}
	var fields [4]uint64
	rest := b[fixedHeaderBytes:end]
	for i := range fields {
		v, n := binary.Uvarint(rest)
		if n <= 0 || n > 1 && rest[n-1] == 0 {
			return Segment{}, damaged("malformed number in the header")
		}
		fields[i], rest = v, rest[n:]
	}
	seq, count, first, span := fields[0], fields[1], fields[2], fields[3]
	if count < 1 || count > columns.MaxReadings {
		return Segment{}, damaged("%d readings, outside 1 to %d", count, columns.MaxReadings)
	}
	if first > latest-earliest || span > latest-earliest-first {
		return Segment{}, damaged("times outside 1900 to 2200")
	}
	return Segment{raw: b, payload: rest, Header: Header{
		Hub:    ident.ID(b[2:]),
		Run:    binary.BigEndian.Uint64(b[fixedHeaderBytes-8:]),
		Seq:    seq,
		Count:  int(count),
		First:  time.Unix(earliest+int64(first), 0).UTC(),
		Last:   time.Unix(earliest+int64(first+span), 0).UTC(),
		Sealed: b[1] == flagSealed,
	}}, nil
}

// Bytes returns the encoded segment, which the caller must not change.
func (s Segment) Bytes() []byte { return s.raw }

// Verify checks that Header.Hub signed the header and the payload.
func (s Segment) Verify() error { return Verify(s, ident.Ed25519{}) }

// Readings decodes the segment, in the order in which it was packed, with
// times in UTC. It does not check the signature.
func (s Segment) Readings(identities []age.Identity) ([]reading.Reading, error) {
	return new(Decoder).Readings(s, identities)
}

// A Decoder decodes one segment after another in the same memory. Its zero value is ready.
type Decoder struct{ room columns.Room }

// Readings is Segment.Readings, but its next call overwrites the readings and
// their lists of values. Their strings may be kept.
func (d *Decoder) Readings(s Segment, identities []age.Identity) ([]reading.Reading, error) {
	if err := d.load(s, identities); err != nil {
		return nil, err
	}
	return d.room.All(), nil
}

// Batches is Readings in far less memory: each batch overwrites the one before.
// The whole segment has been checked when it returns.
func (d *Decoder) Batches(s Segment, identities []age.Identity) (iter.Seq[[]reading.Reading], error) {
	if err := d.load(s, identities); err != nil {
		return nil, err
	}
	return d.room.Batches(), nil
}

func (d *Decoder) load(s Segment, identities []age.Identity) (err error) {
	payload := s.payload
	if s.Sealed {
		if payload, err = unseal(payload, identities); err != nil {
			return err
		}
	}
	if err := d.room.Load(payload, s.Count, s.First.Unix()); err != nil {
		return damaged("%w", err)
	}
	// Filters skip segments by the header's times, so those must be true.
	if first, last := d.room.Bounds(); first != s.First.Unix() || last != s.Last.Unix() {
		return damaged("the readings' times are not those of the header")
	}
	return nil
}

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrDamaged, fmt.Errorf(format, args...))
}

func checksum(b []byte) uint32 { return crc32.Checksum(b, crc32.MakeTable(crc32.Castagnoli)) }
