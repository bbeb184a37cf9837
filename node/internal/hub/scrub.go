package hub

import (
	"bytes"
	"cmp"
	"context"
	"fmt"

	"meshnode/erasure"
	"meshnode/node/internal/holder"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/wire"
	"meshnode/node/report"
)

// backgroundScrubRate, in bytes a second, leaves a Pi's card and core to the hub's work.
const backgroundScrubRate = 256 << 10

// Scrub checks the whole column, and mends what it can.
func (h *Hub) Scrub(ctx context.Context) (report.Scrub, error) { return h.scrub(ctx, false) }

func (h *Hub) scrub(ctx context.Context, background bool) (out report.Scrub, err error) {
	defer func() {
		if ctx.Err() == nil {
			h.memory.scrubbed()
		}
	}()
	if background {
		// Upkeep mends what is found as it goes.
		return h.check(ctx, &pacer{rate: backgroundScrubRate}, func() error { return nil })
	}
	// Here it waits, or damage might be mended before it is counted.
	h.upkeep.exclusively(ctx, func() {
		thorough := false
		out, err = h.check(ctx, new(pacer), func() (err error) {
			thorough, err = h.mend(ctx)
			return err
		})
		if err != nil || !thorough {
			return
		}
		// Only on command, so that somebody is told.
		var lost uint64
		if lost, err = h.source.WriteOff(); lost > 0 {
			line := fmt.Sprintf("%d readings were damaged before they were protected, and are lost: put them again if you can", lost)
			h.cfg.Log.Error(line)
			out.Problems = append(out.Problems, line)
		}
	})
	return out, cmp.Or(err, ctx.Err())
}

func (h *Hub) check(ctx context.Context, pace *pacer, mend func() error) (out report.Scrub, err error) {
	out.Problems = []string{}
	m := h.now.Load()
	index, err := h.store.MendIndex()
	if err != nil {
		return out, err
	}
	copies, dropped, err := h.holder.ScrubCopies(m.View, m.Reachable.Has)
	if err != nil {
		return out, err
	}
	var own int
	if out.Segments, own, err = h.source.Scrub(func(n int) error { return pace.pause(ctx, n) }); err != nil {
		return out, err
	}
	var unchecked uint64
	for _, p := range m.View.Plans {
		for index, length := range h.holder.Lengths(p) {
			err := h.eachWindow(p, index, span.Range{To: length}, func(eq *wire.Equation) error {
				if h.checkParity(ctx, m, p, index, eq) {
					out.ParityBytes += int64(eq.Range.Size())
				} else {
					unchecked += eq.Range.Size()
				}
				return pace.pause(ctx, int(eq.Range.Size()))
			})
			if err != nil {
				return out, err
			}
		}
	}
	out.Damaged = index + copies + own + h.parityFaults()
	if out.Damaged > 0 {
		h.cfg.Log.Warn("the scrub found damage", "places", out.Damaged)
	}
	if h.needsMending() {
		if err := mend(); err != nil {
			return out, err
		}
	}
	left := copies - dropped + h.parityFaults() + h.source.Faults()
	if out.Mended = max(out.Damaged-left, 0); left > 0 {
		out.Problems = append(out.Problems, fmt.Sprintf("%d damaged places cannot be mended from the hubs in reach", left))
	}
	if unchecked > 0 {
		out.Problems = append(out.Problems, fmt.Sprintf("%d bytes of parity were checked by checksum only, since a source is lost or damaged", unchecked))
	}
	return out, nil
}

func (h *Hub) parityFaults() (n int) {
	for _, ranges := range h.holder.Damaged() {
		n += len(ranges)
	}
	return n
}

// checkParity compares a window of parity with its sources' sketches, and
// reports whether there is nothing more to be done about it.
func (h *Hub) checkParity(ctx context.Context, m *moment, p *roster.Plan, index int, eq *wire.Equation) bool {
	if !eq.Parity.Known.Covers(eq.Range) {
		return true // the holder has noted the damage
	}
	me, _ := p.Index(h.self)
	sum := make([]byte, wire.SketchSize)
	for i, t := range p.Matrix.Hubs[me].Parity[index] {
		r, source := span.Range{From: eq.Range.From, To: min(eq.Range.To, eq.Terms[i].Folded)}, p.Members[t.Hub]
		if r.From >= r.To {
			continue
		}
		if !m.Reachable.Has(source) {
			// Nothing rests on the parity of a healed hub any longer.
			return m.View.Healed(source)
		}
		var sketch wire.Bytes
		request := &wire.ReadSymbol{Plan: p.Name, Symbol: t.Symbol, Range: r, Sketch: true}
		err := wire.Call(ctx, h.cfg.Net, m.Reachable.To(source), request, &sketch)
		if err != nil || !sketch.Known.Covers(r) || len(sketch.Data) != wire.SketchSize {
			return false
		}
		erasure.Fold(sum, sketch.Data, t.Coefficient)
	}
	if !bytes.Equal(sum, wire.Sketch(eq.Parity.Data)) {
		h.holder.Suspect(holder.ParityID{Plan: p.Name, Index: index}, span.Ranges{eq.Range})
	}
	return true
}
