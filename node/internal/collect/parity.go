package collect

import (
	"context"

	"meshnode/erasure"
	"meshnode/internal/segment"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/stripe"
	"meshnode/node/internal/wire"
)

// Parity works out afresh what a holder's equation should be. It goes by whole
// segments, whose signatures it can check: on a source's word alone, one faulty
// hub could have all its holders spoil their parity.
func (s *Survey) Parity(ctx context.Context, p *roster.Plan, terms []erasure.Term, eq *wire.Equation) (wire.Bytes, error) {
	out := wire.Bytes{Data: make([]byte, eq.Range.Size()), Known: span.Of(eq.Range.From, eq.Range.To)}
	for i, t := range terms {
		from, to := eq.Range.From, min(eq.Terms[i].Folded, eq.Range.To)
		if from >= to {
			continue
		}
		layout, missing := p.Layout(t.Hub), span.Of(from, to)
		// Far enough on both sides for a whole segment, and before it for another to find its start by.
		start := max(layout.Offset(t.Symbol, from), 2*maxFrame) - 2*maxFrame
		end := min(layout.Offset(t.Symbol, to-1)+maxFrame, s.Extent(p, t.Hub).Mark)
		_, err := s.walk(ctx, p, t.Hub, start, start == 0, Extent{Mark: end, End: end}, func(at span.Range, seg segment.Segment) error {
			frame := stripe.Frame(seg.Bytes())
			r := span.Range{From: max(from, layout.Length(at.From, t.Symbol)), To: min(to, layout.Length(at.To, t.Symbol))}
			for piece := range layout.SymbolPieces(t.Symbol, r.From, r.To) {
				erasure.Fold(out.Data[piece.Position-from:], frame[piece.Offset-at.From:][:piece.Size], t.Coefficient)
			}
			missing = missing.Minus(span.Of(r.From, r.To))
			return nil
		})
		if err != nil {
			return wire.Bytes{}, err
		}
		out.Known = out.Known.Minus(missing)
	}
	return out, nil
}
