package holder

import (
	"errors"
	"fmt"

	"meshnode/internal/codec"
	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

// Limits on one source's spare copies. The bytes are about three weeks of
// one-second telegrams.
const (
	maxSpareBytes = 64 << 20
	maxSpareSpans = 2048
)

// spares is the index record of one source's spare copies. Its set is never
// changed in place.
type spares struct {
	Source ident.ID
	Set    span.Set
	Bytes  uint64
}

func (s *spares) Code(c *codec.Coder) {
	s.Source.Code(c)
	s.Set.Code(c)
	c.Offset(&s.Bytes)
}

func (h *Holder) shelf(source ident.ID) store.Shelf {
	return h.store.Shelf(store.Key(store.Spares, source[:]))
}

func (h *Holder) commitSpares(b *store.Batch, sp spares) {
	key := store.Key(store.SpareIndex, sp.Source[:])
	if len(sp.Set) == 0 {
		b.SetRawIndex(key, nil)
	} else {
		b.SetIndex(key, &sp)
	}
	h.store.Commit(b)
	h.committed = h.store.Ticket()
	h.spares[sp.Source] = sp
	if len(sp.Set) == 0 {
		delete(h.spares, sp.Source)
	}
}

// Spare keeps whole segments for a source.
func (h *Holder) Spare(source ident.ID, m *wire.Spare) error {
	if err := h.store.Room(); err != nil {
		return err
	}
	segments := make([]segment.Segment, len(m.Segments))
	for i, raw := range m.Segments {
		seg, err := store.Genuine(raw, h.scheme)
		if err != nil {
			return err
		}
		segments[i] = seg
	}
	var b store.Batch
	sp := spares{source, h.spares[source].Set.Clone(), h.spares[source].Bytes}
	for _, seg := range segments {
		if !sp.Set.Has(store.SpanOf(seg)) {
			h.shelf(source).Put(&b, seg)
			sp.Set.Add(store.SpanOf(seg))
			sp.Bytes += uint64(len(seg.Bytes()))
		}
	}
	if b.Full() {
		return errors.New("too many spare copies were sent at once")
	}
	if sp.Bytes > maxSpareBytes || len(sp.Set.Spans()) > maxSpareSpans {
		return fmt.Errorf("no more than %d MiB of one hub's spare copies are kept", maxSpareBytes>>20)
	}
	h.commitSpares(&b, sp)
	return nil
}

// Fetch serves spare copies.
func (h *Holder) Fetch(m *wire.Fetch) *wire.Fetched {
	reply, _ := h.shelf(m.SparesOf).Answer(m, h.spares[m.SparesOf].Set)
	return reply
}

func (h *Holder) dropSpares(source ident.ID, set span.Set) {
	for {
		sp := h.spares[source]
		set = set.Intersect(sp.Set)
		if len(set) == 0 {
			return
		}
		var b store.Batch
		fits := store.Budget(wire.MaxData / 2)
		passed, lacking := h.shelf(source).Each(set, func(seg segment.Segment) bool {
			if !fits(seg) {
				return false
			}
			h.shelf(source).Delete(&b, store.SpanOf(seg))
			sp.Bytes -= min(sp.Bytes, uint64(len(seg.Bytes())))
			return true
		})
		for _, damaged := range lacking.Spans() {
			h.shelf(source).Delete(&b, damaged)
		}
		sp.Set = sp.Set.Minus(passed)
		h.commitSpares(&b, sp)
	}
}

// SparesOf returns the spare copies that are kept for a source. The set must not be changed.
func (h *Holder) SparesOf(source ident.ID) span.Set { return h.spares[source].Set }

// DropAdopted drops the spare copies of a lost source that another hub has adopted.
func (h *Holder) DropAdopted(source ident.ID, adopted span.Set) {
	if len(adopted.Intersect(h.spares[source].Set)) > 0 {
		h.epoch++
		h.dropSpares(source, adopted)
	}
}

// ScrubCopies checks the unfolded and spare copies. Where one is damaged and
// its source is there to send it again, it is dropped, which the source sees.
func (h *Holder) ScrubCopies(v *roster.View, reachable func(ident.ID) bool) (damaged, dropped int) {
	found := func(source ident.ID) bool {
		damaged++
		if !reachable(source) {
			return false
		}
		dropped++
		h.epoch++
		return true
	}
	tallies, copies := h.Contents()
	for _, t := range tallies {
		p := v.Plan(t.Plan)
		if p == nil {
			continue
		}
		st, err := h.stream(p, t.Source)
		if err != nil {
			continue
		}
		held := span.Range{From: st.share.Size(t.Folded), To: st.share.Size(t.Received)}
		if copies, _ := h.readCopies(st, held); !copies.Known.Covers(held) && found(t.Source) {
			h.forgetCopies(st)
		}
	}
	for _, sp := range copies {
		_, lacking := h.shelf(sp.Source).Each(sp.Set, func(segment.Segment) bool { return true })
		if len(lacking) > 0 && found(sp.Source) {
			h.dropSpares(sp.Source, lacking)
		}
	}
	return damaged, dropped
}
