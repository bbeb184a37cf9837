package collect

import (
	"context"
	"fmt"
	"math"
	"slices"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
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
	// Relies lists the adopters without whose streams some would be.
	Relies []ident.ID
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
	covered, excused := s.view.Covered(id, roster.Anyone), false
	for _, p := range slices.Backward(s.view.Plans) {
		hub, member := p.Index(id)
		if !member || s.view.Released(p, id) {
			continue
		}
		extent, from := s.Extent(p, hub), solved[p.Name]
		if col := s.hubs[id]; col != nil {
			if !s.ahead(p, id) {
				continue
			}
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
		if extent.Unknown {
			holes = holes.Union(span.Of(extent.End, math.MaxUint64))
		}
		cover := covered[p.Name]
		excused = excused || len(holes) > 0
		if holes = holes.Minus(span.Of(0, cover.Offset)); cover.Final {
			holes = holes.Intersect(span.Of(0, extent.Mark))
		}
		if len(holes) > 0 && out.Missing == "" {
			out.Missing = s.whyUnsolved(p, hub)
		}
		if end := (roster.End{Plan: p.Name, Offset: solved[p.Name], Final: len(holes) == 0}); end.Offset > cover.Offset ||
			end.Offset == cover.Offset && end.Final && !cover.Final {
			out.Ends = append(out.Ends, end)
		}
	}
	if len(unread) > 0 {
		out.Missing = fmt.Sprintf("spare copies of %d readings could not be read", unread.Size())
	}
	if s.unexplained(id) {
		out.Missing = "some of its readings are under a plan that could not be read"
	}
	doubt := s.doubt(id)
	if healed := !s.Has(id) && s.view.Healed(id); doubt != "" && !healed && out.Missing == "" {
		out.Missing = doubt
	}
	if excused || doubt != "" {
		out.Relies = s.adopters(id)
	}
	return out, nil
}

// unexplained reports whether the roster may be too short to find all of a lost hub.
func (s *Survey) unexplained(id ident.ID) bool {
	if s.Has(id) {
		return false
	}
	for _, col := range s.hubs {
		for held := range col.held {
			if held.source == id && s.view.Plan(held.plan) == nil {
				return true
			}
		}
	}
	return false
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
	for _, holder := range ident.Sorted(s.hubs) {
		set := s.hubs[holder].spares[id]
		listed = listed.Union(set)
		for _, sp := range set.Intersect(skip).Spans() {
			found.Add(sp)
		}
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
func (s *Survey) fetch(ctx context.Context, id ident.ID, m *wire.Fetch, visit Visitor) (outside span.Set, err error) {
	outside = span.Set{}
	for left := m.Set; len(left) > 0; {
		request := &wire.Fetch{SparesOf: m.SparesOf, Set: left.First(1024), Period: m.Period}
		var reply wire.Fetched
		if !s.call(ctx, id, request, &reply) {
			return outside, ctx.Err()
		}
		for _, raw := range reply.Segments {
			seg, err := store.Genuine(raw)
			if err != nil {
				s.notice("%s sent a segment that is not genuine: %v", s.label(id), err)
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
	for _, col := range s.hubs {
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

// doubt says why a hub may have protected readings that no reachable hub has
// heard of: so many of its neighbours are lost, or have forgotten, that every
// copy may have been with them.
func (s *Survey) doubt(id ident.ID) string {
	a := s.view.Hubs[id]
	if a == nil {
		return ""
	}
	neighbours := a.Neighbours()
	if s.Has(id) {
		neighbours = a.Owed
	}
	n := 0
	for _, other := range neighbours {
		if b := s.view.Hubs[other]; !s.Has(other) || b != nil && roster.Contains(b.Owed, id) {
			n++
		}
	}
	if n < a.Tolerate {
		return ""
	}
	return fmt.Sprintf("%d of its neighbours are lost too, and may have had the only copies of later readings", n)
}

func (s *Survey) whyUnsolved(p *roster.Plan, hub int) string {
	lost, shares := 0, p.Shares(hub)
	for id := range shares {
		if !s.Has(id) {
			lost++
		}
	}
	return fmt.Sprintf("its readings under plan %.8s cannot all be rebuilt, with %d of the %d hubs that hold their parity lost", p.Name, lost, len(shares))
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
		for source, has := range map[ident.ID]span.Set{{}: col.have, id: col.spares[id]} {
			if _, err := s.fetch(ctx, other, &wire.Fetch{SparesOf: source, Set: set.Intersect(has), Period: wire.Always}, found); err != nil {
				return err
			}
		}
	}
	for _, p := range slices.Backward(s.view.Plans) {
		if hub, member := p.Index(id); member && len(set) > 0 {
			_, err := s.Walk(ctx, p, hub, solved[p.Name], s.Extent(p, hub), func(_ span.Range, seg segment.Segment) error { return found(seg) })
			if err != nil {
				return err
			}
		}
	}
	return nil
}
