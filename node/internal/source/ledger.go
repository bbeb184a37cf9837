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
	// outlived have been in a stream that expired. They are never put again,
	// or a run of long outages would keep them for ever.
	outlived span.Set
	bytes    map[span.Series]uint64

	// These are found out anew after a start.
	flight     span.Set // in the open stream, beyond its mark
	spared     span.Set // fresh, but with r spare copies
	damaged    span.Set
	writtenOff span.Set

	// Marks are saved with the next commit, since one of their own would
	// double the wear on the card.
	dirtySeries  map[span.Series]bool
	dirtyStreams map[*stream]bool
	dirtied      time.Time
}

func newLedger() ledger {
	return ledger{
		have: span.Set{}, fresh: span.Set{}, again: span.Set{}, outlived: span.Set{}, bytes: map[span.Series]uint64{},
		flight: span.Set{}, spared: span.Set{}, damaged: span.Set{},
		dirtySeries: map[span.Series]bool{}, dirtyStreams: map[*stream]bool{},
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
	if l.bytes[r.Series] = r.Bytes; len(r.Have) == 0 {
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

func (l *ledger) isDirty() bool { return len(l.dirtySeries)+len(l.dirtyStreams) > 0 }

func (l *ledger) soil() {
	if !l.isDirty() {
		l.dirtied = time.Now()
	}
}

func (l *ledger) touchStream(st *stream) {
	l.soil()
	l.dirtyStreams[st] = true
}

// inParity notes that a segment is below a mark.
func (l *ledger) inParity(sp span.Span) {
	l.soil()
	l.dirtySeries[sp.Series] = true
	for _, set := range []span.Set{l.fresh, l.again, l.flight, l.spared} {
		set.Remove(sp)
	}
}

// A change is made in memory first, and undone there if its commit fails. The
// lock is held throughout, so nobody sees it in between.
type change struct {
	store.Batch
	size int
	undo []func()
}

// fullChange leaves room in a commit for one more segment and the index.
const fullChange = 512 << 10

func (l *ledger) editSeries(c *change, series span.Series, edit func(*seriesRecord)) {
	old := l.series(series)
	c.undo = append(c.undo, func() { l.setSeries(old) })
	r := old
	edit(&r)
	l.setSeries(r)
	l.dirtySeries[series] = true
}

func (l *ledger) editStream(c *change, st *stream) {
	old, tail := st.streamRecord, st.tail
	c.undo = append(c.undo, func() { st.streamRecord, st.tail = old, tail })
	l.dirtyStreams[st] = true
}

// A need is what a segment is stored for.
type need int

const (
	needsNothing need = iota
	needsProtection
	needsPuttingAgain
)

// shelve stores a segment, or mends it. One that the hub already has keeps its
// standing, unless it is to be put again.
func (s *Source) shelve(c *change, seg segment.Segment, n need) {
	sp := store.SpanOf(seg)
	r := span.Of(sp.From, sp.To)
	isNew := !s.have.Has(sp)
	if isNew || s.damaged.Has(sp) {
		s.shelf.Put(&c.Batch, seg)
		c.size += len(seg.Bytes())
	}
	if s.damaged.Has(sp) {
		s.damaged.Remove(sp)
		c.undo = append(c.undo, func() { s.damaged.Add(sp) })
	}
	c.size += 256
	s.editSeries(c, sp.Series, func(rec *seriesRecord) {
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

// commit writes a change with all that is dirty, and readies c for reuse.
func (s *Source) commit(c *change) (err error) {
	defer func() {
		for i := len(c.undo) - 1; err != nil && i >= 0; i-- {
			c.undo[i]()
		}
		*c = change{}
	}()
	for series := range s.dirtySeries {
		key := store.Key(store.SeriesIndex, series.Hub[:], store.Number(series.Run))
		if r := s.series(series); len(r.Have)+len(r.Outlived) == 0 {
			c.SetRawIndex(key, nil)
		} else {
			c.SetIndex(key, &r)
		}
	}
	for st := range s.dirtyStreams {
		key := store.Key(store.StreamIndex, st.Plan[:])
		if st.Length == 0 {
			c.SetRawIndex(key, nil)
			continue
		}
		if !st.planSaved {
			if err := s.SaveRoster(); err != nil {
				return err
			}
			st.planSaved = true
		}
		c.SetIndex(key, &st.streamRecord)
	}
	if err := s.Store.Commit(&c.Batch); err != nil {
		return err
	}
	for st := range s.dirtyStreams {
		st.durable = st.Mark
	}
	clear(s.dirtySeries)
	clear(s.dirtyStreams)
	return nil
}
