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
}

const (
	flagFailed = 1 << iota
	flagPath
	flagBits = iota
)

func (h header) encode() ([]byte, error) {
	word := uint64(h.size) << flagBits
	if h.failed {
		word |= flagFailed
	}
	if len(h.path) == 0 {
		return binary.AppendUvarint(nil, word), nil
	}
	b := binary.AppendUvarint(binary.AppendUvarint(nil, word|flagPath), uint64(len(h.path)))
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
	word, err := binary.ReadUvarint(r)
	if err != nil {
		return header{}, err
	}
	if word>>flagBits > MaxMessage {
		return header{}, fmt.Errorf("a message of %d bytes is over the limit of %d", word>>flagBits, MaxMessage)
	}
	h := header{size: int(word >> flagBits), failed: word&flagFailed != 0}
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

// writeMessage sends a small message in one write, and so in one packet,
// without copying the whole of a large one.
func writeMessage(w io.Writer, head, body []byte) error {
	first := min(len(body), 16<<10)
	if _, err := w.Write(append(head, body[:first]...)); err != nil || first == len(body) {
		return err
	}
	_, err := w.Write(body[first:])
	return err
}

func readBody(r io.Reader, h header) ([]byte, error) {
	body := make([]byte, h.size)
	_, err := io.ReadFull(r, body)
	return body, err
}
