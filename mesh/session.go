package mesh

import (
	"context"
	"errors"
	"io"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/transport"
	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"meshnode/mesh/internal/datagram"
	"meshnode/mesh/internal/tcp"
)

const (
	// A session is pinged after this much silence, and is dead if the ping
	// goes unanswered. Beacons that show a working link make pings rarer.
	pingAfter        = 30 * time.Second
	vouchedPingAfter = 5 * time.Minute
	pingTimeout      = 20 * time.Second
	// unusedPingAfter checks on TCP, which a firewall may forget while datagrams do the work.
	unusedPingAfter = 30 * time.Minute
	// probeTimeout replaces pingTimeout when there is already reason to doubt.
	probeTimeout = 3 * time.Second
	// rttsToWait is added to either, and lets TCP repeat a segment several times.
	rttsToWait = 16
	watchEvery = 5 * time.Second

	ping, pong = 0, 1
)

var errSilent = errors.New("it stopped answering")

// session is the one connection to another member.
type session struct {
	transport.CapableConn
	socket  *socket
	control network.MuxedStream // hellos, verdicts and pings
	entered chan network.Conn
	conn    network.Conn // the same connection, as the swarm has it

	name       string
	dialled    bool
	linked     bool // both ends are hubs
	discovered bool // neither end was told of the other
	lean       bool // see leanMuxer
	unfit      bool // it failed a trial at this end
	heard      bool // whether its beacons are; under Mesh.mu
	vouched    atomic.Bool
	gossiping  atomic.Bool

	datagrams *datagram.Channel // nil unless both ends can use them
	pacer     *tcp.Pacer
	loss      lossMeter

	ctx  context.Context // ends when the session should
	end  context.CancelCauseFunc
	gone chan struct{} // closed once the mesh has forgotten it

	direct, routed               *semaphore.Weighted // calls going out
	background, routedBackground *semaphore.Weighted // among those
	streams                      *semaphore.Weighted // coming in, with those that yamux has forgotten after a reset
	serving                      *semaphore.Weighted // calls coming in
	requests                     *semaphore.Weighted // bytes of the large ones
	gossip                       *rate.Limiter

	writing sync.Mutex // held to write to control
	mu      sync.Mutex
	idle    []*callStream
	ponged  chan struct{} // closed and replaced at each pong
}

func newSession(conn transport.CapableConn, sock *socket) *session {
	s := &session{
		CapableConn: conn, socket: sock,
		entered:          make(chan network.Conn, 1),
		gone:             make(chan struct{}),
		ponged:           make(chan struct{}),
		direct:           semaphore.NewWeighted(maxCalls),
		routed:           semaphore.NewWeighted(maxCalls),
		background:       semaphore.NewWeighted(maxBackground),
		routedBackground: semaphore.NewWeighted(maxBackground),
		lean:             conn.ConnState().StreamMultiplexer == leanMuxer,
		pacer:            tcp.NewPacer(sock.stats),
		streams:          semaphore.NewWeighted(4 * maxStreams),
		serving:          semaphore.NewWeighted(2 * maxCalls),
		requests:         semaphore.NewWeighted(sessionRequestBytes),
		gossip:           rate.NewLimiter(gossipRate, gossipBurst),
	}
	s.gossiping.Store(!s.lean)
	s.ctx, s.end = context.WithCancelCause(context.Background())
	return s
}

// As lets sessionOf see through the swarm's wrapping.
func (s *session) As(target any) bool {
	found, ok := target.(**session)
	if ok {
		*found = s
	}
	return ok
}

func sessionOf(c network.Conn) (s *session) {
	c.As(&s)
	return s
}

func (s *session) ip() netip.Addr { return addrPort(s.socket.RemoteAddr()).Addr().WithZone("") }

// greet opens the control stream and exchanges hellos on it.
func (s *session) greet(ctx context.Context, own hello) (err error) {
	s.dialled = own.role != roleAnswering
	if s.dialled {
		s.control, err = s.OpenStream(ctx)
	} else {
		s.control, err = s.AcceptStream()
	}
	if err != nil {
		return err
	}
	if _, err := s.control.Write(own.encode()); err != nil {
		return err
	}
	other, err := readHello(s.control)
	if err != nil {
		s.linger()
		return err
	}
	if s.dialled != (other.role == roleAnswering) {
		return errors.New("its hello does not fit its end of the connection")
	}
	s.name = other.name
	why := max(own.role, other.role) // the dialler's
	s.linked, s.discovered = why != roleVisitor, why == roleDiscovered
	return nil
}

// agree exchanges terms, and runs a trial if either end wants one.
func (s *session) agree(trial bool) error {
	own := terms{trial: trial}
	if channel, err := datagram.Open(s.socket, s.dialled); err == nil { // else TCP carries everything
		s.datagrams, own.offer = channel, channel.Offer()
	}
	if _, err := s.control.Write(own.encode()); err != nil {
		return err
	}
	other, err := readTerms(s.control)
	if err != nil {
		return err
	}
	if s.datagrams != nil && !s.datagrams.Accept(other.offer) {
		s.closeDatagrams()
		s.datagrams = nil
	}
	if own.trial || other.trial {
		return s.try()
	}
	return nil
}

func (s *session) closeDatagrams() {
	if s.datagrams != nil {
		s.datagrams.Close()
	}
}

func (s *session) readVerdict() error {
	verdict, err := readText(s.control)
	if verdict != "" && err == nil {
		s.control.Close()
		return refusal(oneLine(verdict))
	}
	return err
}

func (s *session) refuse(cause error) {
	if _, err := s.control.Write(appendText(nil, cause.Error())); err == nil {
		s.linger()
	}
}

// linger lets the last words arrive, since yamux drops what is queued when it closes.
func (s *session) linger() {
	_ = s.control.CloseWrite()
	_ = s.control.SetReadDeadline(time.Now().Add(probeTimeout))
	_, _ = io.CopyN(io.Discard, s.control, 1024)
}

// listen answers pings until the connection ends.
func (s *session) listen() {
	for {
		var b [1]byte
		if _, err := io.ReadFull(s.control, b[:]); err != nil {
			s.end(errors.New("the connection closed"))
			return
		}
		if b[0] == ping {
			s.say(pong, pingTimeout)
			continue
		}
		s.mu.Lock()
		close(s.ponged)
		s.ponged = make(chan struct{})
		s.mu.Unlock()
	}
}

// say may fail: the other end's silence then tells.
func (s *session) say(word byte, timeout time.Duration) {
	s.writing.Lock()
	defer s.writing.Unlock()
	_ = s.control.SetWriteDeadline(time.Now().Add(timeout))
	_, _ = s.control.Write([]byte{word})
}

// probe reports whether the other end is alive, and ends the session if not.
func (s *session) probe(timeout time.Duration) bool {
	s.mu.Lock()
	ponged := s.ponged
	s.mu.Unlock()
	asked, before := time.Now(), s.socket.stats()
	s.say(ping, timeout)
	if s.loss.lossy(before) {
		timeout += pingTimeout
	}
	for {
		select {
		case <-ponged:
			return s.ctx.Err() == nil
		case <-s.ctx.Done():
			return false
		case <-time.After(timeout + rttsToWait*before.RTT):
		}
		// The pong may be queued behind bulk data, which shows life as well.
		if s.socket.silence() < time.Since(asked) {
			return true
		}
		// So may the ping. Once that has arrived, the pong is waited for afresh.
		now := s.socket.stats()
		if now.Acked == before.Acked || time.Since(asked) > serveTimeout {
			s.end(errSilent)
			return false
		}
		before, timeout = now, max(timeout, pingTimeout)
	}
}

// watch returns when the session or ctx has ended, and calls tick now and then.
func (s *session) watch(ctx context.Context, tick func()) {
	defer context.AfterFunc(ctx, func() { s.end(ErrClosed) })()
	ticker := time.NewTicker(watchEvery)
	defer ticker.Stop()
	var slack time.Duration
	if !s.dialled {
		slack = 2 * watchEvery // one end's pings serve both
	}
	for {
		select {
		case <-s.ctx.Done():
			return
		case <-ticker.C:
		}
		tick()
		limit, silence := pingAfter, s.socket.silence()
		if s.vouched.Load() {
			limit = vouchedPingAfter
		}
		if s.datagrams != nil && silence < unusedPingAfter+slack {
			silence = min(silence, s.datagrams.Silence())
		}
		switch {
		case s.loss.tooLossy(s.delivery()) && s.discovered:
			s.end(errLossy)
		case silence < limit+slack:
		case s.datagrams == nil || silence >= unusedPingAfter || !s.datagrams.Ping(s.ctx, s.datagramWait()):
			s.probe(pingTimeout)
		}
	}
}
