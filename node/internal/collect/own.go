package collect

import (
	"context"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
	"meshnode/node/reading"
)

// Own delivers the first entry's own segments, and asks no other hub.
func (c *Collector) Own(ctx context.Context, o Options, sink Sink) error {
	entry := c.entries[0]
	var col wire.Column
	if err := wire.Call(ctx, c, entry.Route, new(wire.AskColumn), &col); err != nil {
		return err
	}
	if o.State == nil {
		o.State = new(State)
	}
	o.State.got = o.State.got.Clone()
	s := &Survey{Collector: c, hubs: map[ident.ID]*column{entry.ID: {id: entry.ID, name: col.Name, way: &way{hops: entry.Route}}}}
	set := col.Have.Of(entry.ID).Minus(o.State.got)
	_, err := s.fetch(ctx, s.hubs[entry.ID], &wire.Fetch{Set: set, Period: o.Period}, func(seg segment.Segment) error {
		err := sink(reading.Origin{Name: col.Name, ID: entry.ID.String()}, seg)
		if err == nil {
			o.State.got.Add(store.SpanOf(seg))
		}
		return err
	})
	return err
}
