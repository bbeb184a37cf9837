package mesh

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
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

	heartbeat = 500 * time.Millisecond
	// wakeTimeout is how long a message waits for GossipSub to start on a link.
	wakeTimeout = 3 * time.Second
)

// gossip is GossipSub. Between lean hubs it sleeps until one has a message for the other.
type gossip struct {
	waking     sync.Mutex
	topic      *pubsub.Topic
	identified event.Emitter
}

func (m *Mesh) newGossip(h Handler) (*gossip, error) {
	params := pubsub.DefaultGossipSubParams()
	params.HeartbeatInterval = heartbeat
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
	g := &gossip{}
	validate := func(_ context.Context, from peer.ID, message *pubsub.Message) pubsub.ValidationResult {
		if !m.begin() {
			return pubsub.ValidationIgnore
		}
		defer m.work.Done()
		if from == m.id {
			return pubsub.ValidationAccept
		}
		if !h.Gossip(message.Data) {
			return pubsub.ValidationIgnore
		}
		if m.wakeGossip(m.ctx, g) {
			m.pause(heartbeat + heartbeat/5) // a link gets relayed messages once a heartbeat has grafted it
		}
		return pubsub.ValidationAccept
	}
	if err := ps.RegisterTopicValidator(gossipTopic, validate, pubsub.WithValidatorInline(true)); err != nil {
		return nil, err
	}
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
func (g *gossip) introduce(s *session) {
	if s.gossiping.Load() {
		_ = g.identified.Emit(event.EvtPeerProtocolsUpdated{Peer: s.RemotePeer(), Added: pubsub.GossipSubDefaultProtocols})
	}
}

// wakeGossip starts GossipSub on the links where it sleeps, waits until their
// hubs have subscribed, and reports whether there were any.
func (m *Mesh) wakeGossip(ctx context.Context, g *gossip) bool {
	g.waking.Lock()
	defer g.waking.Unlock()
	var woken []*session
	for _, id := range m.Links() {
		if s := m.session(id); s != nil && !s.gossiping.Swap(true) {
			g.introduce(s)
			woken = append(woken, s)
		}
	}
	if len(woken) == 0 {
		return false
	}
	for began := time.Now(); len(woken) > 0 && ctx.Err() == nil && time.Since(began) < wakeTimeout; {
		m.pause(time.Millisecond + time.Since(began)/4)
		subscribed := g.topic.ListPeers()
		woken = slices.DeleteFunc(woken, func(s *session) bool { return s.ctx.Err() != nil || slices.Contains(subscribed, s.RemotePeer()) })
	}
	return true
}

// Publish offers a message to every other hub's Handler. It is a hint: it may be
// lost, hubs that join later never get it, and the same bytes are sent only once
// in two minutes. Gossip costs a link nothing until its first message, which may
// keep Publish waiting for a round trip, or 3 s at most.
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
	m.wakeGossip(ctx, g)
	return g.topic.Publish(ctx, message)
}

// linksOnly is the host as GossipSub sees it: without its visitors, and the links where it sleeps.
type linksOnly struct {
	host.Host
	mesh *Mesh
}

func (h linksOnly) NewStream(ctx context.Context, id peer.ID, protocols ...protocol.ID) (network.Stream, error) {
	if s := h.mesh.session(id); s == nil || !s.linked || !s.gossiping.Load() {
		return nil, ErrNoLink
	}
	return h.Host.NewStream(network.WithNoDial(ctx, "links only"), id, protocols...)
}

func (h linksOnly) SetStreamHandler(id protocol.ID, handle network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(s network.Stream) {
		session := sessionOf(s.Conn())
		if !session.linked {
			_ = s.Reset()
			return
		}
		h.mesh.mu.Lock()
		g := h.mesh.gossip
		h.mesh.mu.Unlock()
		if !session.gossiping.Swap(true) {
			g.introduce(session)
		}
		handle(s)
	})
}
