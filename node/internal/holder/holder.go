// Package holder is what a hub does for its neighbours: it takes their data
// symbols, folds them into parity, and keeps their spare copies.
package holder

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/stripe"
	"meshnode/node/internal/wire"
)

// A Holder is a state machine. Its replies may be sent once its commits are synced.
type Holder struct {
	self   ident.ID
	store  *store.Store
	scheme ident.Scheme

	committed store.Ticket
	unswept   []roster.Name // plans that were dropped
	dropped   bool          // a plan, in this epoch
	epoch     uint64
	tallies   map[streamID]wire.Tally
	spares    map[ident.ID]spares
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
func Open(self ident.ID, s *store.Store, scheme ident.Scheme, epoch uint64) (*Holder, error) {
	h := &Holder{
		self: self, store: s, scheme: scheme, epoch: epoch,
		tallies: map[streamID]wire.Tally{}, spares: map[ident.ID]spares{}, damaged: map[ParityID]span.Ranges{},
	}
	return h, errors.Join(
		s.Index(store.DroppedIndex, func(key, _ []byte) error {
			var plan roster.Name
			err := codec.Decode(key, &plan)
			h.unswept = append(h.unswept, plan)
			return err
		}),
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

// Epoch changes when the holder has dropped something that a source may count on.
func (h *Holder) Epoch() uint64 {
	return h.epoch
}

// AdmitDrops ends the epoch if a plan was dropped in it, and reports whether it
// did. That costs an announcement, so it waits until some hub may have counted on the plan.
func (h *Holder) AdmitDrops() (ended bool) {
	ended, h.dropped = h.dropped, false
	if ended {
		h.epoch++
	}
	return ended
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
func (h *Holder) commit(b *store.Batch, id streamID, t wire.Tally) {
	b.SetIndex(id.key(store.TallyIndex), &wire.Held{Plan: id.plan, Source: id.source, Tally: t})
	h.store.Commit(b)
	h.tallies[id], h.committed = t, h.store.Ticket()
}

// Holdings says what is held for a source.
func (h *Holder) Holdings(source ident.ID) (*wire.Holdings, error) {
	// The source takes a tally for an acknowledgement.
	if err := h.store.Refusal(); err != nil && !h.store.Durable(h.committed) {
		return nil, err
	}
	held := h.held(func(id ident.ID) bool { return id == source })
	return &wire.Holdings{Epoch: h.epoch, Held: held, Spares: h.spares[source].Set}, nil
}

// CompareHeld orders tallies by plan and source.
func CompareHeld(a, b wire.Held) int {
	return cmp.Or(roster.CompareNames(a.Plan, b.Plan), ident.Compare(a.Source, b.Source))
}

func (h *Holder) held(of func(source ident.ID) bool) (held []wire.Held) {
	for id, t := range h.tallies {
		if of(id.source) {
			held = append(held, wire.Held{Plan: id.plan, Source: id.source, Tally: t})
		}
	}
	slices.SortFunc(held, CompareHeld)
	return held
}

// Contents lists every tally, in order, and every source's spare copies.
func (h *Holder) Contents() (held []wire.Held, copies []wire.Spares) {
	for _, source := range ident.Sorted(h.spares) {
		copies = append(copies, wire.Spares{Source: source, Set: h.spares[source].Set})
	}
	return h.held(roster.Anyone), copies
}

// Sizes returns the bytes of parity, and of unfolded and spare copies.
func (h *Holder) Sizes(v *roster.View) (parity, copies uint64) {
	for _, p := range v.Plans {
		folded, unfolded := h.SizesUnder(p)
		parity, copies = parity+folded, copies+unfolded
	}
	for _, sp := range h.spares {
		copies += sp.Bytes
	}
	return parity, copies
}

// SizesUnder returns the bytes of parity, and of unfolded copies, under one plan.
func (h *Holder) SizesUnder(p *roster.Plan) (parity, copies uint64) {
	for _, length := range h.Lengths(p) {
		parity += length
	}
	for _, source := range p.Writers() {
		if t := h.tallies[streamID{p.Name, source}]; t.Received > t.Folded {
			if st, err := h.stream(p, source); err == nil {
				copies += st.share.Size(t.Received) - st.share.Size(t.Folded)
			}
		}
	}
	return parity, copies
}

// Holds reports whether anything is held under the plan.
func (h *Holder) Holds(plan roster.Name) bool {
	for id := range h.tallies {
		if id.plan == plan {
			return true
		}
	}
	return false
}

// Drop gives up all that is held under a plan that has expired, in one commit.
// Sweep then deletes the records.
func (h *Holder) Drop(plan roster.Name) {
	var b store.Batch
	for id := range h.tallies {
		if id.plan == plan {
			b.SetRawIndex(id.key(store.TallyIndex), nil)
			delete(h.tallies, id)
		}
	}
	b.SetRawIndex(store.Key(store.DroppedIndex, plan[:]), []byte{})
	h.store.Commit(&b)
	maps.DeleteFunc(h.damaged, func(id ParityID, _ span.Ranges) bool { return id.Plan == plan })
	h.dropped, h.committed, h.unswept = true, h.store.Ticket(), append(h.unswept, plan)
}

// Sweep deletes one commit's worth of what was dropped, and reports whether there was any.
func (h *Holder) Sweep() bool {
	if len(h.unswept) == 0 {
		return false
	}
	if plan := h.unswept[0]; h.store.Sweep(store.Key(store.Parity, plan[:])) && h.store.Sweep(store.Key(store.Unfolded, plan[:])) {
		var b store.Batch
		b.SetRawIndex(store.Key(store.DroppedIndex, plan[:]), nil)
		h.store.Commit(&b)
		h.unswept = h.unswept[1:]
	}
	return true
}

// Sources lists, in order, the hubs that anything is held for.
func (h *Holder) Sources() []ident.ID {
	ids := slices.Collect(maps.Keys(h.spares))
	for id := range h.tallies {
		ids = append(ids, id.source)
	}
	slices.SortFunc(ids, ident.Compare)
	return slices.Compact(ids)
}
