package node

import (
	"context"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"meshnode/internal/ident"
	"meshnode/mesh"
	"meshnode/node/internal/driver"
)

// network is the mesh in a hub's terms.
type network struct{ *mesh.Mesh }

func (n network) Call(ctx context.Context, route []ident.ID, request []byte) ([]byte, error) {
	peers := make([]peer.ID, len(route))
	for i, id := range route {
		peers[i] = id.Peer()
	}
	return n.Mesh.Call(ctx, peers, request)
}

func (n network) Links() []ident.ID { return identities(n.Mesh.Links()) }

func (network) Background(ctx context.Context) context.Context { return mesh.Background(ctx) }

// identities leaves out members whose keys are not Ed25519: they are no hubs.
func identities(peers []peer.ID) (ids []ident.ID) {
	for _, p := range peers {
		if id, err := ident.FromPeer(p); err == nil {
			ids = append(ids, id)
		}
	}
	return ids
}

func decodePeer(text string) (peer.ID, error) {
	p, err := peer.Decode(text)
	if err != nil {
		return "", fmt.Errorf("%q is not a peer id: %w", text, err)
	}
	return p, nil
}

// handler is a hub in the mesh's terms.
type handler struct{ *driver.Driver }

func (h handler) Serve(_ context.Context, from peer.ID, linked bool, request []byte) ([]byte, error) {
	id, err := ident.FromPeer(from)
	return h.Driver.Serve(id, linked && err == nil, request)
}
