package collect

import (
	"cmp"
	"context"
	"math"
	"slices"
	"strings"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/stripe"
	"meshnode/node/internal/wire"
)

const (
	maxFrame   = segment.MaxBytes + stripe.MaxFrameHeader
	windowSize = 768 << 10
	// maxBarren ends a walk that finds nothing, which a false length could
	// otherwise make endless.
	maxBarren = 64 << 20
)

// An Extent is how long a stream is, going by its holders.
type Extent struct {
	// Mark is the highest announced: all below it was protected.
	Mark uint64
	// End bounds what may have been protected without a mark's being announced:
	// it is the first byte that no reachable holder of it has received.
	End uint64
	// Unknown says that no holder is in reach.
	Unknown bool
}

// Extent finds how long a member's stream is.
func (s *Survey) Extent(p *roster.Plan, hub int) (e Extent) {
	layout := p.Layout(hub)
	reach := make([]uint64, layout.Symbols) // of the holder that has most; 0 without one
	for holder, id := range p.Members {
		share, holds := p.Share(hub, holder)
		if !holds || !s.Has(id) {
			continue
		}
		col := s.hubs[id]
		t := col.held[streamID{p.Name, p.Members[hub]}]
		for symbol, held := range share.Held {
			if held {
				e.Mark = max(e.Mark, t.Mark)
				reach[symbol] = max(reach[symbol], 1+layout.Offset(symbol, layout.Length(t.Received, symbol)))
			}
		}
	}
	e.End, e.Unknown = math.MaxUint64, true
	for _, r := range reach {
		if r > 0 {
			e.End, e.Unknown = min(e.End, r-1), false
		}
	}
	if e.Unknown || e.End < e.Mark {
		e.End = e.Mark
	}
	return e
}

// A walker reads a stream a window at a time.
type walker struct {
	*solver
	hub    int
	extent Extent
	avoid  []role
	used   []role // that have had a part
	from   uint64 // where the window starts
	window wire.Bytes
}

// Walk visits the genuine segments of a stream from an offset where one
// starts, and returns the ranges that it could not solve. A last segment that
// was pushed only in part is neither.
func (s *Survey) Walk(ctx context.Context, p *roster.Plan, hub int, from uint64, e Extent,
	visit func(at span.Range, seg segment.Segment) error,
) (holes span.Ranges, err error) {
	return s.walk(ctx, p, hub, from, true, e, visit)
}

// walk may start in mid-segment, unless aligned.
func (s *Survey) walk(ctx context.Context, p *roster.Plan, hub int, from uint64, aligned bool, e Extent,
	visit func(at span.Range, seg segment.Segment) error,
) (holes span.Ranges, err error) {
	if from >= e.End {
		return nil, nil
	}
	w := &walker{solver: s.solver(p), hub: hub, extent: e, from: from}
	good := from // the end of the last segment
	for at := from; at < e.End && at-good < maxBarren; {
		w.slide(ctx, at)
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		seg, end, state := w.frameAt(w.window, w.from, at, e.End)
		if state != sound && at == good && (aligned || at > from) {
			seg, end, state = w.tryOthers(ctx, at, state)
		}
		if state == cut && at == good && at >= e.Mark {
			return holes, nil
		}
		if state != sound {
			at = w.nextKnown(at + 1)
			continue
		}
		holes = holes.Union(span.Of(good, at))
		if err := visit(span.Range{From: at, To: end}, seg); err != nil {
			return nil, err
		}
		at, good = end, end
	}
	return holes.Union(span.Of(good, e.End)), nil
}

// slide makes the window reach a whole frame beyond at.
func (w *walker) slide(ctx context.Context, at uint64) {
	end := w.from + uint64(len(w.window.Data))
	if end >= min(at+maxFrame, w.extent.End) {
		return
	}
	more := w.readStream(ctx, span.Range{From: end, To: min(end+windowSize, w.extent.End)}, w.avoid)
	if at < end {
		more = wire.Bytes{
			Data:  slices.Concat(w.window.Data[at-w.from:], more.Data),
			Known: w.window.Known.Minus(span.Of(0, at)).Union(more.Known),
		}
	}
	w.from, w.window = at, more
}

// nextKnown skips what could not be solved, as far as the window goes.
func (w *walker) nextKnown(at uint64) uint64 {
	known := w.window.Known
	i, _ := slices.BinarySearchFunc(known, at, func(r span.Range, at uint64) int { return cmp.Compare(r.To, at+1) })
	if i == len(known) {
		return w.from + uint64(len(w.window.Data))
	}
	return max(at, known[i].From)
}

func (w *walker) readStream(ctx context.Context, r span.Range, avoid []role) wire.Bytes {
	y := w.system(avoid)
	y.read(ctx, w.partsOf(w.hub, r))
	for _, who := range y.used {
		if !slices.Contains(w.used, who) {
			w.used = append(w.used, who)
		}
	}
	return y.stream(w.hub, r)
}

type frameState int

const (
	sound    frameState = iota
	unsolved            // some of its bytes are not known
	wrong               // they are known, and are no genuine segment
	cut                 // it runs past the stream's end
)

func (s *Survey) frameAt(window wire.Bytes, from, at, limit uint64) (seg segment.Segment, end uint64, state frameState) {
	data := window.Data[at-from:]
	header, size, ok := stripe.FrameHeader(data)
	if !ok {
		header = stripe.MaxFrameHeader
	}
	end = at + uint64(header+size)
	switch {
	case !ok && end > limit:
		return seg, end, cut
	case !window.Known.Covers(span.Range{From: at, To: at + uint64(header)}):
		return seg, end, unsolved
	case !ok || size > segment.MaxBytes:
		return seg, end, wrong
	case end > limit:
		return seg, end, cut
	case !window.Known.Covers(span.Range{From: at, To: end}):
		return seg, end, unsolved
	}
	seg, err := store.Genuine(data[header:][:size], s.scheme)
	if err != nil {
		return seg, end, wrong
	}
	return seg, end, sound
}

// tryOthers reads a frame again without each hub that had a part in it, names
// those whose absence puts it right, and goes on without one of them.
func (w *walker) tryOthers(ctx context.Context, at uint64, was frameState) (seg segment.Segment, end uint64, state frameState) {
	state = was
	works := func(avoid ...role) bool {
		window := w.readStream(ctx, span.Range{From: at, To: min(at+maxFrame, w.extent.End)}, avoid)
		found, foundEnd, result := w.frameAt(window, at, at, w.extent.End)
		if result == sound && state != sound {
			seg, end, state = found, foundEnd, sound
			w.avoid, w.from, w.window = avoid, at, window
		}
		return result == sound
	}
	if len(w.avoid) > 0 && works() || was == unsolved {
		return seg, end, state
	}
	var holders, sources []role
	for _, who := range slices.SortedFunc(slices.Values(w.used), func(a, b role) int { return ident.Compare(a.hub, b.hub) }) {
		if who.holder {
			holders = append(holders, who)
		} else {
			sources = append(sources, who)
		}
	}
	// A wrong term and the parity that it is taken from look alike, but then
	// doing without the term's source helps too, and doing without an innocent
	// source does not.
	var culprits []string
	for _, suspects := range [][]role{sources, holders} {
		for _, who := range suspects {
			if works(who) && !slices.Contains(culprits, w.Label(who.hub)) {
				culprits = append(culprits, w.Label(who.hub))
			}
		}
	}
	if len(culprits) > 0 {
		w.blame(strings.Join(culprits, " or "))
		return seg, end, state
	}
	for i := 0; was == wrong && i < min(len(holders), 8); i++ {
		for _, other := range holders[:i] {
			if works(other, holders[i]) {
				w.blame(w.Label(other.hub) + " and " + w.Label(holders[i].hub))
				return seg, end, state
			}
		}
	}
	return seg, end, state
}

func (w *walker) blame(who string) {
	w.notice("%s served wrong bytes for the readings of %s, which were rebuilt from other parity", who, w.Label(w.plan.Members[w.hub]))
}
