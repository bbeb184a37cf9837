package mesh

import (
	"net"
	"strings"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/p2p/net/pnet"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"meshnode/mesh/internal/tcp"
)

// opening is how every libp2p connection starts, once the mesh key is taken off.
const opening = "\x13/multistream/1.0.0\n"

// ackTimerLimit is longer than Linux ever holds back an acknowledgement.
const ackTimerLimit = 250 * time.Millisecond

const errWrongKey = refusal("it has another mesh key, or is not a meshnode hub")

// socket is a TCP connection under the mesh key, which notes when it last heard anything.
type socket struct {
	net.Conn
	plain         *net.TCPConn
	local, remote ma.Multiaddr

	unread   string // what is still to come of the opening
	garbled  atomic.Bool
	opened   time.Time
	heard    atomic.Int64 // as a time.Duration since opened
	received atomic.Int64
	rearm    *time.Timer
}

func newSocket(conn *net.TCPConn, key Key) (*socket, error) {
	s := &socket{plain: conn, unread: opening, opened: time.Now()}
	var err error
	if s.local, err = manet.FromNetAddr(conn.LocalAddr()); err != nil {
		return nil, err
	}
	if s.remote, err = manet.FromNetAddr(conn.RemoteAddr()); err != nil {
		return nil, err
	}
	if s.Conn, err = pnet.NewProtectedConn(key[:], s.plain); err != nil {
		return nil, err
	}
	tcp.RetryPromptly(conn)
	tcp.DelayAcks(conn)
	s.rearm = time.AfterFunc(ackTimerLimit, func() { tcp.DelayAcks(conn) })
	return s, nil
}

func (s *socket) LocalMultiaddr() ma.Multiaddr  { return s.local }
func (s *socket) RemoteMultiaddr() ma.Multiaddr { return s.remote }

func (s *socket) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	if n == 0 {
		return 0, err
	}
	s.heard.Store(int64(time.Since(s.opened)))
	s.received.Add(int64(n))
	s.rearm.Reset(ackTimerLimit)
	if s.unread != "" {
		// Under a wrong key libp2p would take the noise for a length and wait for more.
		var ok bool
		if s.unread, ok = strings.CutPrefix(s.unread, string(p[:min(n, len(s.unread))])); !ok {
			s.garbled.Store(true)
			return 0, errWrongKey
		}
	}
	return n, err
}

// silence is the time since bytes last arrived.
func (s *socket) silence() time.Duration {
	return time.Since(s.opened) - time.Duration(s.heard.Load())
}

// stats are zero where the kernel tells nothing of the path: on loopback, and off Linux.
func (s *socket) stats() tcp.Stats { return tcp.Read(s.plain) }

// moved is the bytes that have crossed, both ways.
func (s *socket) moved() int64 { return s.received.Load() + s.stats().Acked }
