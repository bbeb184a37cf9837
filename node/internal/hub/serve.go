package hub

import (
	"errors"
	"fmt"
	"slices"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/holder"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/wire"
)

// tallyPage keeps a column's description within one message.
const tallyPage = 8192

// Serve answers a request. Linked says that a hub sent it across one link, so
// that from is authenticated. The answer may be sent once the commits are synced.
func (h *Hub) Serve(from ident.ID, linked bool, request []byte) ([]byte, error) {
	m, err := wire.Decode(request)
	if err != nil {
		return nil, err
	}
	if h.cfg.Level == 1 && !wire.ForLevel1(m) {
		return nil, fmt.Errorf("request kind %d is unknown", request[1])
	}
	reply, err := h.answer(from, linked, m)
	if err != nil {
		return nil, err
	}
	return codec.Append([]byte{}, reply), nil
}

func (h *Hub) answer(from ident.ID, linked bool, request wire.Request) (codec.Value, error) {
	switch m := request.(type) {
	case *wire.Push:
		if err := h.admit(from, linked); err != nil {
			return nil, err
		}
		return h.push(from, m)
	case *wire.Spare:
		if err := h.admit(from, linked); err != nil {
			return nil, err
		}
		return new(wire.Done), h.holder.Spare(from, m)
	case *wire.Clearance:
		if err := h.holder.Clear(h.roster.View(), m); err != nil {
			return nil, err
		}
		if m.CaughtUp {
			h.announcer.caughtUp(m.Source)
		}
		h.mender.noticeDamage()
		return h.holdings(m.Source)
	case *wire.AskHoldings:
		return h.holdings(m.Source)
	case *wire.Compare:
		buckets, entries := h.roster.Differences(m.Digest)
		return &wire.Differences{Buckets: buckets, Entries: entries}, nil
	case *wire.Exchange:
		return h.exchange(m), nil
	case *wire.List:
		return h.links.serveList(from, linked, m), nil
	case *wire.Pull:
		return h.links.servePull(from, linked, m), nil
	case *wire.News:
		if !linked {
			from = ident.ID{}
		}
		return new(wire.Done), h.links.takeNews(from, m)
	case *wire.AskUsage:
		return h.usage(), nil
	case *wire.GiveBack:
		return h.strays.take(m), nil
	case *wire.AskColumn:
		return h.column(m), nil
	case *wire.Fetch:
		if m.SparesOf == (ident.ID{}) {
			return h.source.Fetch(m), nil
		}
		return h.holder.Fetch(m), nil
	case *wire.ReadSymbol:
		return h.source.ReadSymbol(m)
	case *wire.ReadParity:
		if p := h.roster.View().Plan(m.Plan); p != nil {
			defer h.mender.noticeDamage()
			return h.holder.Equation(p, m.Parity, m.Range)
		}
		return &wire.Equation{Range: m.Range}, nil
	case *wire.AskMeters:
		return h.meters.answer(m)
	case *wire.KeepMeters:
		return h.meters.keep(from, linked, m)
	case *wire.AskChapters:
		return h.chapters.answer(m)
	case *wire.KeepChapters:
		return h.chapters.keep(from, linked, m)
	case *wire.Repair:
		return h.progress(m.Round), nil
	}
	return nil, fmt.Errorf("%T is not served", request)
}

// holdings tells a source what is held for it, and how much more there is room for.
func (h *Hub) holdings(source ident.ID) (*wire.Holdings, error) {
	held, err := h.holder.Holdings(source)
	if a := h.roster.View().Hubs[source]; err == nil && a != nil && a.Can(roster.Budget) {
		held.Limited, held.Room = true, h.grants.give(source, len(h.links.up))
	}
	return held, err
}

// errUnknownRecord has the text by which hubs of level 1 know to send their roster.
var errUnknownRecord = errors.New("the plan or its source is not yet known here")

func (h *Hub) exchange(m *wire.Exchange) *wire.Records {
	if len(m.Offer) > 0 {
		h.learnAll(m.Offer)
		h.saveRoster() // the answer tells a neighbour that its announcement is safe here
	}
	reply := &wire.Records{Records: wire.SomeRecords(h.roster, m.Want)}
	if len(m.Want) > 0 && m.Want[0] == wire.Hello && h.cfg.Level > 1 {
		reply.Records[0] = []byte{byte(h.cfg.Level)}
	}
	return reply
}

func (h *Hub) push(from ident.ID, m *wire.Push) (*wire.Tally, error) {
	p := h.roster.View().Plan(m.Plan)
	if p == nil {
		return nil, errUnknownRecord
	}
	defer h.mender.noticeDamage()
	tally, err := h.holder.Push(p, from, m)
	h.grants.use(from, len(m.Data))
	return &tally, err
}

func (h *Hub) column(m *wire.AskColumn) *wire.Column {
	c := &wire.Column{Name: h.cfg.Name, Links: h.links.ids(), Uninformed: h.uninformed()}
	c.Held, c.Spares = h.holder.Contents()
	h.source.Describe(c)
	if h.cfg.Level == 1 {
		c.Expired = nil
	}
	if m.After != nil {
		i, found := slices.BinarySearchFunc(c.Held, *m.After, holder.CompareHeld)
		if found {
			i++
		}
		c.Held = c.Held[i:]
	}
	c.More = len(c.Held) > tallyPage
	if c.More {
		c.Held = c.Held[:tallyPage]
	}
	c.Roster = h.roster.Sum()
	return c
}
