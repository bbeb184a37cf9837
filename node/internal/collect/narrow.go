package collect

import (
	"context"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/wire"
)

// metersOf returns the filters that a collection may skip segments by. With a state
// it has none, since a state gains every segment in the period, whatever its meters.
func metersOf(o Options) (meters []wire.MeterFilter) {
	if o.State != nil || len(o.Meters) > wire.MaxMeters {
		return nil
	}
	for _, name := range o.Meters {
		meters = append(meters, wire.MeterOf(name))
	}
	return meters
}

// narrow reports whether only some of the wanted hubs' readings are.
func (c *collection) narrow() bool { return c.Period != wire.Always || len(c.meters) > 0 }

// unwanted returns the ranges of a lost hub's stream that, by its own chapters, have nothing that is wanted.
func (c *collection) unwanted(ctx context.Context, p *roster.Plan, hub int, end uint64) span.Ranges {
	var best wire.Contents
	for _, holder := range p.Holders(hub) {
		if col := c.hubs[holder.ID]; col == nil || col.expired == nil || best.End() >= end-end/wire.ChapterShare {
			continue
		}
		var reply wire.Chapters
		if !c.call(ctx, holder.ID, &wire.AskChapters{Plan: p.Name, Source: p.Members[hub]}, &reply) || reply.Contents.End() <= best.End() {
			continue
		}
		if got := reply.Contents; got.Plan == p.Name && got.Source == p.Members[hub] && got.Genuine(c.scheme) {
			best = got
		} else {
			c.notice("%s sent chapters that are not genuine", c.Label(holder.ID))
		}
	}
	return best.Without(c.Period, c.meters)
}

// passOtherMeters asks live hubs which of their segments have none of the meters.
func (c *collection) passOtherMeters(ctx context.Context, live []ident.ID) {
	if len(c.meters) == 0 {
		return
	}
	without := make([]span.Set, len(live))
	c.Each(len(live), parallelCalls, func(i int) {
		var reply wire.Chapters
		if id := live[i]; c.hubs[id].expired != nil && len(c.lacking(id)) > 0 && c.call(ctx, id, &wire.AskChapters{Meters: c.meters}, &reply) {
			without[i] = reply.Without.Intersect(c.hubs[id].have).Where(func(origin ident.ID) bool { return origin == id || !c.Has(origin) })
		}
	})
	for _, set := range without {
		c.outside.Include(set)
	}
}
