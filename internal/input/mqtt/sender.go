package mqtt

import (
	"context"

	"github.com/eclipse/paho.mqtt.golang/packets"
)

// A Publication is a message to send.
type Publication struct {
	Topic, Payload string
	Retain         bool
}

// A Sender is one connection for publishing, at QoS 0 and in MQTT 3.1.1, which every broker speaks.
type Sender struct{ conn *connection }

// Dial connects without a session. The broker publishes the will if the connection is lost.
func Dial(ctx context.Context, c Config, will Publication) (*Sender, error) {
	b, err := c.broker()
	if err != nil {
		return nil, err
	}
	conn, err := b.open(ctx, func(ctx context.Context, conn *connection) error {
		hello := b.hello311(c.ClientID)
		hello.CleanSession, hello.WillFlag, hello.WillRetain = true, true, will.Retain
		hello.WillTopic, hello.WillMessage = will.Topic, []byte(will.Payload)
		return greet311(ctx, conn, hello)
	})
	return &Sender{conn}, err
}

// Send returns once the message is written. After an error the Sender is of no more use.
func (s *Sender) Send(p Publication) error {
	return writePacket(s.conn.socket, &packets.PublishPacket{
		FixedHeader: packets.FixedHeader{MessageType: packets.Publish, Retain: p.Retain}, TopicName: p.Topic, Payload: []byte(p.Payload)})
}

// Lost gives the reason when the connection fails.
func (s *Sender) Lost() <-chan error { return s.conn.failures }

// Abort hangs up at once, and ends any Send. The broker then publishes the will.
func (s *Sender) Abort() { s.conn.socket.Close() }

// Close says goodbye, after which the broker does not publish the will.
func (s *Sender) Close() { s.conn.close() }
