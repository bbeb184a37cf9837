package mesh

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
)

// MaxGossip is the most bytes that a published message may hold.
const MaxGossip = 256 << 10

const (
	gossipTopic = "meshnode/1"
	gossipQueue = 128
	// A link may send this many messages a second, which bounds the memory
	// of those already seen.
	gossipRate  = 200
	gossipBurst = 5000
)

type gossip struct {
	topic      *pubsub.Topic
	identified event.Emitter
}

func (m *Mesh) newGossip(h Handler) (*gossip, error) {
	params := pubsub.DefaultGossipSubParams()
	params.HeartbeatInterval = 500 * time.Millisecond
	params.Dout = 0 // to the swarm, every connection is inbound
	params.Connectors = 0
	ps, err := pubsub.NewGossipSub(m.ctx, linksOnly{m.stack.host, m},
		pubsub.WithGossipSubParams(params),
		pubsub.WithMessageSignaturePolicy(pubsub.StrictNoSign),
		pubsub.WithNoAuthor(),
		pubsub.WithMessageIdFn(func(message *pb.Message) string {
			sum := sha256.Sum256(message.Data)
			return string(sum[:16])
		}),
		pubsub.WithFloodPublish(true), // a new link need not wait to be grafted
		pubsub.WithMaxMessageSize(MaxGossip+1024),
		pubsub.WithPeerOutboundQueueSize(gossipQueue),
		pubsub.WithValidateQueueSize(gossipQueue),
		pubsub.WithValidateWorkers(1),
		pubsub.WithSubscriptionFilter(pubsub.NewAllowlistSubscriptionFilter(gossipTopic)),
		pubsub.WithAppSpecificRpcInspector(m.limitGossip),
		pubsub.WithLogger(slog.New(slog.DiscardHandler)),
	)
	if err != nil {
		return nil, err
	}
	validate := func(_ context.Context, from peer.ID, message *pubsub.Message) pubsub.ValidationResult {
		if !m.begin() {
			return pubsub.ValidationIgnore
		}
		defer m.work.Done()
		if from == m.id || h.Gossip(message.Data) {
			return pubsub.ValidationAccept
		}
		return pubsub.ValidationIgnore
	}
	if err := ps.RegisterTopicValidator(gossipTopic, validate, pubsub.WithValidatorInline(true)); err != nil {
		return nil, err
	}
	g := &gossip{}
	if g.topic, err = ps.Join(gossipTopic); err != nil {
		return nil, err
	}
	if _, err := g.topic.Relay(); err != nil {
		return nil, err
	}
	g.identified, err = m.stack.host.EventBus().Emitter(new(event.EvtPeerProtocolsUpdated))
	return g, err
}

func (m *Mesh) limitGossip(from peer.ID, rpc *pubsub.RPC) error {
	if s := m.session(from); s != nil && !s.gossip.AllowN(time.Now(), len(rpc.Publish)) {
		return errors.New("too much gossip")
	}
	return nil
}

// introduce tells GossipSub of a link, in place of libp2p's identify protocol.
// It is repeated, since GossipSub gives up on a peer whose link has flapped.
func (g *gossip) introduce(id peer.ID) {
	_ = g.identified.Emit(event.EvtPeerProtocolsUpdated{Peer: id, Added: pubsub.GossipSubDefaultProtocols})
}

// Publish offers a message to every other hub's Handler. It is a hint: it may be
// lost, hubs that join later never get it, and the same bytes are sent only once
// in two minutes.
func (m *Mesh) Publish(ctx context.Context, message []byte) error {
	m.mu.Lock()
	g := m.gossip
	m.mu.Unlock()
	switch {
	case g == nil:
		return errors.New("only a hub that has started can publish")
	case len(message) > MaxGossip:
		return fmt.Errorf("a message of %d bytes is over the gossip limit of %d", len(message), MaxGossip)
	}
	return g.topic.Publish(ctx, message)
}

// linksOnly is the host as GossipSub sees it: without its visitors.
type linksOnly struct {
	host.Host
	mesh *Mesh
}

func (h linksOnly) NewStream(ctx context.Context, id peer.ID, protocols ...protocol.ID) (network.Stream, error) {
	if _, err := h.mesh.firstHop(ctx, id); err != nil {
		return nil, err
	}
	return h.Host.NewStream(network.WithNoDial(ctx, "links only"), id, protocols...)
}

func (h linksOnly) SetStreamHandler(id protocol.ID, handle network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(s network.Stream) {
		if !sessionOf(s.Conn()).linked {
			_ = s.Reset()
			return
		}
		handle(s)
	})
}
