package mesh_test

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log"

	"github.com/libp2p/go-libp2p/core/peer"

	"meshnode/mesh"
)

var errEmpty = errors.New("the request is empty")

// greeter is a Handler that answers calls and takes no part in gossip.
type greeter struct{ changed chan struct{} }

func (greeter) Serve(_ context.Context, _ peer.ID, _ bool, request []byte) ([]byte, error) {
	if len(request) == 0 {
		return nil, errEmpty
	}
	return fmt.Appendf(nil, "hello, %s", request), nil
}

func (greeter) Gossip([]byte) bool { return false }

func (g greeter) LinksChanged() {
	select {
	case g.changed <- struct{}{}:
	default:
	}
}

// Two hubs link, and a visitor calls one through the other.
func Example() {
	key := mesh.Key{1} // a real one comes from WriteKey and ReadKey
	start := func(name string, peers ...string) (*mesh.Mesh, greeter) {
		_, identity, err := ed25519.GenerateKey(nil) // a real hub keeps one with Identity
		if err != nil {
			log.Fatal(err)
		}
		hub, err := mesh.New(mesh.Config{Identity: identity, Key: key, Name: name, Listen: []string{"/ip4/127.0.0.1/tcp/0"}, Peers: peers})
		if err != nil {
			log.Fatal(err)
		}
		handler := greeter{make(chan struct{}, 1)}
		if err := hub.Start(handler); err != nil {
			log.Fatal(err)
		}
		return hub, handler
	}
	far, _ := start("far")
	defer far.Close()
	near, handler := start("near", far.Addrs()[0])
	defer near.Close()
	<-handler.changed

	visitor, err := mesh.New(mesh.Config{Visitor: true, Key: key, Peers: near.Addrs(), Errors: []error{errEmpty}})
	if err != nil {
		log.Fatal(err)
	}
	defer visitor.Close()
	ctx := context.Background()
	entries, err := visitor.Enter(ctx)
	if err != nil {
		log.Fatal(err)
	}
	route := []peer.ID{entries[0], near.Links()[0]}
	answer, err := visitor.Call(ctx, route, []byte("collector"))
	fmt.Println(string(answer), err)
	_, err = visitor.Call(ctx, route, nil)
	fmt.Println(errors.Is(err, errEmpty))
	// Output:
	// hello, collector <nil>
	// true
}
