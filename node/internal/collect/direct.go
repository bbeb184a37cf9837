package collect

import (
	"context"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

const (
	// maxAhead is about how many bytes are asked for before their turn, if a
	// reading takes bytesAReading. It never comes to more than a reply from each hub asked.
	maxAhead      = 8 << 20
	bytesAReading = 32
)

// A firstPage is a hub's first answer to a Fetch, which is mostly its only one.
type firstPage struct {
	from     *column
	asked    span.Set
	reply    wire.Fetched
	segments []segment.Segment
}

// fetchLive delivers what live hubs list of their own readings, or of others'.
// It asks many at once, and delivers hub by hub.
func (c *collection) fetchLive(ctx context.Context, live []ident.ID, own bool) error {
	lacking := func(id ident.ID) span.Set {
		return c.hubs[id].have.Where(func(origin ident.ID) bool { return (origin == id) == own && c.wanted(origin) }).Minus(c.State.got, c.outside)
	}
	for len(live) > 0 {
		var pages []firstPage
		asked := span.Set{}
		for size := uint64(0); len(live) > 0 && len(pages) < parallelCalls && size < maxAhead; live = live[1:] {
			if set := lacking(live[0]); len(set) > 0 {
				set = set.Minus(asked).First(1024)
				asked.Include(set)
				pages, size = append(pages, firstPage{from: c.hubs[live[0]], asked: set}), size+min(set.Size(), wire.MaxData/bytesAReading)*bytesAReading
			}
		}
		c.Each(len(pages), parallelCalls, func(i int) { c.fetchFirst(ctx, &pages[i]) })
		for i, page := range pages {
			pages[i] = firstPage{}
			for _, seg := range page.segments {
				if err := c.deliver(own)(seg); err != nil {
					return err
				}
			}
			if c.Period != wire.Always {
				c.outside.Include(page.reply.Outside.Intersect(page.asked))
			}
			rest := lacking(page.from.id).Minus(page.reply.Passed.Intersect(page.asked))
			outside, err := c.fetch(ctx, page.from, &wire.Fetch{Set: rest, Period: c.Period}, c.deliver(own))
			c.outside.Include(outside)
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *collection) fetchFirst(ctx context.Context, page *firstPage) {
	if len(page.asked) == 0 || !c.call(ctx, page.from.id, &wire.Fetch{Set: page.asked, Period: c.Period}, &page.reply) {
		page.reply = wire.Fetched{}
	}
	for _, raw := range page.reply.Segments {
		if seg, err := store.Genuine(raw, c.scheme); err != nil {
			c.notice("%s sent a segment that is not genuine: %v", page.from.name, err)
		} else {
			page.segments = append(page.segments, seg)
		}
	}
}
