// Package wire is the messages that hubs and collectors exchange.
//
// A request is a version byte, a kind byte and the fields; a reply is the
// fields alone, in the request's version.
package wire

import (
	"context"
	"errors"
	"fmt"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
)

const (
	version = 1
	// MaxData is the most segment or symbol bytes that a reply carries.
	MaxData = 1 << 20
	// MaxWrite is the most that a request has a hub store: one largest segment.
	MaxWrite = 257 << 10
)

// A Network carries calls, and runs work side by side.
type Network interface {
	// Call sends a request along a route, which starts at a link and goes on hop by hop.
	Call(ctx context.Context, route []ident.ID, request Request) ([]byte, error)
	// Each runs work(0) to work(n-1), at most limit at a time, and waits for them.
	// They must not wait for each other.
	Each(n, limit int, work func(i int))
}

// A Request is one of this package's request types.
type Request interface {
	codec.Value
	kind() byte
}

func (*Compare) kind() byte      { return 1 }
func (*Exchange) kind() byte     { return 2 }
func (*AskHoldings) kind() byte  { return 3 }
func (*Push) kind() byte         { return 4 }
func (*Spare) kind() byte        { return 5 }
func (*Clearance) kind() byte    { return 6 }
func (*AskColumn) kind() byte    { return 7 }
func (*Fetch) kind() byte        { return 8 }
func (*ReadSymbol) kind() byte   { return 9 }
func (*ReadParity) kind() byte   { return 10 }
func (*Repair) kind() byte       { return 11 }
func (*List) kind() byte         { return 12 }
func (*News) kind() byte         { return 13 }
func (*AskUsage) kind() byte     { return 14 }
func (*GiveBack) kind() byte     { return 15 }
func (*AskMeters) kind() byte    { return 16 }
func (*KeepMeters) kind() byte   { return 17 }
func (*AskChapters) kind() byte  { return 18 }
func (*KeepChapters) kind() byte { return 19 }
func (*Pull) kind() byte         { return 20 }

// ForLevel1 reports whether a hub of level 1 knows the request.
func ForLevel1(r Request) bool { return r.kind() <= 11 }

func newRequest(kind byte) Request {
	switch kind {
	case 1:
		return new(Compare)
	case 2:
		return new(Exchange)
	case 3:
		return new(AskHoldings)
	case 4:
		return new(Push)
	case 5:
		return new(Spare)
	case 6:
		return new(Clearance)
	case 7:
		return new(AskColumn)
	case 8:
		return new(Fetch)
	case 9:
		return new(ReadSymbol)
	case 10:
		return new(ReadParity)
	case 11:
		return new(Repair)
	case 12:
		return new(List)
	case 13:
		return new(News)
	case 14:
		return new(AskUsage)
	case 15:
		return new(GiveBack)
	case 16:
		return new(AskMeters)
	case 17:
		return new(KeepMeters)
	case 18:
		return new(AskChapters)
	case 19:
		return new(KeepChapters)
	case 20:
		return new(Pull)
	}
	return nil
}

// Encode returns a request's bytes.
func Encode(r Request) []byte { return codec.Append([]byte{version, r.kind()}, r) }

// Decode reads a request, which keeps b.
func Decode(b []byte) (Request, error) {
	if len(b) < 2 {
		return nil, errors.New("empty request")
	}
	if b[0] != version {
		return nil, fmt.Errorf("protocol version %d is unknown; this hub speaks version %d", b[0], version)
	}
	r := newRequest(b[1])
	if r == nil {
		return nil, fmt.Errorf("request kind %d is unknown", b[1])
	}
	if err := codec.Decode(b[2:], r); err != nil {
		return nil, fmt.Errorf("malformed request of kind %d: %w", b[1], err)
	}
	return r, nil
}

// Call sends a request along a route and fills in the reply.
func Call(ctx context.Context, net Network, route []ident.ID, request Request, reply codec.Value) error {
	b, err := net.Call(ctx, route, request)
	if err != nil {
		return err
	}
	return DecodeReply(b, reply)
}

// DecodeReply fills in a reply, which keeps b.
func DecodeReply(b []byte, reply codec.Value) error {
	if err := codec.Decode(b, reply); err != nil {
		return fmt.Errorf("malformed reply: %w", err)
	}
	return nil
}

// Done is the reply that says nothing more.
type Done struct{}

// Code describes no fields.
func (*Done) Code(*codec.Coder) {}

func codeBlobs(c *codec.Coder, blobs *[][]byte) {
	codec.List(c, blobs, 1<<16, func(b *[]byte, c *codec.Coder) { c.Bytes(b, MaxData) })
}
