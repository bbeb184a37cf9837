package mesh

import (
	"bufio"
	"bytes"
	"reflect"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"meshnode/internal/ident"
)

func TestAnUnknownWireVersionIsRefusedByName(t *testing.T) {
	_, err := readHello(bytes.NewReader([]byte{7, 0, 0}))
	wantError(t, err, "wire version 7")
}

func TestAnOversizedMessageIsRefusedAtItsHeader(t *testing.T) {
	b, err := header{size: MaxMessage + 1}.encode()
	check(t, err)
	_, err = readHeader(bufio.NewReader(bytes.NewReader(b)))
	wantError(t, err, "over the limit")
}

func FuzzHello(f *testing.F) {
	f.Add(hello{roleTold, "n3"}.encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		if h, err := readHello(bytes.NewReader(b)); err == nil && !bytes.HasPrefix(b, h.encode()) {
			t.Fatalf("%x read as %+v", b, h)
		}
	})
}

func FuzzHeader(f *testing.F) {
	seed, err := header{size: 300, background: true, claim: 70, path: []peer.ID{ident.ID{1}.Peer(), ident.ID{2}.Peer()}}.encode()
	check(f, err)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, b []byte) {
		h, err := readHeader(bufio.NewReader(bytes.NewReader(b)))
		if err != nil {
			return
		}
		b, err = h.encode()
		check(t, err)
		again, err := readHeader(bufio.NewReader(bytes.NewReader(b)))
		if !reflect.DeepEqual(h, again) || h.size < 0 || h.size > MaxMessage || len(h.path) > maxRoute {
			t.Fatalf("%+v came back as %+v, %v", h, again, err)
		}
	})
}
