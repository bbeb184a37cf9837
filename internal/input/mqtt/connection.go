package mqtt

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"meshnode/internal/hostname"
)

const (
	timeout          = 10 * time.Second
	keepAliveSeconds = 30
	// maxPacketBytes is four times what a reading can hold.
	maxPacketBytes = 256 << 10
)

// A delivery is a message as either version of the protocol brings it.
type delivery struct {
	message
	id    uint16 // to acknowledge it by; zero at QoS 0
	again bool   // the broker has sent it before
}

// A protocol is one version of MQTT, spoken on a connection that the broker has accepted.
type protocol interface {
	// subscribe asks for QoS 1, and returns the broker's code for each topic.
	subscribe(ctx context.Context, topics []string) ([]byte, error)
	unsubscribe(ctx context.Context, topics []string) error
	acknowledge(id uint16) error
	// disconnect returns once the connection is done.
	disconnect()
}

// A connection is one stay with the broker.
type connection struct {
	socket   net.Conn
	protocol protocol
	version  string
	resumed  bool
	expiry   *uint32 // of the session in seconds, if the broker has set its own
	messages chan delivery
	failures chan error
	closing  chan struct{}
	done     <-chan struct{} // closed after the last message
}

// A refusal is the code with which a broker turned the hub away.
type refusal byte

const noVersion5 refusal = 0x84

func (r refusal) Error() string { return "the broker refused the hub: " + reason(byte(r)) }

var errNoAnswer = errors.New("no MQTT answer; check the port, and whether it needs mqtts:// or a certificate")

// connect prefers MQTT 5, in which the hub can ask for a wide window and a
// session that never expires. Older brokers refuse it, or just hang up.
func (s *subscriber) connect(ctx context.Context) (_ *connection, err error) {
	if s.broker, err = s.Config.broker(); err != nil {
		return nil, err
	}
	c, err := s.broker.open(ctx, s.greet5)
	if errors.Is(err, errNoAnswer) || errors.Is(err, noVersion5) {
		return s.broker.open(ctx, func(ctx context.Context, c *connection) error {
			return greet311(ctx, c, s.broker.hello311(s.ClientID))
		})
	}
	return c, err
}

func (b broker) open(ctx context.Context, greet func(context.Context, *connection) error) (*connection, error) {
	socket, err := b.dial(ctx)
	if err != nil {
		return nil, err
	}
	c := &connection{socket: socket, messages: make(chan delivery), failures: make(chan error, 1), closing: make(chan struct{})}
	if err := greet(ctx, c); err != nil {
		socket.Close()
		return nil, err
	}
	return c, nil
}

func (b broker) dial(ctx context.Context) (net.Conn, error) {
	socket, err := hostname.Dial(ctx, &net.Dialer{Timeout: timeout}, "tcp", b.addr)
	if err != nil || b.tls == nil {
		return socket, err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	secured := tls.Client(socket, b.tls)
	if err := secured.HandshakeContext(ctx); err != nil {
		socket.Close()
		return nil, err
	}
	return secured, nil
}

// reason explains a code of either version: those below 0x80 are of 3.1.1.
func reason(code byte) string {
	known := ""
	switch code {
	case 0x01:
		known = "it speaks neither MQTT 5 nor 3.1.1"
	case 0x02, 0x85:
		known = "it does not accept the client id"
	case 0x03, 0x88:
		known = "it is unavailable"
	case 0x04, 0x86:
		known = "the user name or password is wrong"
	case 0x05, 0x87:
		known = "not authorised; check the user name and password"
	case 0x8b:
		known = "it is shutting down"
	case 0x8e:
		known = "another client has the same id"
	}
	return cmp.Or(known, fmt.Sprintf("reason code 0x%02X", code))
}

func (c *connection) deliver(d delivery) {
	select {
	case c.messages <- d:
	case <-c.closing:
	}
}

// A grant is the broker's answer to a subscription.
type grant struct {
	err      error // no topic is granted
	refusals []error
	unsure   []string // filters granted at QoS 0
	tidied   bool     // the session has no other filters
}

// subscribe drops the stale filters last: a message is better taken twice than not at all.
func (c *connection) subscribe(ctx context.Context, topics, stale []string) (g grant) {
	codes, err := c.protocol.subscribe(ctx, topics)
	if len(codes) != len(topics) {
		return grant{err: cmp.Or(err, errors.New("the broker's answer does not fit the subscription"))}
	}
	for i, code := range codes {
		if code >= 0x80 {
			g.refusals = append(g.refusals, fmt.Errorf("the broker refused topic %q: %s", topics[i], reason(code)))
		} else if code == 0 {
			g.unsure = append(g.unsure, topics[i])
		}
	}
	if len(g.refusals) == len(topics) {
		return grant{err: g.refusals[0]}
	}
	g.tidied = len(stale) == 0 || c.protocol.unsubscribe(ctx, stale) == nil
	return g
}

func (c *connection) acknowledge(id uint16) {
	if err := c.protocol.acknowledge(id); err != nil {
		c.fail(err)
	}
}

// fail ends the connection, and keeps the first reason.
func (c *connection) fail(err error) {
	if errors.Is(err, io.EOF) {
		err = errors.New("the broker hung up")
	}
	select {
	case c.failures <- err:
	default:
	}
	c.socket.Close()
}

// failure says why the connection is done. The MQTT 5 client tells a moment later.
func (c *connection) failure() error {
	select {
	case err := <-c.failures:
		return err
	case <-time.After(time.Second):
		return errors.New("the connection ended")
	}
}

// close lets the broker hang up. Closing a socket that has unread messages
// resets it, and the broker may then never see the last acknowledgements.
func (c *connection) close() {
	close(c.closing)
	defer time.AfterFunc(2*time.Second, func() { c.socket.Close() }).Stop()
	c.protocol.disconnect()
}
