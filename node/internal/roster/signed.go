package roster

import (
	"cmp"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
)

const (
	version = 1
	// MaxRecord keeps a record under GossipSub's limit, and within one commit.
	MaxRecord  = 500 << 10
	headerSize = 2 + len(ident.ID{})
	signedAs   = "meshnode record\x00"
)

// A Body is an *Announcement, a *Plan, a *Cover or a *Retirement.
type Body interface {
	codec.Value
	kind() byte
}

func (*Announcement) kind() byte { return 'a' }
func (*Plan) kind() byte         { return 'p' }
func (*Cover) kind() byte        { return 'c' }
func (*Retirement) kind() byte   { return 'r' }

// An Entry is a record's line in the roster's table of contents. Of two
// entries with one key, the later replaces the earlier.
type Entry struct {
	Key    Name
	Number uint64
	Hash   uint64
	// About are the hub that the record speaks of, and the signer of a cover. They are zero
	// if it concerns whoever is told of it.
	About [2]Initials
}

func compareEntries(a, b Entry) int { return CompareNames(a.Key, b.Key) }

// Code describes the entry to a coder, without About.
func (e *Entry) Code(c *codec.Coder) {
	e.Key.Code(c)
	c.Offset(&e.Number)
	c.Word(&e.Hash)
}

func (e Entry) after(f Entry) bool {
	return cmp.Or(cmp.Compare(e.Number, f.Number), cmp.Compare(e.Hash, f.Hash)) > 0
}

// A signed record is never changed once it is decoded.
type signed struct {
	Entry
	signer ident.ID
	body   Body
	raw    []byte
}

type record struct {
	*signed
	change uint64 // of the roster, that brought it
}

// Sign returns a body as a record: version, kind, signer, body, signature.
func Sign(key ident.Key, body Body) []byte {
	signer := key.ID()
	raw := codec.Append(append([]byte{version, body.kind()}, signer[:]...), body)
	return append(raw, key.Sign(slices.Concat([]byte(signedAs), raw))...)
}

// skim finds a record's key and hash without decoding it.
func skim(raw []byte) (*signed, error) {
	if len(raw) > 0 && raw[0] != version {
		return nil, fmt.Errorf("record version %d is unknown; this program reads version %d", raw[0], version)
	}
	if len(raw) < headerSize+ed25519.SignatureSize || len(raw) > MaxRecord {
		return nil, fmt.Errorf("a record of %d bytes is too short or too long", len(raw))
	}
	sum := sha256.Sum256(raw)
	r := &signed{signer: ident.ID(raw[2:headerSize]), raw: raw}
	r.Key, r.Hash = Name(sum[:]), binary.BigEndian.Uint64(sum[:])
	switch raw[1] {
	case 'a':
		r.Key, r.body = AnnouncementKey(r.signer), &Announcement{Hub: r.signer}
	case 'p':
		r.body = &Plan{Name: r.Key}
	case 'c':
		r.body = &Cover{By: r.signer}
	case 'r':
		r.body = new(Retirement)
	default:
		return nil, fmt.Errorf("record kind %q is unknown", raw[1])
	}
	return r, nil
}

func (r *signed) signedPart() []byte { return r.raw[:len(r.raw)-ed25519.SignatureSize] }

func (r *signed) verify(scheme ident.Scheme) error {
	part := r.signedPart()
	if !scheme.Verify(r.signer, slices.Concat([]byte(signedAs), part), r.raw[len(part):]) {
		return errors.New("a record has a wrong signature")
	}
	return nil
}

func (r *signed) decode() error {
	err := codec.Decode(r.signedPart()[headerSize:], r.body)
	switch body := r.body.(type) {
	case *Announcement:
		r.Number = body.Number
	case *Plan:
		if err == nil {
			err = body.Matrix.Validate()
		}
		if err == nil && len(body.Writers()) == 0 {
			err = errors.New("the plan has no writer")
		}
	}
	if err != nil {
		return fmt.Errorf("malformed record from %s: %w", r.signer, err)
	}
	if subject := r.subject(); !r.concernsAll() {
		r.About = [2]Initials{Initials(subject[:]), Initials(subject[:])}
		if r.body.kind() == 'c' {
			r.About[1] = Initials(r.signer[:])
		}
	}
	return nil
}

// AnnouncementKey returns the key of a hub's announcements.
func AnnouncementKey(id ident.ID) Name {
	header := [headerSize]byte{version, 'a'}
	copy(header[2:], id[:])
	sum := sha256.Sum256(header[:])
	return Name(sum[:])
}

func (r *signed) forLevel1() bool { return r.body.kind() != 'r' }

func (r *signed) subject() ident.ID {
	switch body := r.body.(type) {
	case *Cover:
		return body.Hub
	case *Retirement:
		return body.Hub
	}
	return r.signer
}

// concernsAll is true of plans, which are told only to those that they concern,
// and of word about a hub of level 1, for whose sake the mesh stays one cell.
func (r *signed) concernsAll() bool {
	switch body := r.body.(type) {
	case *Announcement:
		return !body.Can(Divide)
	case *Retirement:
		return body.Holdout
	}
	return r.body.kind() == 'p'
}
