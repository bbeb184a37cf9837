package holder

import (
	"errors"
	"fmt"
	"slices"

	"meshnode/erasure"
	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

// maxUnfolded bounds a stream's copies; an honest source stays well below it.
const maxUnfolded = 4 << 20

// Push takes a source's bytes if they follow on from what is held, and folds
// up to its mark. A repeat changes nothing.
func (h *Holder) Push(p *roster.Plan, source ident.ID, m *wire.Push) (wire.Tally, error) {
	st, err := h.stream(p, source)
	if err != nil {
		return wire.Tally{}, err
	}
	if uint64(len(m.Data)) != st.share.Size(m.Range.To)-st.share.Size(m.Range.From) {
		return wire.Tally{}, errors.New("the push's length does not fit its range")
	}
	if slices.Contains(h.unswept, p.Name) {
		return wire.Tally{}, errors.New("the plan was dropped here, and is still being deleted")
	}
	// Even the answer to a repeat would be an acknowledgement.
	if err := h.store.Refusal(); err != nil {
		return wire.Tally{}, err
	}
	t := h.tallies[st.streamID]
	if m.Range.From != t.Received || !wire.SameHash(m.FromHash, t.Hash) {
		return t, nil
	}
	if len(m.Data) > 0 {
		if err := h.store.Room(); err != nil {
			return t, err
		}
		if st.share.Size(m.Range.To) > st.share.Size(max(m.Mark, t.Mark))+maxUnfolded {
			return t, fmt.Errorf("more than %d bytes were pushed beyond the mark", maxUnfolded)
		}
	}
	// The usual push folds the one before it, and the store writes both at once.
	if !h.foldUpTo(st, m.Mark) || len(m.Data) == 0 {
		return h.tallies[st.streamID], nil
	}
	var b store.Batch
	b.Put(append(st.key(store.Unfolded), store.Number(st.share.Size(m.Range.To))...), m.Data)
	t = h.tallies[st.streamID]
	t.Received, t.Hash = m.Range.To, m.ToHash
	h.commit(&b, st.streamID, t)
	h.foldUpTo(st, m.Mark)
	return h.tallies[st.streamID], nil
}

// foldUpTo folds all that is held below the mark, and never anything beyond it:
// until every holder has those bytes, folding them could make other hubs' data
// unsolvable. It reports false if a copy was damaged.
func (h *Holder) foldUpTo(st stream, mark uint64) bool {
	for {
		t := h.tallies[st.streamID]
		t.Mark = max(t.Mark, mark)
		var b store.Batch
		// As much as one commit takes. A few bytes may touch a chunk of every parity symbol.
		for to := min(t.Mark, t.Received); to > t.Folded; to = t.Folded + (to-t.Folded)/2 {
			if st.share.Size(to)-st.share.Size(t.Folded) > wire.MaxWrite {
				continue
			}
			b = (store.Batch{})
			if !h.fold(&b, st, span.Range{From: t.Folded, To: to}) {
				h.forgetCopies(st)
				return false
			}
			if !b.Full() || to == t.Folded+1 {
				t.Folded = to
			}
		}
		if t == h.tallies[st.streamID] {
			return true
		}
		h.commit(&b, st.streamID, t)
	}
}

// A term is some bytes of a data symbol, to be added to a parity symbol.
type term struct {
	span.Range
	data        []byte
	coefficient byte
}

// fold adds to b the folding of a range of the stream. It reports false if a copy is damaged.
func (h *Holder) fold(b *store.Batch, st stream, r span.Range) bool {
	held := span.Range{From: st.share.Size(r.From), To: st.share.Size(r.To)}
	copies, spent := h.readCopies(st, held)
	if !copies.Known.Covers(held) {
		return false
	}
	for index, all := range st.Matrix.Hubs[st.me].Parity {
		var terms []term
		for _, t := range all {
			if t.Hub != st.hub {
				continue
			}
			part := span.Range{From: st.share.Layout.Length(r.From, t.Symbol), To: st.share.Layout.Length(r.To, t.Symbol)}
			if part.Size() > 0 {
				terms = append(terms, term{part, st.symbolFrom(t.Symbol, part, copies, held.From).Data, t.Coefficient})
			}
		}
		if len(terms) > 0 {
			h.foldInto(b, st, index, terms)
		}
	}
	for _, key := range spent {
		b.Delete(key)
	}
	return true
}

// foldInto adds terms to a parity symbol, all at once since they may share
// chunks. A damaged chunk stays missing until a scrub works it out afresh.
func (h *Holder) foldInto(b *store.Batch, st stream, index int, terms []term) {
	id, length := ParityID{st.plan, index}, longest(h.lengths(st.Plan, st.me, index))
	grown := length
	for _, t := range terms {
		grown = max(grown, t.To)
	}
	var touched span.Ranges
	for _, t := range terms {
		touched = touched.Union(span.Ranges{Chunks(t.Range, grown)})
	}
	for _, whole := range touched {
		old := h.readParity(id, whole, length)
		parity := append(old.Data, make([]byte, whole.Size()-uint64(len(old.Data)))...)
		for _, t := range terms {
			if t.From >= whole.From && t.To <= whole.To {
				erasure.Fold(parity[t.From-whole.From:], t.data, t.coefficient)
			}
		}
		writeParity(b, id, whole, parity, old.Known.Union(span.Of(length, whole.To)))
	}
}

// readCopies returns a range of the holder's share from the unfolded records,
// which are keyed by where they end in it, and the keys of those used up.
func (h *Holder) readCopies(st stream, r span.Range) (copies wire.Bytes, spent [][]byte) {
	if r.Size() == 0 {
		return copies, nil
	}
	copies.Data = make([]byte, r.Size())
	prefix := st.key(store.Unfolded)
	h.store.Each(prefix, append(st.key(store.Unfolded), store.Number(r.From+1)...), func(key, value []byte) bool {
		end := store.LastNumber(key)
		start := end - uint64(len(value))
		if from, to := max(start, r.From), min(end, r.To); from < to {
			copy(copies.Data[from-r.From:], value[from-start:to-start])
			copies.Known = copies.Known.Union(span.Of(from, to))
		}
		if end <= r.To {
			spent = append(spent, key)
		}
		return end < r.To
	})
	return copies, spent
}

// symbolFrom picks a range of one symbol out of copies, which start at that
// position in the share.
func (st stream) symbolFrom(symbol int, r span.Range, copies wire.Bytes, start uint64) wire.Bytes {
	out := wire.Bytes{Data: make([]byte, r.Size())}
	for p := range st.share.Layout.SymbolPieces(symbol, r.From, r.To) {
		at := st.share.Size(p.Offset)
		copy(out.Data[p.Position-r.From:], copies.Data[at-start:][:p.Size])
		for _, known := range span.Of(at, at+p.Size).Intersect(copies.Known) {
			out.Known = out.Known.Union(span.Of(p.Position+known.From-at, p.Position+known.To-at))
		}
	}
	return out
}

// forgetCopies goes back to what is folded. The source sees that in the tally,
// and pushes the rest again if it is wanted.
func (h *Holder) forgetCopies(st stream) {
	for swept := false; !swept; {
		swept = h.store.Sweep(st.key(store.Unfolded))
	}
	t := h.tallies[st.streamID]
	t.Received, t.Hash = t.Folded, 0
	h.commit(new(store.Batch), st.streamID, t)
}

// Clear folds and drops what a source says it may.
func (h *Holder) Clear(v *roster.View, m *wire.Clearance) error {
	if m.Holder != h.self || !m.Genuine(h.scheme) {
		return errors.New("the clearance is not signed for this hub")
	}
	if m.Epoch != h.epoch {
		return errors.New("the clearance is for an earlier epoch")
	}
	if err := h.store.Refusal(); err != nil && len(m.Ends)+len(m.Spares) > 0 {
		return err
	}
	for _, end := range m.Ends {
		p := v.Plan(end.Plan)
		if _, held := h.tallies[streamID{end.Plan, m.Source}]; !held || p == nil {
			return fmt.Errorf("nothing is held under plan %s", end.Plan)
		}
		st, err := h.stream(p, m.Source)
		if err != nil {
			return err
		}
		h.foldUpTo(st, end.Offset)
		if t := h.tallies[st.streamID]; end.Final && t.Mark == end.Offset && t.Received > t.Folded {
			h.forgetCopies(st)
		}
	}
	h.dropSpares(m.Source, m.Spares)
	return nil
}
