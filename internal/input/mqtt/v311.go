package mqtt

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/eclipse/paho.mqtt.golang/packets"
)

// v311 speaks MQTT 3.1.1, with Paho's packets but not its client: that reads a
// message of any size into memory, and this version cannot tell a broker a limit.
type v311 struct {
	socket  net.Conn
	in      *bufio.Reader
	granted chan []byte
	done    chan struct{}
}

func (b broker) hello311(clientID string) *packets.ConnectPacket {
	return &packets.ConnectPacket{
		FixedHeader:  packets.FixedHeader{MessageType: packets.Connect},
		ProtocolName: "MQTT", ProtocolVersion: 4, ClientIdentifier: clientID, Keepalive: keepAliveSeconds,
		Username: b.username, UsernameFlag: b.username != "" || b.password != "",
		Password: []byte(b.password), PasswordFlag: b.password != "",
	}
}

func greet311(ctx context.Context, c *connection, hello *packets.ConnectPacket) error {
	defer context.AfterFunc(ctx, func() { c.socket.Close() })()
	v := &v311{socket: c.socket, in: bufio.NewReader(c.socket), granted: make(chan []byte, 1), done: make(chan struct{})}
	err := v.write(hello)
	var packet packets.ControlPacket
	if err == nil {
		packet, _, err = v.read(timeout)
	}
	answer, ok := packet.(*packets.ConnackPacket)
	switch {
	case err != nil:
		return fmt.Errorf("%w: %w", errNoAnswer, err)
	case !ok:
		return errNoAnswer
	case answer.ReturnCode != packets.Accepted:
		return refusal(answer.ReturnCode)
	}
	c.protocol, c.version, c.resumed, c.done = v, "3.1.1", answer.SessionPresent, v.done
	go func() {
		defer close(v.done)
		c.fail(v.receive(c.deliver))
	}()
	go v.ping()
	return nil
}

// writePacket may be called from many goroutines, since a packet is one write to the socket.
func writePacket(socket net.Conn, p packets.ControlPacket) error {
	_ = socket.SetWriteDeadline(time.Now().Add(timeout))
	return p.Write(socket)
}

func (v *v311) write(p packets.ControlPacket) error { return writePacket(v.socket, p) }

// read keeps only the start of a packet that is beyond maxPacketBytes, and says so.
func (v *v311) read(patience time.Duration) (p packets.ControlPacket, cut bool, err error) {
	_ = v.socket.SetReadDeadline(time.Now().Add(patience))
	kind, err := v.in.ReadByte()
	if err != nil {
		return nil, false, err
	}
	size, err := binary.ReadUvarint(v.in)
	if err != nil {
		return nil, false, err
	}
	kept := min(size, maxPacketBytes)
	p, err = packets.ReadPacket(io.MultiReader(bytes.NewReader(binary.AppendUvarint([]byte{kind}, kept)), v.in))
	// Each piece has its own deadline, or on a slow link the message would come again for ever.
	for left := size - kept; left > 0 && err == nil; left -= min(left, maxPacketBytes) {
		_ = v.socket.SetReadDeadline(time.Now().Add(patience))
		_, err = v.in.Discard(int(min(left, maxPacketBytes)))
	}
	return p, size > kept, err
}

// receive reads until the connection fails. A broker that lives answers the pings.
func (v *v311) receive(deliver func(delivery)) error {
	for {
		packet, cut, err := v.read(keepAliveSeconds*time.Second + timeout)
		if err != nil {
			return err
		}
		switch p := packet.(type) {
		case *packets.PublishPacket:
			deliver(delivery{message{topic: p.TopicName, payload: p.Payload, retained: p.Retain, cut: cut}, p.MessageID, p.Dup})
		case *packets.SubackPacket:
			v.answer(p.ReturnCodes)
		case *packets.UnsubackPacket:
			v.answer(nil)
		}
	}
}

func (v *v311) answer(codes []byte) {
	select {
	case v.granted <- codes:
	default:
	}
}

func (v *v311) ping() {
	for ticks := time.Tick(keepAliveSeconds * time.Second); ; {
		select {
		case <-ticks:
			_ = v.write(packets.NewControlPacket(packets.Pingreq)) // receive notices that no answer comes
		case <-v.done:
			return
		}
	}
}

func (v *v311) subscribe(ctx context.Context, topics []string) ([]byte, error) {
	return v.request(ctx, &packets.SubscribePacket{FixedHeader: packets.FixedHeader{MessageType: packets.Subscribe, Qos: 1},
		MessageID: 1, Topics: topics, Qoss: bytes.Repeat([]byte{1}, len(topics))})
}

func (v *v311) unsubscribe(ctx context.Context, topics []string) error {
	_, err := v.request(ctx, &packets.UnsubscribePacket{FixedHeader: packets.FixedHeader{MessageType: packets.Unsubscribe, Qos: 1},
		MessageID: 2, Topics: topics})
	return err
}

func (v *v311) request(ctx context.Context, p packets.ControlPacket) ([]byte, error) {
	if err := v.write(p); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	select {
	case codes := <-v.granted:
		return codes, nil
	case <-ctx.Done():
	case <-v.done:
	}
	return nil, errors.New("the broker did not answer the subscription")
}

func (v *v311) acknowledge(id uint16) error {
	return v.write(&packets.PubackPacket{FixedHeader: packets.FixedHeader{MessageType: packets.Puback}, MessageID: id})
}

func (v *v311) disconnect() {
	if v.write(packets.NewControlPacket(packets.Disconnect)) != nil {
		v.socket.Close()
	}
	<-v.done
}
