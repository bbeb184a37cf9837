package mesh

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"syscall"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"meshnode/internal/hostname"
	"meshnode/internal/ident"
)

const (
	dialTimeout = 8 * time.Second
	firstRedial = 20 * time.Millisecond
	lastRedial  = 5 * time.Second
	headStart   = 5 * time.Second
	// refusedRedial spares the radio a handshake that will fail again.
	refusedRedial = time.Minute
	// patience is how long a hub may be out of reach before that is a problem.
	patience = 30 * time.Second
)

// target is a hub that this member should be connected to.
type target struct {
	id     peer.ID
	ctx    context.Context // ends when it is no longer wanted
	cancel context.CancelFunc
	wake   chan struct{}
	turn   chan struct{} // held by the one of a visitor's calls that dials

	told []endpoint // under Mesh.mu
}

// AddPeer makes the hub at addr, a multiaddr that ends in /p2p/ID, a neighbour:
// it is dialled now and whenever the link is down. A visitor may leave the id
// out, or give HOST:PORT, and dials at the next Enter.
func (m *Mesh) AddPeer(addr string) error {
	parse := parsePeer
	if m.cfg.Visitor {
		parse = parseEntry
	}
	id, at, err := parse(addr)
	if err != nil {
		return fmt.Errorf("peer %q: %w", addr, err)
	}
	if id == m.id {
		return fmt.Errorf("peer %q: that is this hub's own id", addr)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.ctx.Err() != nil {
		return ErrClosed
	}
	if id != anyHub {
		m.tell(id, at)
	} else if !slices.Contains(m.unnamed, at) {
		m.unnamed = append(m.unnamed, at)
	}
	return nil
}

// tell notes where a hub is to be dialled. It is called with m.mu held.
func (m *Mesh) tell(id peer.ID, at endpoint) {
	if t := m.want(id); !slices.Contains(t.told, at) {
		t.told = append(t.told, at)
	}
}

func parsePeer(addr string) (peer.ID, endpoint, error) {
	parsed, _ := ma.NewMultiaddr(addr)
	transport, id := peer.SplitAddr(parsed)
	if id == "" || len(transport) == 0 {
		return "", endpoint{}, errors.New("not a multiaddr such as /ip4/192.168.1.5/tcp/4801/p2p/ID, where ID is what `meshnode id` prints")
	}
	if _, err := ident.FromPeer(id); err != nil {
		return "", endpoint{}, err
	}
	at, err := parseEndpoint(transport)
	return id, at, err
}

// want returns the hub's target and has it dialled soon. It is called with m.mu held.
func (m *Mesh) want(id peer.ID) *target {
	t := m.targets[id]
	if t == nil {
		t = &target{id: id, wake: make(chan struct{}, 1), turn: make(chan struct{}, 1)}
		t.ctx, t.cancel = context.WithCancel(m.ctx)
		m.targets[id] = t
		if m.handler != nil && m.ctx.Err() == nil {
			m.work.Go(func() { m.keepLinked(t) })
		}
		return t
	}
	select {
	case t.wake <- struct{}{}:
	default:
	}
	return t
}

// RemovePeer drops the link to a hub and stops dialling it. The link returns if
// that hub dials this one, or is discovered anew.
func (m *Mesh) RemovePeer(id peer.ID) {
	m.mu.Lock()
	if t := m.targets[id]; t != nil {
		t.cancel()
		delete(m.targets, id)
	}
	s := m.sessions[id]
	m.mu.Unlock()
	if s != nil {
		s.end(errors.New("it was removed"))
		<-s.gone
	}
}

// keepLinked dials t whenever there is no session with it.
func (m *Mesh) keepLinked(t *target) {
	subject := fmt.Sprintf("peer %p", t)
	defer m.problems.clear(subject)
	wait, since, everLinked := firstRedial, time.Now(), false
	for t.ctx.Err() == nil {
		if !m.awaitTurn(t) {
			return
		}
		s, err := m.reach(t.ctx, t)
		limit := lastRedial
		if err == nil {
			m.problems.clear(subject)
			since, everLinked = time.Now(), true
			select {
			case <-s.gone:
			case <-t.ctx.Done():
			}
			if time.Since(since) > time.Second { // else it may be dropping each link at once
				wait = firstRedial
			}
			since = time.Now()
		} else if t.ctx.Err() == nil {
			m.log.Debug("dial failed", "cause", err)
			m.mu.Lock()
			heard, discovered := len(m.heardAt(t.id)) > 0, len(t.told) == 0
			m.mu.Unlock()
			if discovered && heard && m.inDoubt(t.id) {
				// A hub at the edge of range is not worth much airtime, and is no problem.
				m.shunned.add(t.id)
				if m.isClear(t.id) {
					m.problems.set(subject, err.Error())
				} else {
					m.problems.clear(subject)
				}
				since = time.Now()
				continue
			}
			_, refused := errors.AsType[refusal](err)
			overdue := time.Since(since) > patience
			// A neighbour that has gone silent is the hub's to report, and two
			// ends of a fading link may disagree for a moment.
			if refused && !heard || overdue && (heard || !everLinked) {
				m.problems.set(subject, err.Error())
			} else {
				m.problems.clear(subject)
			}
			if refused {
				wait = max(wait, firstRedial*10)
			}
			if refused && overdue {
				limit = refusedRedial
			}
		}
		wait = min(wait, limit)
		select {
		case <-time.After(wait/2 + rand.N(wait/2)):
			wait += wait / 2
		case <-t.wake:
			wait = firstRedial
		case <-t.ctx.Done():
		}
	}
}

// awaitTurn returns when t may be dialled, or false if it is no longer wanted.
// Two hubs discover each other at once, so the higher id gives the lower a start.
func (m *Mesh) awaitTurn(t *target) bool {
	var yielded time.Time
	if m.id > t.id {
		yielded = time.Now().Add(headStart)
	}
	for {
		m.mu.Lock()
		free := len(t.told) > 0 || m.sessions[t.id] != nil
		m.mu.Unlock()
		shunned, _ := m.shunned.left(t.id)
		if m.id > t.id && shunned > 0 {
			yielded = time.Now().Add(shunned + headStart)
		} else if time.Until(yielded) > headStart { // it was forgiven meanwhile
			yielded = time.Now().Add(headStart)
		}
		wait := max(shunned, time.Until(yielded))
		if free || wait <= 0 {
			return true
		}
		select {
		case <-time.After(wait):
		case <-t.wake:
		case <-t.ctx.Done():
			return false
		}
	}
}

// reach returns the session with t, dialling if there is none.
func (m *Mesh) reach(ctx context.Context, t *target) (*session, error) {
	select {
	case t.turn <- struct{}{}:
		defer func() { <-t.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if s := m.session(t.id); s != nil {
		if s.ctx.Err() == nil {
			return s, nil
		}
		<-s.gone
	}
	m.mu.Lock()
	endpoints, as := slices.Concat(m.heardAt(t.id), t.told), roleTold
	if m.cfg.Visitor {
		as = roleVisitor
	} else if len(t.told) == 0 {
		as = roleDiscovered
	}
	m.mu.Unlock()

	failure := errors.New("its beacons have stopped")
	for _, at := range endpoints {
		s, err := m.dial(ctx, t.id, at, as)
		if err != nil {
			s = m.session(t.id) // the other end's dial may have won
		}
		if s != nil {
			return s, nil
		}
		if _, refused := errors.AsType[refusal](failure); !refused {
			failure = fmt.Errorf("cannot reach the hub at %s: %w", at.address, err)
		}
	}
	return nil, failure
}

// dial's errors are short, and the same each time for the same cause.
func (m *Mesh) dial(ctx context.Context, id peer.ID, at endpoint, as role) (*session, error) {
	dialer := net.Dialer{Timeout: dialTimeout, KeepAlive: -1}
	conn, err := hostname.Dial(ctx, &dialer, at.network, at.address)
	if errors.Is(err, syscall.ECONNREFUSED) {
		return nil, errors.New("nothing is listening there")
	}
	if lookup, ok := errors.AsType[*net.DNSError](err); ok {
		return nil, errors.New(lookup.Err)
	}
	if err != nil {
		return nil, rootCause(err)
	}
	s, err := m.connect(ctx, conn.(*net.TCPConn), id, as, at)
	if err != nil && !errors.As(err, new(refusal)) && !errors.As(err, new(metAlready)) {
		m.log.Debug("handshake failed", "addr", at.address, "cause", err)
		return nil, errors.New("what listens there did not finish a meshnode handshake")
	}
	return s, err
}

// firstHop returns the session that a call to id starts on. Only a visitor dials for it.
func (m *Mesh) firstHop(ctx context.Context, id peer.ID) (*session, error) {
	if m.ctx.Err() != nil {
		return nil, ErrClosed
	}
	m.mu.Lock()
	s, t := m.sessions[id], m.targets[id]
	m.mu.Unlock()
	if m.cfg.Visitor && t != nil {
		return m.reach(ctx, t)
	}
	if s == nil || !s.linked {
		return nil, fmt.Errorf("%q has %w to %s", m.cfg.Name, ErrNoLink, id)
	}
	return s, nil
}
