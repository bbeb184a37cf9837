package mqtt

import (
	"context"
	"fmt"
	"math"
	"net"

	"github.com/eclipse/paho.golang/packets"
	"github.com/eclipse/paho.golang/paho"
	"github.com/eclipse/paho.golang/paho/session"
	"github.com/eclipse/paho.golang/paho/session/state"
)

// v5 speaks MQTT 5.
type v5 struct {
	socket  net.Conn
	client  *paho.Client
	session *state.State
}

// unacknowledging keeps the client from acknowledging on receipt. Its own manual
// mode polls, and forgets the acknowledgements of its last moments.
type unacknowledging struct{ session.SessionManager }

func (unacknowledging) Ack(*packets.Publish) error { return nil }

func (s *subscriber) greet5(ctx context.Context, c *connection) error {
	v := &v5{socket: packets.NewThreadSafeConn(c.socket), session: state.NewInMemory()}
	deliver := func(r paho.PublishReceived) (bool, error) {
		p := r.Packet
		c.deliver(delivery{message{topic: p.Topic, payload: p.Payload, retained: p.Retain}, p.PacketID, p.Duplicate()})
		return true, nil
	}
	v.client = paho.NewClient(paho.ClientConfig{
		Conn:              v.socket,
		Session:           unacknowledging{v.session},
		PacketTimeout:     timeout,
		OnPublishReceived: []func(paho.PublishReceived) (bool, error){deliver},
		OnClientError:     c.fail,
		OnServerDisconnect: func(d *paho.Disconnect) {
			c.fail(fmt.Errorf("the broker hung up: %s", reason(d.ReasonCode)))
		},
	})
	answer, err := v.client.Connect(ctx, &paho.Connect{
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
	if err == nil {
		c.protocol, c.version, c.resumed, c.done = v, "5", answer.SessionPresent, v.client.Done()
		if answer.Properties != nil {
			c.expiry = answer.Properties.SessionExpiryInterval
		}
		return nil
	}
	_ = v.session.Close() // it is only in memory
	if answer != nil {
		return refusal(answer.ReasonCode)
	}
	return fmt.Errorf("%w: %w", errNoAnswer, err)
}

func (v *v5) subscribe(ctx context.Context, topics []string) ([]byte, error) {
	// Retained messages come with a new subscription only, not at each reconnection.
	const onlyIfNew = 1
	request := &paho.Subscribe{}
	for _, topic := range topics {
		request.Subscriptions = append(request.Subscriptions, paho.SubscribeOptions{Topic: topic, QoS: 1, RetainHandling: onlyIfNew})
	}
	answer, err := v.client.Subscribe(ctx, request)
	if answer == nil {
		return nil, err
	}
	return answer.Reasons, err
}

func (v *v5) unsubscribe(ctx context.Context, topics []string) error {
	_, err := v.client.Unsubscribe(ctx, &paho.Unsubscribe{Topics: topics})
	return err
}

func (v *v5) acknowledge(id uint16) error {
	return v.session.Ack(&packets.Publish{QoS: 1, PacketID: id})
}

func (v *v5) disconnect() {
	if _, err := (&packets.Disconnect{Properties: &packets.Properties{}}).WriteTo(v.socket); err != nil {
		v.socket.Close()
	}
	<-v.client.Done()
	_ = v.session.Close() // it is only in memory
}
