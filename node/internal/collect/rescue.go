package collect

import (
	"cmp"
	"context"
	"math"
	"slices"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

// A Visitor is given genuine segments, some of them more than once.
type Visitor func(segment.Segment) error

// A Rescue is the outcome of looking for a hub's segments at other hubs.
type Rescue struct {
	Ends   []roster.End
	Spares span.Set
	// Missing says why protected readings may be missing; it is empty if none can be.
	Missing string
	// Holes are the bytes of streams that could not be solved.
	Holes uint64
	// Unsure says why another attempt might find more.
	Unsure string
	// Relies lists the adopters without whose streams some might be missing.
	Relies []ident.ID
	// Excused says that some certainly would be.
	Excused bool
	// Flawless says that all was found, without taking a whole cover's or a write-off's word for it.
	Flawless bool
}

// Rescue rebuilds what a hub lacks, or all of a lost one, from spare copies
// and parity. It starts each stream at its offset in solved, and moves that on
// after each visit.
func (s *Survey) Rescue(ctx context.Context, id ident.ID, solved map[roster.Name]uint64, skip span.Set, visit Visitor) (Rescue, error) {
	out := Rescue{Spares: span.Set{}}
	if col := s.hubs[id]; col != nil {
		skip = skip.Union(col.have)
	}
	unread, err := s.rescueSpares(ctx, id, skip, out.Spares, visit)
	if err != nil {
		return out, err
	}
	var found policy.Findings
	covered, healed := s.view.Covered(id, roster.Anyone), !s.Has(id) && s.view.Healed(id)
	for _, p := range slices.Backward(s.view.PlansOf(id)) {
		// A stream that its hub has moved out of is still tried: a disk that went
		// back in time may have written to it since.
		moved := s.view.Released(p, id)
		if moved && (s.Has(id) || s.view.Hubs[id].Floor > p.Generation) || s.Has(id) && !s.ahead(p, id) {
			continue
		}
		hub, _ := p.Writer(id)
		extent, from := s.Extent(p, hub), solved[p.Name]
		if col := s.hubs[id]; col != nil {
			from, extent.Unknown = max(from, col.streams[p.Name].Mark), false
		}
		holes, err := s.Walk(ctx, p, hub, from, extent, func(at span.Range, seg segment.Segment) error {
			unread.Remove(store.SpanOf(seg))
			err := visit(seg)
			if err == nil && at.From == solved[p.Name] {
				solved[p.Name] = at.To
			}
			return err
		})
		if err != nil {
			return out, err
		}
		if moved {
			continue
		}
		if extent.Unknown {
			holes = holes.Union(span.Of(extent.End, math.MaxUint64))
		}
		cover := covered[p.Name]
		out.Excused = out.Excused || len(holes) > 0
		holes = holes.Minus(span.Of(0, cover.Offset))
		marked := holes.Intersect(span.Of(0, extent.Mark))
		if len(marked) > 0 {
			found.Unsolved = cmp.Or(found.Unsolved, s.whyUnsolved(p, hub))
		} else if len(holes) > 0 && !cover.Final {
			found.UnsolvedTail = cmp.Or(found.UnsolvedTail, s.whyUnsolved(p, hub))
		}
		if cover.Final || healed {
			holes = marked
		}
		out.Holes += holes.Intersect(span.Of(0, extent.End)).Size()
		if end := (roster.End{Plan: p.Name, Offset: solved[p.Name], Final: len(holes) == 0}); end.Offset > cover.Offset ||
			end.Offset == cover.Offset && end.Final && !cover.Final {
			out.Ends = append(out.Ends, end)
		}
	}
	found.UnreadSpares, found.UnknownPlan = unread.Size(), s.unexplained(id)
	s.askWitnesses(ctx, id)
	doubt := policy.DoubtOf(s, id, found)
	out.Missing, out.Flawless = doubt.Standing, doubt.Bare == ""
	out.Excused = out.Excused || !out.Flawless // a healed hub's parity may be gone without a trace
	if out.Excused || !s.Has(id) {
		out.Relies = s.adopters(id)
	}
	return out, nil
}

func (s *Survey) adopters(id ident.ID) (ids []ident.ID) {
	for _, c := range s.view.Covers[id] {
		if c.By != id && !slices.Contains(ids, c.By) {
			ids = append(ids, c.By)
		}
	}
	slices.SortFunc(ids, ident.Compare)
	return ids
}

// rescueSpares adds to found the spare copies that it has visited or may skip,
// and returns the others.
func (s *Survey) rescueSpares(ctx context.Context, id ident.ID, skip, found span.Set, visit Visitor) (unread span.Set, err error) {
	listed := span.Set{}
	for _, holder := range s.near(id) {
		set := holder.spares[id]
		if col := s.hubs[id]; col != nil {
			set = set.Minus(col.expired)
		}
		listed.Include(set)
		found.Include(set.Intersect(skip))
		_, err := s.fetch(ctx, holder, &wire.Fetch{SparesOf: id, Set: set.Minus(found), Period: wire.Always},
			func(seg segment.Segment) error {
				found.Add(store.SpanOf(seg))
				return visit(seg)
			})
		if err != nil {
			return nil, err
		}
	}
	return listed.Minus(found), nil
}

// fetch visits the genuine segments that a hub sends of those asked for, and
// returns those that it says are outside the period.
func (s *Survey) fetch(ctx context.Context, from *column, m *wire.Fetch, visit Visitor) (outside span.Set, err error) {
	outside = span.Set{}
	for left := m.Set; len(left) > 0; {
		request := &wire.Fetch{SparesOf: m.SparesOf, Set: left.First(1024), Period: m.Period}
		var reply wire.Fetched
		if !s.call(ctx, from.id, request, &reply) {
			return outside, ctx.Err()
		}
		for _, raw := range reply.Segments {
			seg, err := store.Genuine(raw, s.scheme)
			if err != nil {
				s.notice("%s sent a segment that is not genuine: %v", from.name, err)
			} else if err := visit(seg); err != nil {
				return outside, err
			}
		}
		if m.Period != wire.Always {
			outside = outside.Union(reply.Outside.Intersect(request.Set))
		}
		passed := reply.Passed.Intersect(request.Set)
		if len(passed) == 0 {
			break
		}
		left = left.Minus(passed)
	}
	return outside, nil
}

// ahead reports whether the holders of a live hub's stream have more than it has.
func (s *Survey) ahead(p *roster.Plan, id ident.ID) bool {
	own := s.hubs[id].streams[p.Name]
	for _, col := range s.near(id) {
		if exceeds(col.held[streamID{p.Name, id}], own) {
			return true
		}
	}
	return own.Wanting
}

// exceeds reports whether a holder's tally has more than the source's own account.
func exceeds(t wire.Tally, own wire.Stream) bool {
	return t.Mark > own.Mark || t.Received > own.Length && !own.Final
}

// Find visits the segments of a set that a live hub should have and has not,
// wherever else they are, and perhaps others.
func (s *Survey) Find(ctx context.Context, id ident.ID, set span.Set, solved map[roster.Name]uint64, visit Visitor) error {
	set = set.Clone()
	found := func(seg segment.Segment) error {
		set.Remove(store.SpanOf(seg))
		return visit(seg)
	}
	for _, other := range ident.Sorted(s.hubs) {
		col := s.hubs[other]
		_, err := s.fetch(ctx, col, &wire.Fetch{Set: set.Intersect(col.have), Period: wire.Always}, found)
		if err == nil {
			_, err = s.fetch(ctx, col, &wire.Fetch{SparesOf: id, Set: set.Intersect(col.spares[id]), Period: wire.Always}, found)
		}
		if err != nil {
			return err
		}
	}
	for _, p := range slices.Backward(s.view.PlansOf(id)) {
		if hub, _ := p.Writer(id); len(set) > 0 {
			_, err := s.Walk(ctx, p, hub, solved[p.Name], s.Extent(p, hub), func(_ span.Range, seg segment.Segment) error { return found(seg) })
			if err != nil {
				return err
			}
		}
	}
	return nil
}
