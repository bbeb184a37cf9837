package port

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"sync"
	"time"

	"meshnode/internal/input/batch"
)

const (
	maxClients = 8
	// maxBacklog is about a minute of telegrams, beyond what the system buffers.
	maxBacklog = 64 << 10
)

// A Mirror passes a port's bytes on to TCP clients, as a bridge does. Nothing
// that they send reaches the meter, and none of them can hold the hub up.
type Mirror struct {
	// Counters say whether it listens, and why not.
	batch.Counters
	address string
	log     *slog.Logger
	refused batch.Throttle

	mu      sync.Mutex
	clients map[*client]bool
}

type client struct {
	conn    net.Conn
	backlog []byte // guarded by the Mirror's mu
	more    chan struct{}
}

// NewMirror returns a mirror for HOST:PORT.
func NewMirror(address string, log *slog.Logger) *Mirror {
	return &Mirror{Counters: batch.Counters{Role: "--pass-on"}, address: address, log: log, clients: map[*client]bool{}}
}

// Copy sends bytes to every client, and hangs up on those who have fallen behind.
func (m *Mirror) Copy(b []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for c := range m.clients {
		c.backlog = append(c.backlog, b...)
		if len(c.backlog) > maxBacklog {
			c.conn.Close()
			delete(m.clients, c)
		}
		select {
		case c.more <- struct{}{}:
		default:
		}
	}
}

// Serve takes clients until ctx ends. It waits for an address that is taken, or not yet this machine's.
func (m *Mirror) Serve(ctx context.Context) {
	m.Persist(ctx, m.log, func(func(...any)) error {
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", m.address)
		if err == nil {
			m.Up.Store(true)
			m.log.Info("passing the port on", "addr", listener.Addr())
			m.accept(ctx, listener)
		}
		return err
	})
}

// accept returns when ctx ends.
func (m *Mirror) accept(ctx context.Context, listener net.Listener) {
	context.AfterFunc(ctx, func() { listener.Close() })
	var served sync.WaitGroup
	defer served.Wait()
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil { // such as too many open files
			time.Sleep(pollEvery)
			continue
		}
		c := &client{conn: conn, more: make(chan struct{}, 1)}
		if m.admit(c) {
			served.Go(func() { m.serve(ctx, c) })
			continue
		}
		conn.Close()
		if m.refused.Allow() {
			m.log.Warn("--pass-on has all the clients that it takes", "limit", maxClients, "refused", conn.RemoteAddr())
		}
	}
}

func (m *Mirror) admit(c *client) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.clients) < maxClients {
		m.clients[c] = true
	}
	return m.clients[c]
}

// serve goes on after a client has finished sending: only a write shows that it has gone.
func (m *Mirror) serve(ctx context.Context, c *client) {
	defer context.AfterFunc(ctx, func() { c.conn.Close() })()
	defer c.conn.Close()
	go func() { _, _ = io.Copy(io.Discard, c.conn) }()
	for err := error(nil); err == nil; {
		select {
		case <-c.more:
			_, err = c.conn.Write(m.takeBacklog(c))
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.clients, c)
}

func (m *Mirror) takeBacklog(c *client) (b []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	b, c.backlog = c.backlog, nil
	return b
}
