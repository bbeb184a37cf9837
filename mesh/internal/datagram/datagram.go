// Package datagram carries a link's small calls over UDP, beside its TCP
// connection: a packet each way, with 17 bytes of framing and no acknowledgement.
//
// It is only a short cut. Each end has one such call under way at most, and
// numbers them. If no answer comes, the caller sends the call over TCP with its
// number, and Claim there sees to it that it is served once.
//
// Bodies cite the calls before them. A request is sealed together with the history
// that it cites, so an end that remembers another cannot open it, let alone misread it.
package datagram

import (
	"bytes"
	"context"
	"crypto/cipher"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/crypto/chacha20poly1305"
)

// MaxBody keeps a datagram within the 1,280 bytes that every IPv6 path carries.
const MaxBody = 1200

// A datagram's first byte is its kind, and the low bits of its call's number.
const (
	kindRequest = iota << numberBits
	kindPing    // an empty call, which also withdraws the one before
	kindAnswer
	kindHeld // the answer is a failure or too large, and waits to be claimed

	numberBits = 6
	numberMask = 1<<numberBits - 1
)

// confirmAfter falls within the five seconds that Linux waits, after this end
// has sent, before it asks for the neighbour again.
const confirmAfter = time.Second

const keySize, pathSize = chacha20poly1305.KeySize, 8

// A Channel is one end's socket. Open, Accept and Serve set it up, in that order.
type Channel struct {
	conn    net.Conn
	offer   []byte
	out, in cipher.AEAD
	opened  time.Time
	heard   atomic.Int64 // as a time.Duration since opened
	arrived atomic.Uint32
	caller
	server
}

// Open binds a socket to the addresses and ports of a TCP connection, so that
// it needs no port of its own.
func Open(beside net.Conn, dialled bool) (*Channel, error) {
	local, remote := beside.LocalAddr().(*net.TCPAddr), beside.RemoteAddr().(*net.TCPAddr)
	dialer := net.Dialer{LocalAddr: (*net.UDPAddr)(local), Control: sharePort}
	conn, err := dialer.Dial("udp", remote.String())
	if err != nil {
		return nil, err
	}
	if !dialled {
		local, remote = remote, local
	}
	path := sha256.Sum256([]byte(unzoned(local) + " " + unzoned(remote)))
	c := &Channel{conn: conn, opened: time.Now(), offer: append(make([]byte, keySize), path[:pathSize]...)}
	_, _ = rand.Read(c.offer[:keySize]) // never fails
	c.replies = make(chan reply, 1)
	c.out, err = chacha20poly1305.New(c.offer[:keySize])
	return c, err
}

func unzoned(addr *net.TCPAddr) string { return (&net.TCPAddr{IP: addr.IP, Port: addr.Port}).String() }

// Offer is for the other end's Accept, and for nobody else: it holds this end's key.
func (c *Channel) Offer() []byte { return c.offer }

// Accept reports whether datagrams can be used. They cannot if the ends see
// different addresses, as through a tunnel: they would go to a stranger.
func (c *Channel) Accept(offer []byte) bool {
	if len(offer) < len(c.offer) || !bytes.Equal(offer[keySize:len(c.offer)], c.offer[keySize:]) {
		return false
	}
	var err error
	c.in, err = chacha20poly1305.New(offer[:keySize])
	return err == nil
}

// Close makes Serve return.
func (c *Channel) Close() { c.conn.Close() }

// Silence is the time since a sound, new datagram last arrived.
func (c *Channel) Silence() time.Duration {
	return time.Since(c.opened) - time.Duration(c.heard.Load())
}

// Arrived counts the sound datagrams so far. It wraps.
func (c *Channel) Arrived() uint32 { return c.arrived.Load() }

// nonce is never used twice under a key: a number has one request and one reply.
func nonce(kind byte, number uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte{kind, 0, 0, 0}, number)
}

func (c *Channel) send(kind byte, number uint64, body []byte, cited history) {
	// A failure to send is one more way to be lost.
	_, _ = c.conn.Write(c.out.Seal([]byte{kind | byte(number&numberMask)}, nonce(kind, number), body, cited))
}

// open returns a datagram's body, and the history that it was sealed with.
func (c *Channel) open(kind byte, number uint64, sealed []byte) (body []byte, cited history, ok bool) {
	if kind != kindRequest {
		body, err := c.in.Open(nil, nonce(kind, number), sealed, nil)
		return body, nil, err == nil
	}
	// A caller in doubt starts afresh.
	for _, h := range []history{c.remembered(), nil} {
		if short, err := c.in.Open(nil, nonce(kind, number), sealed, h); err == nil {
			body, ok = h.restore(short)
			return body, h, ok
		}
	}
	return nil, nil, false
}

// A Handler answers a request. Its context ends when the caller gives up.
type Handler func(ctx context.Context, request []byte) ([]byte, error)

// Serve reads datagrams until Close, and then waits for its handlers.
func (c *Channel) Serve(ctx context.Context, handle Handler) {
	var handlers sync.WaitGroup
	defer handlers.Wait()
	confirming := time.AfterFunc(confirmAfter, func() { confirm(c.conn) })
	defer confirming.Stop()
	buffer := make([]byte, 1+maxGrowth+MaxBody+chacha20poly1305.Overhead)
	var lastCall, lastReply uint64 // anyone on the radio can play a datagram again
	for {
		n, err := c.conn.Read(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil || n == 0 { // an error is word that an earlier datagram was refused
			continue
		}
		kind, low := buffer[0]&^numberMask, uint64(buffer[0]&numberMask)
		number, last := c.number.Load(), &lastReply
		if kind < kindAnswer {
			number, last = c.nextEndingIn(low), &lastCall
		}
		body, cited, ok := c.open(kind, number, buffer[1:n])
		if !ok || number&numberMask != low || number <= *last {
			continue // forged, repeated or too late
		}
		*last = number
		c.heard.Store(int64(time.Since(c.opened)))
		c.arrived.Add(1)
		confirming.Reset(confirmAfter)
		if kind >= kindAnswer {
			c.takeReply(reply{number, kind == kindHeld, body})
		} else if p := c.begin(ctx, number); p != nil {
			handlers.Go(func() { c.answer(p, kind, body, cited.then(body), handle) })
		}
	}
}
