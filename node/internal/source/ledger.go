package source

import (
	"time"

	"meshnode/internal/codec"
	"meshnode/internal/segment"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
)

// A ledger says which segments the hub has, and what each still needs.
type ledger struct {
	have  span.Set
	fresh span.Set // not yet below the mark of any stream
	again span.Set // to be put under the current plan once more
	// outlived have expired or were given back. It remembers deleted ones too, so
	// that no copy brings them back.
	outlived span.Set
	bytes    map[span.Series]uint64

	// These are found out anew after a start.
	flight     span.Set // in the open stream, beyond its mark
	moving     span.Set // to be put again only because their streams are not relied on
	spared     span.Set // fresh, but with r spare copies
	damaged    span.Set
	writtenOff span.Set

	// Marks are saved with the next commit, since one of their own would
	// double the wear on the card.
	dirtySeries map[span.Series]bool
	dirtySince  time.Time // zero while nothing waits to be saved
	committed   store.Ticket
}

func newLedger() ledger {
	return ledger{
		have: span.Set{}, fresh: span.Set{}, again: span.Set{}, outlived: span.Set{}, bytes: map[span.Series]uint64{},
		moving: span.Set{},
		flight: span.Set{}, spared: span.Set{}, damaged: span.Set{}, dirtySeries: map[span.Series]bool{},
	}
}

type seriesRecord struct {
	span.Series
	Have, Fresh, Again, Outlived span.Ranges
	Bytes                        uint64
}

func (r *seriesRecord) Code(c *codec.Coder) {
	r.Series.Code(c)
	r.Have.Code(c)
	r.Fresh.Code(c)
	r.Again.Code(c)
	r.Outlived.Code(c)
	c.Offset(&r.Bytes)
}

func (l *ledger) series(series span.Series) seriesRecord {
	return seriesRecord{series, l.have[series], l.fresh[series], l.again[series], l.outlived[series], l.bytes[series]}
}

func (l *ledger) setSeries(r seriesRecord) {
	l.have.Replace(r.Series, r.Have)
	l.fresh.Replace(r.Series, r.Fresh)
	l.again.Replace(r.Series, r.Again)
	l.outlived.Replace(r.Series, r.Outlived)
	l.bytes[r.Series] = r.Bytes
	if len(r.Have) == 0 {
		delete(l.bytes, r.Series)
	}
}

func (l *ledger) loadSeries(_, value []byte) error {
	var r seriesRecord
	err := codec.Decode(value, &r)
	l.setSeries(r)
	return err
}

// pending returns, as a new set, all that has yet to get below a mark.
func (l *ledger) pending() span.Set { return l.fresh.Union(l.again) }

func (l *ledger) isDirty() bool { return !l.dirtySince.IsZero() }

func (s *Source) markDirty() {
	if !s.isDirty() {
		s.dirtySince = s.Out.Now
	}
}

func (s *Source) touchStream(st *stream) {
	s.markDirty()
	st.dirty = true
}

func (s *Source) editSeries(series span.Series, edit func(*seriesRecord)) {
	r := s.series(series)
	edit(&r)
	s.setSeries(r)
	s.markDirty()
	s.dirtySeries[series] = true
}

// editAll edits each series of a set. There may be thousands, after years of
// starts, and each stands alone, so they may go in several commits.
func (s *Source) editAll(set span.Set, edit func(*seriesRecord, span.Ranges)) {
	for _, series := range set.Series() {
		s.editSeries(series, func(rec *seriesRecord) { edit(rec, set[series]) })
		s.commitIfFull(new(store.Batch))
	}
}

// inParity notes that a segment is below a mark.
func (s *Source) inParity(sp span.Span) {
	s.markDirty()
	s.dirtySeries[sp.Series] = true
	for _, set := range []span.Set{s.fresh, s.again, s.moving, s.flight, s.spared} {
		set.Remove(sp)
	}
}

// A need is what a segment is stored for.
type need int

const (
	needsNothing need = iota
	needsProtection
	needsPuttingAgain
)

// shelve stores a segment, or mends it. One that the hub already has keeps its
// standing, unless it is to be put again. One of its own that has expired stays so.
func (s *Source) shelve(b *store.Batch, seg segment.Segment, n need) {
	sp := store.SpanOf(seg)
	r, isNew := span.Of(sp.From, sp.To), !s.have.Has(sp)
	if s.outlived.Has(sp) && (n == needsProtection || n == needsPuttingAgain && seg.Hub == s.self) {
		n = needsNothing
		if isNew {
			return
		}
	}
	if isNew || s.damaged.Has(sp) {
		s.shelf.Put(b, seg)
		s.damaged.Remove(sp)
	}
	if n == needsPuttingAgain {
		s.moving.Remove(sp)
	}
	s.editSeries(sp.Series, func(rec *seriesRecord) {
		if isNew {
			rec.Have, rec.Bytes = rec.Have.Union(r), rec.Bytes+uint64(len(seg.Bytes()))
		}
		if n == needsProtection && isNew {
			rec.Fresh = rec.Fresh.Union(r)
		}
		if n == needsPuttingAgain {
			rec.Again, rec.Outlived = rec.Again.Union(r), rec.Outlived.Minus(r)
		}
	})
}

// commitIfFull keeps a long change within the size of commits.
func (s *Source) commitIfFull(b *store.Batch) {
	if b.Full() || len(s.dirtySeries) >= 256 {
		s.commit(b)
	}
}

// commit hands over a batch with all that is dirty, and empties it.
func (s *Source) commit(b *store.Batch) {
	for series := range s.dirtySeries {
		key := store.Key(store.SeriesIndex, series.Hub[:], store.Number(series.Run))
		if r := s.series(series); len(r.Have)+len(r.Outlived) == 0 {
			b.SetRawIndex(key, nil)
		} else {
			b.SetIndex(key, &r)
		}
	}
	for _, st := range s.streams {
		if !st.dirty {
			continue
		}
		key := store.Key(store.StreamIndex, st.Plan[:])
		st.dirty, st.saved = false, st.Mark
		if st.Length == 0 {
			b.SetRawIndex(key, nil)
			b.SetRawIndex(catalogueKey(st), nil)
			continue
		}
		b.SetIndex(key, &st.streamRecord)
		if st.worthSaving() {
			b.SetIndex(catalogueKey(st), &st.catalogue)
			st.unsaved = 0
		}
	}
	s.Store.Commit(b)
	clear(s.dirtySeries)
	s.dirtySince, s.committed = time.Time{}, s.Store.Ticket()
	s.stir()
}
