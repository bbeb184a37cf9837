package holder

import (
	"errors"
	"fmt"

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
	h.mu.Lock()
	defer h.mu.Unlock()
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

	// The usual push folds the one before it, and one commit does for both.
	var b store.Batch
	t.Mark = max(t.Mark, m.Mark)
	if !h.foldStep(&b, st, &t) {
		return h.forgetCopies(st)
	}
	if len(m.Data) > 0 {
		b.Put(append(st.key(store.Unfolded), store.Number(st.share.Size(m.Range.To))...), m.Data)
		t.Received, t.Hash = m.Range.To, m.ToHash
		// What went only to other holders is passed now, not in a commit of its own.
		if to := min(t.Mark, t.Received); to > t.Folded && st.share.Size(to) == st.share.Size(t.Folded) {
			t.Folded = to
		}
	}
	if t != h.tallies[st.streamID] {
		if err := h.commit(&b, st.streamID, t); err != nil {
			return t, err
		}
	}
	return h.foldUpTo(st, m.Mark)
}

// foldUpTo folds all that is held below the mark.
func (h *Holder) foldUpTo(st stream, mark uint64) (wire.Tally, error) {
	for {
		var b store.Batch
		t := h.tallies[st.streamID]
		t.Mark = max(t.Mark, mark)
		if !h.foldStep(&b, st, &t) {
			return h.forgetCopies(st)
		}
		if t == h.tallies[st.streamID] {
			return t, nil
		}
		if err := h.commit(&b, st.streamID, t); err != nil {
			return t, err
		}
	}
}

// foldStep adds to b the folding of as much as one commit can take, and never
// anything beyond the mark: until every holder has those bytes, folding them
// could make other hubs' data unsolvable. It reports false if a copy is damaged.
func (h *Holder) foldStep(b *store.Batch, st stream, t *wire.Tally) bool {
	from, to := t.Folded, min(t.Mark, t.Received)
	if to <= from {
		return true
	}
	for st.share.Size(to)-st.share.Size(from) > wire.MaxWrite {
		to = from + (to-from)/2
	}
	held := span.Range{From: st.share.Size(from), To: st.share.Size(to)}
	copies, spent := h.readCopies(st, held)
	if !copies.Known.Covers(held) {
		return false
	}
	for index, terms := range st.Matrix.Hubs[st.me].Parity {
		for _, term := range terms {
			if term.Hub != st.hub {
				continue
			}
			r := span.Range{From: st.share.Layout.Length(from, term.Symbol), To: st.share.Layout.Length(to, term.Symbol)}
			if r.Size() > 0 {
				data := st.symbolFrom(term.Symbol, r, copies, held.From).Data
				h.foldInto(b, st, index, r, data, term.Coefficient)
			}
		}
	}
	for _, key := range spent {
		b.Delete(key)
	}
	t.Folded = to
	return true
}

// foldInto adds a term's bytes to a parity symbol. A damaged chunk stays
// missing until a scrub works it out afresh.
func (h *Holder) foldInto(b *store.Batch, st stream, index int, r span.Range, data []byte, coefficient byte) {
	id, length := ParityID{st.plan, index}, longest(h.lengths(st.Plan, st.me, index))
	whole := Chunks(r, max(length, r.To))
	old := h.readParity(id, whole, length)
	parity := append(old.Data, make([]byte, whole.Size()-uint64(len(old.Data)))...)
	erasure.Fold(parity[r.From-whole.From:], data, coefficient)
	writeParity(b, id, whole, parity, old.Known.Union(span.Of(length, whole.To)))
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
func (h *Holder) forgetCopies(st stream) (wire.Tally, error) {
	t := h.tallies[st.streamID]
	t.Received, t.Hash = t.Folded, 0
	var b store.Batch
	h.store.Scan(st.key(store.Unfolded), nil, func(key, _ []byte) bool {
		b.Delete(key)
		return true
	})
	return t, h.commit(&b, st.streamID, t)
}

// Release folds and drops what a source says it may.
func (h *Holder) Release(v *roster.View, m *wire.Release) error {
	if m.Holder != h.self || !m.Genuine() {
		return errors.New("the release is not signed for this hub")
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if m.Epoch != h.epoch {
		return errors.New("the release is for an earlier epoch")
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
		t, err := h.foldUpTo(st, end.Offset)
		if err == nil && end.Final && t.Mark == end.Offset && t.Received > t.Folded {
			_, err = h.forgetCopies(st)
		}
		if err != nil {
			return err
		}
	}
	return h.dropSpares(m.Source, m.Spares)
}
