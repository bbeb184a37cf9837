package store

import (
	"meshnode/internal/segment"
	"meshnode/node/internal/span"
	"meshnode/node/internal/wire"
)

// Answer serves a request from a shelf that should have the segments in
// have. It also returns those that turned out to be missing or damaged.
func (s Shelf) Answer(m *wire.Fetch, have span.Set) (reply *wire.Fetched, lacking span.Set) {
	reply = &wire.Fetched{Outside: span.Set{}}
	fits, looked := Budget(wire.MaxData), Budget(8*wire.MaxData)
	reply.Passed, lacking = s.Each(m.Set.Intersect(have), func(seg segment.Segment) bool {
		if !looked(seg) {
			return false
		}
		if !m.Period.Touches(seg.First, seg.Last) {
			reply.Outside.Add(SpanOf(seg))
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
