// Package holder is what a hub does for its neighbours: it takes their data
// symbols, folds them into parity, and keeps their spare copies.
package holder

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/stripe"
	"meshnode/node/internal/wire"
)

// A Holder is safe for concurrent use.
type Holder struct {
	self  ident.ID
	store *store.Store

	mu      sync.Mutex
	epoch   uint64
	tallies map[streamID]wire.Tally
	spares  map[ident.ID]spares
	// damaged lists the parity that is known to be missing, by position.
	damaged map[ParityID]span.Ranges
}

type streamID struct {
	plan   roster.Name
	source ident.ID
}

func (id streamID) key(kind store.Kind) []byte { return store.Key(kind, id.plan[:], id.source[:]) }

// A ParityID names one of this hub's parity symbols.
type ParityID struct {
	Plan  roster.Name
	Index int
}

// Open loads what the store holds for others. The epoch must be random.
func Open(self ident.ID, s *store.Store, epoch uint64) (*Holder, error) {
	h := &Holder{
		self: self, store: s, epoch: epoch,
		tallies: map[streamID]wire.Tally{}, spares: map[ident.ID]spares{}, damaged: map[ParityID]span.Ranges{},
	}
	return h, errors.Join(
		s.Index(store.TallyIndex, func(_, value []byte) error {
			var held wire.Held
			err := codec.Decode(value, &held)
			h.tallies[streamID{held.Plan, held.Source}] = held.Tally
			return err
		}),
		s.Index(store.SpareIndex, func(_, value []byte) error {
			var sp spares
			err := codec.Decode(value, &sp)
			h.spares[sp.Source] = sp
			return err
		}))
}

// Epoch changes whenever the holder drops something unasked.
func (h *Holder) Epoch() uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.epoch
}

// A stream is one source's stream under one plan, as this holder sees it.
type stream struct {
	streamID
	*roster.Plan
	me, hub int // the holder's and the source's numbers in the code
	share   stripe.Share
}

func (h *Holder) stream(p *roster.Plan, source ident.ID) (stream, error) {
	me, amMember := p.Index(h.self)
	hub, isMember := p.Index(source)
	if amMember && isMember {
		if share, ok := p.Share(hub, me); ok {
			return stream{streamID{p.Name, source}, p, me, hub, share}, nil
		}
	}
	return stream{}, fmt.Errorf("plan %s gives this hub nothing of %s to hold", p.Name, source)
}

// commit stores a stream's new tally with the changes that it describes.
func (h *Holder) commit(b *store.Batch, id streamID, t wire.Tally) error {
	b.SetIndex(id.key(store.TallyIndex), &wire.Held{Plan: id.plan, Source: id.source, Tally: t})
	if err := h.store.Commit(b); err != nil {
		return err
	}
	h.tallies[id] = t
	return nil
}

// Holdings says what is held for a source.
func (h *Holder) Holdings(source ident.ID) *wire.Holdings {
	h.mu.Lock()
	defer h.mu.Unlock()
	held := slices.DeleteFunc(h.held(), func(t wire.Held) bool { return t.Source != source })
	return &wire.Holdings{Epoch: h.epoch, Held: held, Spares: h.spares[source].Set}
}

// CompareHeld orders tallies by plan and source.
func CompareHeld(a, b wire.Held) int {
	return cmp.Or(roster.CompareNames(a.Plan, b.Plan), ident.Compare(a.Source, b.Source))
}

func (h *Holder) held() []wire.Held {
	held := make([]wire.Held, 0, len(h.tallies))
	for id, t := range h.tallies {
		held = append(held, wire.Held{Plan: id.plan, Source: id.source, Tally: t})
	}
	slices.SortFunc(held, CompareHeld)
	return held
}

// Contents lists every tally, in order, and every source's spare copies.
func (h *Holder) Contents() (held []wire.Held, copies []wire.Spares) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, source := range ident.Sorted(h.spares) {
		copies = append(copies, wire.Spares{Source: source, Set: h.spares[source].Set})
	}
	return h.held(), copies
}

// Sizes returns the bytes of parity, and of unfolded and spare copies.
func (h *Holder) Sizes(v *roster.View) (parity, copies uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	plans := map[*roster.Plan]int{}
	for id, t := range h.tallies {
		if p := v.Plan(id.plan); p != nil {
			if st, err := h.stream(p, id.source); err == nil {
				plans[p] = st.me
				copies += st.share.Size(t.Received) - st.share.Size(t.Folded)
			}
		}
	}
	for p, me := range plans {
		for index := range p.Matrix.Hubs[me].Parity {
			parity += longest(h.lengths(p, me, index))
		}
	}
	for _, sp := range h.spares {
		copies += sp.Bytes
	}
	return parity, copies
}

// Holds reports whether anything is held under the plan.
func (h *Holder) Holds(plan roster.Name) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	for id := range h.tallies {
		if id.plan == plan {
			return true
		}
	}
	return false
}

// Drop deletes all that is held under a plan that has expired. The tallies go
// last, so that a drop that is cut short is made again.
func (h *Holder) Drop(plan roster.Name) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, kind := range []store.Kind{store.Parity, store.Unfolded} {
		if err := h.store.DeleteAll(store.Key(kind, plan[:])); err != nil {
			return err
		}
	}
	var b store.Batch
	for id := range h.tallies {
		if id.plan == plan {
			b.SetRawIndex(id.key(store.TallyIndex), nil)
		}
	}
	if err := h.store.Commit(&b); err != nil {
		return err
	}
	maps.DeleteFunc(h.tallies, func(id streamID, _ wire.Tally) bool { return id.plan == plan })
	maps.DeleteFunc(h.damaged, func(id ParityID, _ span.Ranges) bool { return id.Plan == plan })
	h.epoch++
	return nil
}
