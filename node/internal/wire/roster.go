package wire

import (
	"context"
	"errors"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
)

// Compare asks where a hub's roster differs from a digest.
type Compare struct{ Digest []uint64 }

// Code describes the request to a coder.
func (m *Compare) Code(c *codec.Coder) {
	codec.List(c, &m.Digest, roster.MaxBuckets, func(v *uint64, c *codec.Coder) { c.Word(v) })
	c.Require(len(m.Digest) > 0, "empty digest")
}

// Differences answers Compare.
type Differences struct {
	Buckets []int
	Entries []roster.Entry
}

// Code describes the reply to a coder.
func (m *Differences) Code(c *codec.Coder) {
	codec.List(c, &m.Buckets, roster.MaxBuckets, func(v *int, c *codec.Coder) { c.Int(v, roster.MaxBuckets) })
	codec.List(c, &m.Entries, roster.MaxRecords, (*roster.Entry).Code)
}

// Exchange offers records and asks for others.
type Exchange struct {
	Offer [][]byte
	Want  []roster.Name
}

// Code describes the request to a coder.
func (m *Exchange) Code(c *codec.Coder) {
	codeBlobs(c, &m.Offer)
	codec.List(c, &m.Want, roster.MaxRecords, (*roster.Name).Code)
}

// Records answers Exchange with the first of the wanted records, in order. One
// that the hub no longer has is empty.
type Records struct{ Records [][]byte }

// Code describes the reply to a coder.
func (m *Records) Code(c *codec.Coder) { codeBlobs(c, &m.Records) }

// SomeRecords returns the first of the records that fit one message.
func SomeRecords(r *roster.Roster, keys []roster.Name) (records [][]byte) {
	for size := 0; len(records) < len(keys) && size < MaxData/2; {
		raw := r.Raw(keys[len(records)])
		records, size = append(records, raw), size+len(raw)+4
	}
	return records
}

// Reconcile hands learn the records that the hub at the route's end has and r
// lacks. With offer, that hub gets those that it lacks too.
func Reconcile(ctx context.Context, net Network, route []ident.ID, r *roster.Roster, offer bool, learn func([]byte)) error {
	digest := r.Digest()
	var diff Differences
	if err := Call(ctx, net, route, &Compare{digest}, &diff); err != nil {
		return err
	}
	want, give := r.Compare(len(digest), diff.Buckets, diff.Entries)
	if !offer {
		give = nil
	}
	for len(want) > 0 || len(give) > 0 {
		request := &Exchange{SomeRecords(r, give), want}
		var reply Records
		if err := Call(ctx, net, route, request, &reply); err != nil {
			return err
		}
		if n := len(reply.Records); n > len(want) || n == 0 && len(want) > 0 {
			return errors.New("the hub sent other records than were asked for")
		}
		for _, raw := range reply.Records {
			if len(raw) > 0 {
				learn(raw)
			}
		}
		want, give = want[len(reply.Records):], give[len(request.Offer):]
	}
	return nil
}
