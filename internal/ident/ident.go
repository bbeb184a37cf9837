// Package ident names hubs by their Ed25519 public keys.
package ident

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"unicode"

	"github.com/libp2p/go-libp2p/core/peer"

	"meshnode/internal/codec"
)

// ID is a hub's public key. Names are labels; this is the identity.
type ID [ed25519.PublicKeySize]byte

// peerPrefix precedes the key in a libp2p peer id: an identity multihash of
// the protobuf that holds an Ed25519 key.
const peerPrefix = "\x00\x24\x08\x01\x12\x20"

// Of returns the identity that key signs for.
func Of(key ed25519.PrivateKey) ID { return ID(key[ed25519.SeedSize:]) }

// FromPeer returns the key inside a libp2p peer id.
func FromPeer(p peer.ID) (ID, error) {
	key, ok := strings.CutPrefix(string(p), peerPrefix)
	if !ok || len(key) != len(ID{}) {
		return ID{}, fmt.Errorf("peer id %s does not hold an Ed25519 key", p)
	}
	return ID([]byte(key)), nil
}

// Peer returns the libp2p peer id.
func (id ID) Peer() peer.ID { return peer.ID(peerPrefix + string(id[:])) }

// String returns the peer id as people see it.
func (id ID) String() string {
	slot := &spelled[id[0]]
	s := slot.Load()
	if s == nil || s.id != id {
		s = &spelling{id, id.Peer().String()}
		slot.Store(s)
	}
	return s.text
}

// spelled keeps the latest spellings, since base 58 is slow and each status names every hub often.
var spelled [256]atomic.Pointer[spelling]

type spelling struct {
	id   ID
	text string
}

// Verify reports whether the hub signed message.
func (id ID) Verify(message, signature []byte) bool {
	return ed25519.Verify(id[:], message, signature)
}

// Compare orders ids; the lowest live one proposes plans.
func Compare(a, b ID) int { return bytes.Compare(a[:], b[:]) }

// Sorted returns the keys of m in order, so that nothing depends on map order.
func Sorted[V any](m map[ID]V) []ID {
	ids := make([]ID, 0, len(m))
	for id := range m {
		ids = append(ids, id)
	}
	slices.SortFunc(ids, Compare)
	return ids
}

// Code describes the id to a coder.
func (id *ID) Code(c *codec.Coder) { c.Fixed(id[:]) }

// MaxName is the most bytes in a hub's name.
const MaxName = 64

// ValidName reports whether a hub may be called that.
func ValidName(name string) bool {
	return name != "" && len(name) <= MaxName && name == strings.TrimSpace(name) &&
		!strings.ContainsFunc(name, func(r rune) bool { return r == ',' || r == unicode.ReplacementChar || unicode.IsControl(r) })
}
