package wire

import (
	"meshnode/internal/segment"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
)

// Touches reports whether a segment may have a reading in the period.
func (p Period) Touches(seg segment.Segment) bool {
	return seg.Last.Unix() >= p.From && seg.First.Unix() <= p.To
}

// Answer serves the request from a shelf that should have the segments in
// have. It also returns those that turned out to be missing or damaged.
func (m *Fetch) Answer(shelf store.Shelf, have span.Set) (reply *Fetched, lacking span.Set) {
	reply = &Fetched{Outside: span.Set{}}
	fits, looked := store.Budget(MaxData), store.Budget(8*MaxData)
	reply.Passed, lacking = shelf.Each(m.Set.Intersect(have), func(seg segment.Segment) bool {
		if !looked(seg) {
			return false
		}
		if !m.Period.Touches(seg) {
			reply.Outside.Add(store.SpanOf(seg))
			return true
		}
		if !fits(seg) {
			return false
		}
		reply.Segments = append(reply.Segments, seg.Bytes())
		return true
	})
	reply.Passed = reply.Passed.Union(m.Set.Minus(have))
	return reply, lacking
}
