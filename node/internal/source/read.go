package source

import (
	"fmt"
	"slices"

	"meshnode/internal/segment"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/span"
	"meshnode/node/internal/wire"
)

// Describe fills in what segments and streams the hub has.
func (s *Source) Describe(c *wire.Column) {
	c.Have = s.have.Minus(s.outlived)
	c.Expired = s.outlived.Minus(s.given)
	for _, st := range s.streams {
		if st.Length > 0 || st.Final || st.wanting {
			c.Streams = append(c.Streams, wire.Stream{Plan: st.Plan, Length: st.Length, Mark: st.Mark, Final: st.Final, Wanting: st.wanting})
		}
	}
}

// Fetch serves the hub's own and adopted segments.
func (s *Source) Fetch(m *wire.Fetch) *wire.Fetched {
	reply, lacking := s.shelf.Answer(m, s.have)
	s.NoteDamage(lacking)
	return reply
}

// ReadSymbol serves a data symbol up to the mark. What lies beyond is in no
// parity, and after a disk has gone back in time it may not be what holders have.
func (s *Source) ReadSymbol(m *wire.ReadSymbol) (*wire.Bytes, error) {
	st := s.stream(m.Plan)
	if st == nil {
		return new(wire.Bytes), nil
	}
	layout := st.plan.Layout(st.me)
	if m.Symbol >= layout.Symbols {
		return nil, fmt.Errorf("plan %s gives this hub no data symbol %d", m.Plan, m.Symbol)
	}
	from, to := m.Range.From, min(m.Range.To, layout.Length(st.Mark, m.Symbol))
	if from >= to {
		return new(wire.Bytes), nil
	}

	out, lacking := &wire.Bytes{Data: make([]byte, to-from)}, span.Set{}
	var holes span.Ranges
	inSymbol := func(r span.Range) span.Ranges {
		return span.Of(max(from, layout.Length(r.From, m.Symbol)), min(to, layout.Length(r.To, m.Symbol)))
	}
	whole := span.Range{From: layout.Offset(m.Symbol, from), To: layout.Offset(m.Symbol, to-1) + 1}
	gaps := s.eachPlace(st, whole, func(pl place) bool {
		for _, r := range inSymbol(pl.Range) {
			frame, ok := s.frame(pl)
			if !ok {
				holes = holes.Union(span.Ranges{r})
				lacking.Add(pl.Segment)
				break
			}
			for p := range layout.SymbolPieces(m.Symbol, r.From, r.To) {
				copy(out.Data[p.Position-from:], frame[p.Offset-pl.From:][:p.Size])
			}
		}
		return true
	})
	for _, gap := range gaps {
		holes = holes.Union(inSymbol(gap))
	}
	out.Known = span.Of(from, to).Minus(holes)
	if len(holes) > 0 {
		s.NoteDamage(lacking)
		st.broken = st.Phase < policy.Ending
		s.stir()
	}
	if m.Sketch {
		out.Data = wire.Sketch(out.Data)
	}
	return out, nil
}

// LastRun returns the latest of the hub's own runs that it knows a segment of, or 0.
func (s *Source) LastRun() (run uint64) {
	for series := range s.have.Union(s.outlived).Where(s.isOwn) {
		run = max(run, series.Run)
	}
	return run
}

// Recent returns the hub's own last segments, oldest first.
func (s *Source) Recent(n int) (recent []segment.Segment) {
	spans := s.have.Where(s.isOwn).Minus(s.outlived).Spans()
	// Runs are numbered in order. Segments can only be read forwards, so look
	// further and further back until there are enough.
	for _, sp := range slices.Backward(spans) {
		need := n - len(recent)
		var found []segment.Segment
		for back, from := uint64(need), sp.To; len(found) < need && from > sp.From; back *= 4 {
			found, from = nil, sp.To-min(back, sp.Size())
			s.shelf.Each(span.Set{sp.Series: span.Of(from, sp.To)}, func(seg segment.Segment) bool {
				found = append(found[max(0, len(found)+1-need):], seg)
				return true
			})
		}
		recent = append(found, recent...)
	}
	return recent
}
