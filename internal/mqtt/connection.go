package mqtt

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net"
	"time"

	"github.com/eclipse/paho.golang/packets"
	"github.com/eclipse/paho.golang/paho"
	"github.com/eclipse/paho.golang/paho/session"
	"github.com/eclipse/paho.golang/paho/session/state"
)

const (
	timeout          = 10 * time.Second
	keepAliveSeconds = 30
	// maxPacketBytes is four times what a reading can hold. Brokers leave out larger messages.
	maxPacketBytes = 256 << 10
)

// A connection is one stay with the broker.
type connection struct {
	socket   net.Conn
	client   *paho.Client
	session  *state.State
	resumed  bool
	messages chan *paho.Publish
	failures chan error
	closing  chan struct{}
}

// unacknowledging keeps the client from acknowledging on receipt. Its own manual
// mode polls, and forgets the acknowledgements of its last moments.
type unacknowledging struct{ session.SessionManager }

func (unacknowledging) Ack(*packets.Publish) error { return nil }

func (b broker) dial(ctx context.Context) (net.Conn, error) {
	dialer := &net.Dialer{Timeout: timeout}
	if b.tls == nil {
		return dialer.DialContext(ctx, "tcp", b.addr)
	}
	return (&tls.Dialer{NetDialer: dialer, Config: b.tls}).DialContext(ctx, "tcp", b.addr)
}

func (s *subscriber) connect(ctx context.Context) (*connection, error) {
	socket, err := s.broker.dial(ctx)
	if err != nil {
		return nil, err
	}
	socket = packets.NewThreadSafeConn(socket)
	c := &connection{socket: socket, session: state.NewInMemory(), messages: make(chan *paho.Publish),
		failures: make(chan error, 1), closing: make(chan struct{})}
	c.client = paho.NewClient(paho.ClientConfig{
		Conn:              socket,
		Session:           unacknowledging{c.session},
		PacketTimeout:     timeout,
		OnPublishReceived: []func(paho.PublishReceived) (bool, error){c.deliver},
		OnClientError:     c.fail,
		OnServerDisconnect: func(d *paho.Disconnect) {
			c.fail(fmt.Errorf("the broker hung up: %s", reason(d.ReasonCode)))
		},
	})
	answer, err := c.client.Connect(ctx, &paho.Connect{
		ClientID: s.ClientID, KeepAlive: keepAliveSeconds,
		Username: s.broker.username, UsernameFlag: s.broker.username != "",
		Password: []byte(s.broker.password), PasswordFlag: s.broker.password != "",
		Properties: &paho.ConnectProperties{
			SessionExpiryInterval: new(uint32(math.MaxUint32)),
			ReceiveMaximum:        new(uint16(window)),
			MaximumPacketSize:     new(uint32(maxPacketBytes)),
			RequestProblemInfo:    true,
		},
	})
	switch {
	case err == nil:
		c.resumed = answer.SessionPresent
		return c, nil
	case answer != nil:
		err = fmt.Errorf("the broker refused the hub: %s", reason(answer.ReasonCode))
	default:
		err = fmt.Errorf("no MQTT 5 answer; check the port, and whether it needs mqtts:// or a certificate: %w", err)
	}
	return nil, errors.Join(err, c.session.Close())
}

func reason(code byte) string {
	known := map[byte]string{
		0x84: "it does not speak MQTT 5",
		0x85: "it does not accept the client id",
		0x86: "the user name or password is wrong",
		0x87: "not authorised; check the user name and password",
		0x8b: "it is shutting down",
		0x8e: "another client has the same id",
	}
	return cmp.Or(known[code], fmt.Sprintf("reason code 0x%02X", code))
}

func (c *connection) deliver(p paho.PublishReceived) (bool, error) {
	select {
	case c.messages <- p.Packet:
	case <-c.closing:
	}
	return true, nil
}

// subscribe fails only if no topic is granted, so that one refusal does not cost the others.
func (c *connection) subscribe(ctx context.Context, topics []string, log *slog.Logger) error {
	// Retained messages come with a new subscription only, not at each reconnection.
	const onlyIfNew = 1
	request := &paho.Subscribe{}
	for _, topic := range topics {
		request.Subscriptions = append(request.Subscriptions, paho.SubscribeOptions{Topic: topic, QoS: 1, RetainHandling: onlyIfNew})
	}
	answer, err := c.client.Subscribe(ctx, request)
	if answer == nil || len(answer.Reasons) != len(topics) {
		return cmp.Or(err, errors.New("the broker's answer does not fit the subscription"))
	}
	var refusals []error
	for i, code := range answer.Reasons {
		if code >= 0x80 {
			refusals = append(refusals, fmt.Errorf("the broker refused topic %q: %s", topics[i], reason(code)))
		}
	}
	if len(refusals) == len(topics) {
		return refusals[0]
	}
	for _, err := range refusals {
		log.Error("going on without a topic", "error", err)
	}
	return nil
}

func (c *connection) acknowledge(id uint16) {
	if err := c.session.Ack(&packets.Publish{QoS: 1, PacketID: id}); err != nil {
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

// failure says why the client is done. The library tells a moment later.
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
	if _, err := (&packets.Disconnect{Properties: &packets.Properties{}}).WriteTo(c.socket); err != nil {
		c.socket.Close()
	}
	<-c.client.Done()
	_ = c.session.Close() // it is only in memory
}
