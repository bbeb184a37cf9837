package mesh

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"meshnode/internal/ident"
)

const (
	handshakeTimeout = 20 * time.Second

	maxLinks    = 256
	maxVisitors = 32
	// maxPerIP stops one faulty member from taking every place with made-up identities.
	maxPerIP = 8
)

// refusal is a cause of failure that waiting is unlikely to cure.
type refusal string

func (r refusal) Error() string { return string(r) }

// connect turns a TCP connection into a session, or closes it. The dialler
// names the peer it expects, and where it dialled. It gives up if ctx ends first.
func (m *Mesh) connect(ctx context.Context, conn *net.TCPConn, expected peer.ID, as role, at endpoint) (s *session, err error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	keep := context.AfterFunc(ctx, func() { conn.Close() })
	if s, err = m.stack.upgrade(ctx, conn, expected); err != nil {
		return nil, err
	}
	if expected == anyHub {
		done, err := m.meet(s.RemotePeer(), at)
		if err != nil {
			s.Close()
			return nil, err
		}
		defer done()
	}
	if err = m.admit(ctx, s, as); err != nil {
		s.closeDatagrams()
		s.Close()
		return nil, err
	}
	keep()
	return s, nil
}

// admit exchanges hellos and verdicts. The lower id gives its verdict first, on
// one connection at a time, so that hubs that dial each other at once keep the same one.
func (m *Mesh) admit(ctx context.Context, s *session, as role) error {
	if err := s.greet(ctx, hello{as, m.cfg.Name}); err != nil {
		return err
	}
	id := s.RemotePeer()
	first := m.id < id
	if id == m.id {
		return refusal("it has this hub's own identity")
	}
	if s.lean && s.linked {
		if err := s.agree(s.discovered && m.inDoubt(id)); err != nil {
			return err
		}
	}
	if !first {
		if err := s.readVerdict(); err != nil {
			return err
		}
	}
	release, err := m.claim(ctx, id)
	if err != nil {
		return err
	}
	defer release()
	if err := m.judge(s); err != nil {
		s.refuse(err)
		return err
	}
	if _, err := s.control.Write(appendText(nil, "")); err != nil {
		return err
	}
	if first {
		if err := s.readVerdict(); err != nil {
			return err
		}
	}
	if err := m.stack.enter(ctx, s); err != nil {
		return err
	}
	return m.register(ctx, s)
}

// claim waits until no other connection of that peer is being admitted.
func (m *Mesh) claim(ctx context.Context, id peer.ID) (release func(), err error) {
	for {
		m.mu.Lock()
		done, busy := m.greeting[id]
		if !busy {
			done = make(chan struct{})
			m.greeting[id] = done
			m.mu.Unlock()
			return func() {
				m.mu.Lock()
				defer m.mu.Unlock()
				delete(m.greeting, id)
				close(done)
			}, nil
		}
		m.mu.Unlock()
		select {
		case <-done:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// judge says why this end will not have the session. Either end may show the text.
func (m *Mesh) judge(s *session) error {
	id := s.RemotePeer()
	if _, err := ident.FromPeer(id); err != nil {
		return refusal(err.Error())
	}
	if s.linked && !m.allows(id, func(name string) bool { return name == s.name }) {
		return refusal(fmt.Sprintf("%q is not on the allow-list of %q", s.name, m.cfg.Name))
	}
	if s.unfit {
		return errLossy
	}
	// A released hub knows no trial, so its beacons must do.
	if s.discovered && !s.lean && !m.isClear(id) {
		return refusal(fmt.Sprintf("%q does not hear %q well enough", m.cfg.Name, s.name))
	}
	// The old connection may be all that is left of a hub that has restarted.
	if old := m.session(id); old != nil {
		if old.probe(probeTimeout) {
			return refusal(fmt.Sprintf("%q is already connected to a member with that identity", m.cfg.Name))
		}
		<-old.gone
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.roomFor(s)
}

func (m *Mesh) allows(id peer.ID, isNamed func(string) bool) bool {
	return len(m.cfg.Allow) == 0 || slices.ContainsFunc(m.cfg.Allow, func(entry string) bool {
		if allowed, err := peer.Decode(entry); err == nil {
			return allowed == id // a hub cannot pass by naming itself after an id
		}
		return isNamed(entry)
	})
}

// roomFor is called with m.mu held.
func (m *Mesh) roomFor(s *session) error {
	if m.cfg.Visitor {
		return nil
	}
	alike, sameIP := 0, 0
	for _, other := range m.sessions {
		if other.linked == s.linked {
			alike++
		}
		if other.ip() == s.ip() && !s.ip().IsLoopback() {
			sameIP++
		}
	}
	if sameIP >= maxPerIP || alike >= maxLinks || !s.linked && alike >= maxVisitors {
		return refusal(fmt.Sprintf("%q has too many connections", m.cfg.Name))
	}
	return nil
}

func (m *Mesh) register(ctx context.Context, s *session) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	// Checked under the lock, so that a dial cannot outlive RemovePeer or Close.
	if err := errors.Join(ctx.Err(), m.ctx.Err(), m.roomFor(s)); err != nil {
		return err
	}
	m.sessions[s.RemotePeer()] = s
	m.review(s)
	m.work.Go(s.listen)
	if s.datagrams != nil {
		m.work.Go(func() {
			s.datagrams.Serve(s.ctx, func(ctx context.Context, request []byte) ([]byte, error) {
				return m.serve(ctx, s.RemotePeer(), s.linked, request)
			})
		})
	}
	m.work.Go(func() { m.attend(s) })
	return nil
}

// attend looks after a session from its admission to its end.
func (m *Mesh) attend(s *session) {
	id := s.RemotePeer()
	announce := func() {}
	if s.linked {
		m.log.Info("link up", "hub", s.name, "addr", s.RemoteMultiaddr())
		announce = func() { m.gossip.introduce(s) }
		announce()
		m.handler.LinksChanged()
	}
	s.watch(m.ctx, announce)

	if errors.Is(context.Cause(s.ctx), errLossy) {
		m.shunned.add(id)
	}
	s.closeDatagrams()
	s.conn.Close()
	m.stack.host.Peerstore().RemovePeer(id)
	m.mu.Lock()
	delete(m.sessions, id)
	m.mu.Unlock()
	close(s.gone)
	if s.linked && m.ctx.Err() == nil {
		m.log.Info("link down", "hub", s.name, "cause", context.Cause(s.ctx))
		m.handler.LinksChanged()
	}
}
