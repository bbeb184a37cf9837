package collect_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"meshnode/erasure"
	"meshnode/internal/codec"
	"meshnode/internal/household"
	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/collect"
	"meshnode/node/internal/holder"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/store/storetest"
	"meshnode/node/internal/stripe"
	"meshnode/node/internal/wire"
	"meshnode/node/reading"
	"meshnode/node/report"
)

// A mesh is the hubs a to d, all linked, with r = 1, and nothing that acts by itself: a test
// lays out what each has. Under its plan b holds the stream of a.
type mesh struct {
	*testing.T
	hubs   []*hub
	roster *roster.Roster
	plan   *roster.Plan
	// asked, unless nil, sees each request before it is answered.
	asked func(*hub, wire.Request)
}

type hub struct {
	ident.Key
	name     string
	off      bool
	segments []segment.Segment
	holder   *holder.Holder
	next     uint64
	said     roster.Announcement
}

func newMesh(t *testing.T) (m *mesh, a, b, c, d *hub) {
	m = &mesh{T: t, roster: roster.New(ident.Ed25519{}, 1)}
	var ids []ident.ID
	for i := range 4 {
		key := ident.Key{Private: ed25519.NewKeyFromSeed(bytes.Repeat([]byte{byte(i)}, 32)), Scheme: ident.Ed25519{}}
		m.hubs, ids = append(m.hubs, &hub{Key: key}), append(ids, key.ID())
	}
	slices.SortFunc(ids, ident.Compare)
	slices.SortFunc(m.hubs, func(x, y *hub) int { return ident.Compare(x.ID(), y.ID()) })
	for i, h := range m.hubs {
		var err error
		h.holder, err = holder.Open(h.ID(), storetest.New(t).Store, ident.Ed25519{}, 0)
		m.must(err)
		h.name = string(rune('a' + i))
		h.said = roster.Announcement{Name: h.name, Tolerate: 1, Unit: 64, Links: slices.Delete(slices.Clone(ids), i, i+1)}
		h.said.Level = roster.Level
		m.announce(h)
	}
	columns := []erasure.Column{{DataSymbols: 1}, {DataSymbols: 1, Parity: [][]erasure.Term{{{Coefficient: 1}}}}}
	m.sign(m.hubs[0], &roster.Plan{
		Generation: 1, Tolerate: 1, Members: ids[:2], Units: []int{64, 64}, Matrix: erasure.Code{Tolerate: 1, Hubs: columns},
	})
	m.plan = m.roster.View().Plans[0]
	return m, m.hubs[0], m.hubs[1], m.hubs[2], m.hubs[3]
}

func (m *mesh) must(err error) {
	if m.Helper(); err != nil {
		m.Fatal(err)
	}
}

func (m *mesh) sign(h *hub, body roster.Body) {
	_, err := m.roster.Add(roster.Sign(h.Key, body))
	m.must(err)
}

func (m *mesh) announce(h *hub) {
	h.said.Number++
	m.sign(h, &h.said)
}

// put gives a hub a segment of ten readings.
func (m *mesh) put(h *hub) segment.Segment {
	start := time.Date(2026, 1, 1, int(h.next), 0, 0, 0, time.UTC)
	bodies, err := segment.Pack(slices.Collect(household.Readings(1, h.name, start, time.Minute, 10)), nil)
	m.must(err)
	seg, err := segment.Parse(bodies[0].SignBy(h.Key, 1, h.next))
	m.must(err)
	h.segments, h.next = append(h.segments, seg), h.next+10
	return seg
}

// fold has b hold a's stream of one segment as parity.
func (m *mesh) fold(seg segment.Segment) roster.End {
	frame := stripe.Frame(seg.Bytes())
	end := uint64(len(frame))
	_, err := m.hubs[1].holder.Push(m.plan, m.hubs[0].ID(), &wire.Push{Range: span.Range{To: end}, Data: frame, Mark: end})
	m.must(err)
	return roster.End{Plan: m.plan.Name, Offset: end, Final: true}
}

// heal has an adopter take all that a hub has, and sign a whole cover.
func (m *mesh) heal(lost, adopter *hub, ends ...roster.End) {
	lost.off, adopter.segments = true, append(adopter.segments, lost.segments...)
	m.sign(adopter, &roster.Cover{Hub: lost.ID(), Number: lost.said.Number, Whole: true, Ends: ends})
}

func (*mesh) Each(n, _ int, work func(int)) {
	for i := range n {
		work(i)
	}
}

func (m *mesh) Call(_ context.Context, route []ident.ID, request wire.Request) ([]byte, error) {
	h := m.hubs[slices.IndexFunc(m.hubs, func(h *hub) bool { return h.ID() == route[len(route)-1] })]
	if m.asked != nil {
		m.asked(h, request)
	}
	if h.off {
		return nil, errors.New("no link")
	}
	reply, err := m.answer(h, request)
	if err != nil {
		return nil, err
	}
	return codec.Append([]byte{}, reply), nil
}

func (m *mesh) answer(h *hub, request wire.Request) (codec.Value, error) {
	switch r := request.(type) {
	case *wire.AskColumn:
		c := &wire.Column{Name: h.name, Roster: m.roster.Sum(), Links: h.said.Links, Have: span.Set{}, Expired: span.Set{}}
		c.Held, c.Spares = h.holder.Contents()
		for _, seg := range h.segments {
			c.Have.Add(store.SpanOf(seg))
		}
		return c, nil
	case *wire.List:
		return &wire.News{Entries: m.roster.Since(0, nil, func(*roster.Plan) bool { return true })}, nil
	case *wire.Exchange:
		return &wire.Records{Records: wire.SomeRecords(m.roster, r.Want)}, nil
	case *wire.ReadParity:
		return h.holder.Equation(m.plan, r.Parity, r.Range)
	case *wire.Fetch:
		if r.SparesOf != (ident.ID{}) {
			return h.holder.Fetch(r), nil
		}
		reply := &wire.Fetched{Passed: r.Set}
		for _, seg := range h.segments {
			if r.Set.Has(store.SpanOf(seg)) {
				reply.Segments = append(reply.Segments, seg.Bytes())
			}
		}
		return reply, nil
	}
	return nil, fmt.Errorf("%T is not served", request)
}

// expect collects through d, and compares whose readings came, how, and whether that is called all.
func (m *mesh) expect(o collect.Options, complete bool, want string) report.Collection {
	m.Helper()
	entry, came := m.hubs[3].ID(), map[string]int{}
	o.Period = wire.Always
	c := collect.New(m, ident.Ed25519{}, []collect.Entry{{ID: entry, Route: []ident.ID{entry}}})
	got, err := c.Collect(m.Context(), o, func(origin reading.Origin, seg segment.Segment) error {
		came[origin.Name] += seg.Count
		return nil
	})
	m.must(err)
	var hubs []string
	for _, o := range got.Hubs {
		if came[o.Name] > 0 || o.Source != report.Direct {
			hubs = append(hubs, fmt.Sprint(o.Name, " ", o.Source, " ", came[o.Name]))
		}
	}
	if text := fmt.Sprint(hubs); got.Complete != complete || text != "["+want+"]" {
		m.Errorf("got %s, not [%s] and complete=%v: %+v", text, want, complete, got)
	}
	return got
}
