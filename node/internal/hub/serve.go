package hub

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/holder"
	"meshnode/node/internal/wire"
)

// tallyPage keeps a column's description within one message.
const tallyPage = 8192

// Serve answers a request. Linked says that a hub sent it across one link, so
// that from is authenticated.
func (h *Hub) Serve(_ context.Context, from ident.ID, linked bool, request []byte) ([]byte, error) {
	m, err := wire.Decode(request)
	if err != nil {
		return nil, err
	}
	reply, err := h.answer(from, linked, m)
	if err != nil {
		return nil, err
	}
	return codec.Append(nil, reply), nil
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
		return new(wire.Done), h.spare(from, m)
	case *wire.Release:
		if err := h.holder.Release(h.roster.View(), m); err != nil {
			return nil, err
		}
		if m.CaughtUp {
			h.announcer.caughtUp(m.Source)
		}
		return h.holder.Holdings(m.Source), nil
	case *wire.AskHoldings:
		return h.holder.Holdings(m.Source), nil
	case *wire.Compare:
		buckets, entries := h.roster.Differences(m.Digest)
		return &wire.Differences{Buckets: buckets, Entries: entries}, nil
	case *wire.Exchange:
		for _, raw := range m.Offer {
			if len(raw) > 0 {
				h.Gossip(raw)
			}
		}
		return &wire.Records{Records: wire.SomeRecords(h.roster, m.Want)}, nil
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
			return h.holder.Equation(p, m.Parity, m.Range)
		}
		return &wire.Equation{Range: m.Range}, nil
	case *wire.Repair:
		return h.progress(m.Round), nil
	}
	return nil, fmt.Errorf("%T is not served", request)
}

// admit takes data only across a link, and only from a hub that the roster
// names and does not take for dead, so that a collector will look for it.
func (h *Hub) admit(from ident.ID, linked bool) error {
	if !linked {
		return errors.New("data is taken only from a neighbour")
	}
	if v := h.roster.View(); v.Hubs[from] == nil || v.Adopted(from) != nil {
		return wire.ErrUnknownRecord
	}
	return nil
}

func (h *Hub) push(from ident.ID, m *wire.Push) (*wire.Tally, error) {
	p := h.roster.View().Plan(m.Plan)
	if p == nil {
		return nil, wire.ErrUnknownRecord
	}
	// Parity is of no use without its description.
	if err := h.saveRoster(); err != nil {
		return nil, err
	}
	tally, err := h.holder.Push(p, from, m)
	return &tally, err
}

func (h *Hub) spare(from ident.ID, m *wire.Spare) error {
	if err := h.saveRoster(); err != nil {
		return err
	}
	return h.holder.Spare(from, m)
}

func (h *Hub) column(m *wire.AskColumn) *wire.Column {
	c := &wire.Column{Name: h.cfg.Name, Links: h.cfg.Net.Links(), Bereft: h.bereft()}
	c.Held, c.Spares = h.holder.Contents()
	c.Have, c.Streams = h.source.Contents()
	if m.After != nil {
		i, found := slices.BinarySearchFunc(c.Held, *m.After, holder.CompareHeld)
		if found {
			i++
		}
		c.Held = c.Held[i:]
	}
	if c.More = len(c.Held) > tallyPage; c.More {
		c.Held = c.Held[:tallyPage]
	}
	c.Roster = h.roster.Sum()
	return c
}
