package mesh

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/core/transport"
	blankhost "github.com/libp2p/go-libp2p/p2p/host/blank"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	ma "github.com/multiformats/go-multiaddr"
)

// stack is a libp2p host made of the few parts that a hub needs. Its swarm has
// no way to dial or listen: the mesh opens every socket itself and hands over
// the connections it admits. So GossipSub cannot make a link, and the swarm's
// dial backoff and its ban on link-local addresses do not apply.
type stack struct {
	key      Key
	host     host.Host
	upgrader transport.Upgrader
	inlet    *inlet
}

func newStack(identity ed25519.PrivateKey, key Key) (*stack, error) {
	private, err := crypto.UnmarshalEd25519PrivateKey(identity)
	if err != nil {
		return nil, fmt.Errorf("identity: %w", err)
	}
	id, err := peer.IDFromPrivateKey(private)
	if err != nil {
		return nil, err
	}

	muxer := *yamux.DefaultTransport
	muxer.EnableKeepAlive = false // a session pings only when it has heard nothing
	muxer.MeasureRTTInterval = 24 * time.Hour
	muxer.ConnectionWriteTimeout = time.Minute
	muxer.MaxStreamWindowSize = muxer.InitialStreamWindowSize
	muxer.MaxIncomingStreams = maxStreams
	muxer.AcceptBacklog = maxStreams
	muxers := []upgrader.StreamMuxer{{ID: leanMuxer, Muxer: &muxer}, {ID: yamux.ID, Muxer: &muxer}}
	security, err := noise.New(noise.ID, private, muxers)
	if err != nil {
		return nil, err
	}
	// The mesh key is applied below the upgrader, in newSocket.
	up, err := upgrader.New([]sec.SecureTransport{trusting{security}}, muxers, nil, nil, nil)
	if err != nil {
		return nil, err
	}
	s := &stack{key: key, upgrader: up, inlet: &inlet{conns: make(chan *session), done: make(chan struct{})}}
	s.host, err = newHost(id, private, s.inlet)
	return s, err
}

// anyHub is expected by a dialler that was given no id. The mesh key alone then
// shows that the other end is a member.
const anyHub peer.ID = "any"

// trusting is Noise that can dial anyHub.
type trusting struct{ *noise.Transport }

func (t trusting) SecureOutbound(ctx context.Context, conn net.Conn, expected peer.ID) (sec.SecureConn, error) {
	if expected != anyHub {
		return t.Transport.SecureOutbound(ctx, conn, expected)
	}
	unchecked, err := t.WithSessionOptions(noise.DisablePeerIDCheck())
	if err != nil {
		return nil, err
	}
	return unchecked.SecureOutbound(ctx, conn, "")
}

func newHost(id peer.ID, private crypto.PrivKey, in *inlet) (host.Host, error) {
	peers, err := pstoremem.NewPeerstore()
	if err != nil {
		return nil, err
	}
	bus := eventbus.NewBus()
	sw, err := swarm.NewSwarm(id, peers, bus)
	if err != nil {
		return nil, errors.Join(err, peers.Close())
	}
	sw.Notify(&network.NotifyBundle{ConnectedF: func(_ network.Network, c network.Conn) {
		sessionOf(c).entered <- c
	}})
	err = errors.Join(peers.AddPrivKey(id, private), sw.AddTransport(in))
	if err == nil {
		h := blankhost.NewBlankHost(sw, blankhost.WithEventBus(bus))
		if err = sw.Listen(in.Multiaddr()); err == nil && h != nil {
			return h, nil
		}
	}
	return nil, errors.Join(errors.New("cannot assemble the libp2p host"), err, sw.Close(), peers.Close())
}

// upgrade runs the mesh key, Noise and yamux over conn. The dialler names the
// peer it expects.
func (s *stack) upgrade(ctx context.Context, conn *net.TCPConn, expected peer.ID) (*session, error) {
	sock, err := newSocket(conn, s.key)
	if err != nil {
		return nil, err
	}
	direction := network.DirOutbound
	if expected == "" {
		direction = network.DirInbound
	}
	upgraded, err := s.upgrader.Upgrade(ctx, s.inlet, sock, direction, expected, &network.NullScope{})
	if other, ok := errors.AsType[sec.ErrPeerIDMismatch](err); ok {
		return nil, refusal("the hub there has another peer id, " + other.Actual.String())
	}
	if err != nil && sock.garbled.Load() {
		return nil, errWrongKey
	}
	if err != nil {
		return nil, err
	}
	return newSession(upgraded, sock), nil
}

// enter gives an admitted session to the swarm, so that streams can cross it.
func (s *stack) enter(ctx context.Context, sess *session) error {
	select {
	case s.inlet.conns <- sess:
	case <-ctx.Done():
		return ctx.Err()
	}
	select {
	case sess.conn = <-sess.entered:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *stack) close() error { return errors.Join(s.host.Close(), s.host.Peerstore().Close()) }

// inlet is the swarm's only transport and that transport's only listener.
type inlet struct {
	conns chan *session
	done  chan struct{}
	once  sync.Once
}

func (*inlet) CanDial(ma.Multiaddr) bool { return false }
func (*inlet) Protocols() []int          { return []int{ma.P_TCP} }
func (*inlet) Proxy() bool               { return false }
func (*inlet) Addr() net.Addr            { return &net.TCPAddr{} }
func (*inlet) Multiaddr() ma.Multiaddr   { return ma.StringCast("/ip4/127.0.0.1/tcp/0") }

func (*inlet) Dial(context.Context, ma.Multiaddr, peer.ID) (transport.CapableConn, error) {
	return nil, errors.ErrUnsupported
}

func (in *inlet) Listen(ma.Multiaddr) (transport.Listener, error) { return in, nil }

func (in *inlet) Accept() (transport.CapableConn, error) {
	select {
	case s := <-in.conns:
		return s, nil
	case <-in.done:
		return nil, transport.ErrListenerClosed
	}
}

func (in *inlet) Close() error {
	in.once.Do(func() { close(in.done) })
	return nil
}
