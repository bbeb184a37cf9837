package mesh

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"

	"github.com/libp2p/go-libp2p/core/peer"

	"meshnode/internal/ident"
)

// MaxMessage is the most bytes that a request or an answer may hold.
const MaxMessage = 2 << 20

const (
	wireVersion  = 1
	callProtocol = "/meshnode/call/1"
	// leanMuxer is yamux under a name of our own. Two ends that agree on it in the
	// handshake are lean: they know all that has been added since release 947aae2.
	leanMuxer = "/meshnode/2"
	// leanCalls opens a stream of calls between lean ends, in place of multistream's
	// three packets. No stream of that starts with this byte.
	leanCalls = 0

	maxName    = 255
	maxRoute   = 512
	maxFailure = 4096 // bytes of an error's text
)

// role says why a member is on a connection.
type role byte

const (
	roleAnswering  role = iota // a hub that was dialled
	roleTold                   // a hub that was given the other's address
	roleDiscovered             // a hub that heard the other's beacons
	roleVisitor
)

// hello opens a connection, from both ends.
type hello struct {
	role role
	name string
}

func (h hello) encode() []byte { return appendText([]byte{wireVersion, byte(h.role)}, h.name) }

func readHello(r io.Reader) (hello, error) {
	var head [2]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return hello{}, err
	}
	if head[0] != wireVersion {
		return hello{}, refusal(fmt.Sprintf("it speaks wire version %d, and this meshnode version %d", head[0], wireVersion))
	}
	if role(head[1]) > roleVisitor {
		return hello{}, fmt.Errorf("unknown role %d", head[1])
	}
	name, err := readText(r)
	return hello{role(head[1]), name}, err
}

// terms follow the hello between lean hubs. Unknown flags are passed over.
type terms struct {
	trial bool   // this end wants the link tried before it counts
	offer []byte // of datagrams, or empty
}

func (t terms) encode() []byte {
	var flags byte
	if t.trial {
		flags = 1
	}
	return appendText([]byte{flags}, string(t.offer))
}

func readTerms(r io.Reader) (terms, error) {
	var flags [1]byte
	if _, err := io.ReadFull(r, flags[:]); err != nil {
		return terms{}, err
	}
	offer, err := readText(r)
	return terms{flags[0]&1 != 0, []byte(offer)}, err
}

func appendText(b []byte, text string) []byte {
	text = text[:min(len(text), maxName)]
	return append(append(b, byte(len(text))), text...)
}

func readText(r io.Reader) (string, error) {
	var size [1]byte
	if _, err := io.ReadFull(r, size[:]); err != nil {
		return "", err
	}
	text := make([]byte, size[0])
	_, err := io.ReadFull(r, text)
	return string(text), err
}

// oneLine makes another member's text safe to print.
func oneLine(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text)
}

// header precedes a request's or an answer's bytes.
type header struct {
	size int
	// failed marks an answer whose bytes are an error's text.
	failed bool
	// path is empty in a direct request. Otherwise it is the caller, and then
	// the hubs that the receiver must still send the request through and to.
	path []peer.ID

	// Only lean hubs send these marks, on requests.
	background bool
	claim      uint64 // unless zero, the number under which it went as a datagram
}

const (
	flagFailed = 1 << iota
	flagPath
	flagBits = iota

	// marked goes before a header that has marks. No header has both flags.
	marked = flagFailed | flagPath
)

func (h header) encode() ([]byte, error) {
	var b []byte
	marks := h.claim << 1
	if h.background {
		marks |= 1
	}
	if marks != 0 {
		b = binary.AppendUvarint([]byte{marked}, marks)
	}
	word := uint64(h.size) << flagBits
	if h.failed {
		word |= flagFailed
	}
	if len(h.path) == 0 {
		return binary.AppendUvarint(b, word), nil
	}
	b = binary.AppendUvarint(binary.AppendUvarint(b, word|flagPath), uint64(len(h.path)))
	for _, hop := range h.path {
		id, err := ident.FromPeer(hop)
		if err != nil {
			return nil, err
		}
		b = append(b, id[:]...)
	}
	return b, nil
}

func readHeader(r *bufio.Reader) (header, error) {
	var marks uint64
	word, err := binary.ReadUvarint(r)
	if err == nil && word == marked {
		if marks, err = binary.ReadUvarint(r); err == nil {
			word, err = binary.ReadUvarint(r)
		}
	}
	if err != nil {
		return header{}, err
	}
	if word&marked == marked {
		return header{}, errors.New("a failure with a route")
	}
	if word>>flagBits > MaxMessage {
		return header{}, fmt.Errorf("a message of %d bytes is over the limit of %d", word>>flagBits, MaxMessage)
	}
	h := header{size: int(word >> flagBits), failed: word&flagFailed != 0, background: marks&1 != 0, claim: marks >> 1}
	if word&flagPath == 0 {
		return h, nil
	}
	hops, err := binary.ReadUvarint(r)
	if err != nil {
		return header{}, err
	}
	if hops == 0 || hops > maxRoute {
		return header{}, errors.New("a route of impossible length")
	}
	for range hops {
		var id ident.ID
		if _, err := io.ReadFull(r, id[:]); err != nil {
			return header{}, err
		}
		h.path = append(h.path, id.Peer())
	}
	return h, nil
}

func readBody(r io.Reader, h header) ([]byte, error) {
	body := make([]byte, h.size)
	_, err := io.ReadFull(r, body)
	return body, err
}
