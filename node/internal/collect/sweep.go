package collect

import (
	"context"
	"slices"

	"meshnode/internal/segment"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/stripe"
	"meshnode/node/internal/wire"
)

// These bound what one step of a sweep reads of lost streams, and of live ones
// beyond the terms. Each stream gives at most windowSize.
const (
	maxLostStep = 2 << 20
	maxLiveStep = 8 << 20
)

// A sweep reads a plan's lost streams in lockstep, so that they share their
// equations, and with them the live streams that are their terms, so that those
// bytes cross the air once.
//
// It only goes as far as all is well. It leaves a stream at the first byte that
// is unsolved or wrong, and Rescue, which has the last word, goes on from there.
type sweep struct {
	*solver
	run  *collection
	lost []*reel
	live []*reel // by member; nil until it is a term
}

// A reel is a stream that is read in order.
type reel struct {
	hub int
	// left is what remains to be read. Each range ends where a frame does, but perhaps the last.
	left    span.Ranges
	end     uint64
	passed  uint64     // all before it is delivered, or not wanted
	pending []byte     // the start of a frame, just before left
	taking  span.Range // in this step
}

// sweepLost sweeps each plan that has streams of lost hubs among those needed.
func (c *collection) sweepLost(ctx context.Context) error {
	reels := map[*roster.Plan][]*reel{}
	for _, id := range c.needed() {
		if c.Has(id) {
			continue
		}
		for _, p := range c.view.PlansOf(id) {
			if a := c.view.Hubs[id]; a != nil && a.Floor > p.Generation {
				continue
			}
			hub, _ := p.Writer(id)
			from, end := c.progress.solved[id][p.Name], c.Extent(p, hub).End
			if from >= end {
				continue
			}
			k := &reel{hub: hub, left: span.Of(from, end), end: end}
			if c.narrow() && end-from >= wire.MinDescribed {
				k.left = k.left.Minus(c.unwanted(ctx, p, hub, end))
			}
			reels[p] = append(reels[p], k)
			if len(k.left) == 0 {
				c.progress.solvedOf(id)[p.Name] = end
			}
		}
	}
	for _, p := range c.view.Plans {
		if reels[p] == nil {
			continue
		}
		w := &sweep{solver: c.solver(p), run: c, lost: reels[p], live: make([]*reel, len(p.Members))}
		if err := w.all(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (w *sweep) all(ctx context.Context) error {
	for {
		w.lost = slices.DeleteFunc(w.lost, func(k *reel) bool { return len(k.left) == 0 })
		if len(w.lost) == 0 {
			return w.finishFrames(ctx)
		}
		if err := w.step(ctx); err != nil {
			return err
		}
	}
}

// step reads the lost streams that are furthest behind, up to a position at which every layout ends a row.
func (w *sweep) step(ctx context.Context) error {
	position := func(k *reel) uint64 { return k.left[0].From / uint64(w.plan.Layout(k.hub).Symbols) }
	limit := position(w.lost[0])
	for _, k := range w.lost {
		limit = min(limit, position(k))
	}
	limit += stripe.MaxUnit - limit%stripe.MaxUnit

	var parts []part
	for _, k := range w.lost {
		if sizeOf(parts) < maxLostStep {
			parts = append(parts, w.take(k, limit*uint64(w.plan.Layout(k.hub).Symbols))...)
		}
	}
	y, extra := w.system(nil), uint64(0)
	if sizeOf(parts) >= smallRead && !w.run.narrow() {
		y.along = func(hub int) (more []part) {
			if k := w.liveReel(hub); k.taking.Size() == 0 && extra < maxLiveStep {
				more = w.take(k, limit*uint64(w.plan.Layout(hub).Symbols))
				extra += sizeOf(more)
			}
			return more
		}
	}
	y.read(ctx, parts)
	return w.deliver(ctx, y)
}

// take sets a reel to read on, but not beyond an offset.
func (w *sweep) take(k *reel, limit uint64) []part {
	if len(k.left) == 0 || k.left[0].From >= limit {
		return nil
	}
	k.taking = span.Range{From: k.left[0].From, To: min(k.left[0].To, limit, k.left[0].From+windowSize)}
	return w.partsOf(k.hub, k.taking)
}

// liveReel is what a live member's stream may have that is yet to be delivered.
func (w *sweep) liveReel(hub int) *reel {
	if w.live[hub] == nil {
		id, name := w.plan.Members[hub], w.plan.Name
		w.live[hub] = &reel{hub: hub}
		if w.run.wanted(id) && !w.view.Released(w.plan, id) && len(w.run.lacking(id)) > 0 {
			w.live[hub].left = span.Of(w.run.progress.solved[id][name], w.columns[hub].streams[name].Mark)
		}
	}
	return w.live[hub]
}

// finishFrames reads the rest of the live segments that the last step cut.
func (w *sweep) finishFrames(ctx context.Context) error {
	var parts []part
	for _, k := range w.live {
		if k == nil || len(k.left) == 0 {
			continue
		}
		if header, size, ok := stripe.FrameHeader(k.pending); ok {
			parts = append(parts, w.take(k, k.left[0].From+uint64(header+size-len(k.pending)))...)
		}
	}
	if len(parts) == 0 {
		return nil
	}
	y := w.system(nil)
	y.askSources(ctx, parts)
	return w.deliver(ctx, y)
}

func (w *sweep) deliver(ctx context.Context, y *system) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	for _, k := range w.live {
		if k != nil && k.taking.Size() > 0 {
			if err := w.deliverLive(y, k); err != nil {
				return err
			}
		}
	}
	for _, k := range w.lost {
		if k.taking.Size() == 0 {
			continue
		}
		err := w.unwind(y, k, func(seg segment.Segment) error {
			origin := w.hubs[seg.Hub]
			return w.run.deliver(origin != nil && origin.have.Has(store.SpanOf(seg)))(seg)
		})
		w.run.progress.solvedOf(w.plan.Members[k.hub])[w.plan.Name] = k.passed
		if err != nil {
			return err
		}
	}
	return nil
}

// deliverLive gives what the hub would have sent if asked. It leaves a stream
// that is mostly of no use, as one is whose readings were put again.
func (w *sweep) deliverLive(y *system, k *reel) error {
	col, gain := w.columns[k.hub], 0
	err := w.unwind(y, k, func(seg segment.Segment) error {
		if sp := store.SpanOf(seg); !col.have.Has(sp) || w.run.State.got.Has(sp) || seg.Hub != col.id && w.Has(seg.Hub) {
			gain -= len(seg.Bytes())
			return nil
		}
		gain += len(seg.Bytes())
		return w.run.deliver(seg.Hub == col.id)(seg)
	})
	if gain < 0 {
		k.left = nil
	}
	return err
}

// unwind visits the segments that a step has completed.
func (w *sweep) unwind(y *system, k *reel, visit Visitor) error {
	r, window := k.taking, y.stream(k.hub, k.taking)
	from := r.From - uint64(len(k.pending))
	if from < r.From {
		window = wire.Bytes{Data: slices.Concat(k.pending, window.Data), Known: window.Known.Union(span.Of(from, r.From))}
	}
	continues := r.To < k.left[0].To
	k.left, k.taking, k.pending = k.left.Minus(span.Ranges{r}), span.Range{}, nil
	for k.passed = from; k.passed < r.To; {
		seg, end, state := w.frameAt(window, from, k.passed, r.To)
		if state == cut && continues && window.Known.Covers(span.Range{From: k.passed, To: r.To}) {
			k.pending = slices.Clone(window.Data[k.passed-from:])
			return nil
		}
		if state != sound {
			k.left = nil
			return nil
		}
		if err := visit(seg); err != nil {
			return err
		}
		k.passed = end
	}
	if len(k.left) == 0 {
		k.passed = max(k.passed, k.end)
	}
	return nil
}
