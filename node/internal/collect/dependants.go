package collect

import (
	"context"
	"slices"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
)

// OnlyAt returns the segments that a hub lists, that have not expired, and that no hub which stays has.
func (s *Survey) OnlyAt(id ident.ID) span.Set {
	set := s.hubs[id].have
	for other, col := range s.hubs {
		set = set.Minus(col.expired.Where(func(origin ident.ID) bool { return s.mayExpire(origin, other) }))
		if other != id && !s.view.Retired(other) {
			set = set.Minus(col.have)
		}
	}
	return set
}

// Dependants lists the other hubs that have readings which would be less safe
// without one that answered: lost ones that are not healed, and live ones that
// have yet to put theirs again or take them back, or are short of links.
func (s *Survey) Dependants(ctx context.Context, id ident.ID) (ids []ident.ID) {
	for _, p := range s.view.Plans {
		for _, writer := range p.Writers() {
			if writer != id && roster.Contains(p.Members, id) && s.restsOn(ctx, p, writer, id) {
				ids = append(ids, writer)
			}
		}
	}
	// Without it, nobody could tell how far a lost neighbour had got.
	for _, other := range slices.Concat(s.hubs[id].links, s.view.Neighbours(id)) {
		live := s.Has(other) && slices.Contains(s.hubs[id].links, other) && !s.view.Retired(other)
		if (live || !s.Has(other) && !s.view.Healed(other)) && slices.Contains(s.view.Neighbours(other), id) {
			ids = append(ids, other)
		}
	}
	for source, spares := range s.hubs[id].spares {
		if col := s.hubs[source]; col == nil && !s.view.Healed(source) || col != nil && !s.view.Retired(source) && !spares.Of(source).Within(col.have, col.expired) {
			ids = append(ids, source)
		}
	}
	slices.SortFunc(ids, ident.Compare)
	return slices.Compact(ids)
}

// restsOn reports whether a writer's stream would be less safe without a member that answered.
func (s *Survey) restsOn(ctx context.Context, p *roster.Plan, writer, member ident.ID) bool {
	hub, _ := p.Index(writer)
	extent := s.Extent(p, hub)
	if s.view.Released(p, writer) || s.view.Healed(writer) || s.view.Covered(writer, roster.Anyone)[p.Name].Offset >= max(extent.Mark, 1) {
		return false
	}
	if col := s.hubs[writer]; col != nil && exceeds(s.hubs[member].held[streamID{p.Name, writer}], col.streams[p.Name]) && s.hasForgotten(ctx, p, col) {
		return true
	}
	if extent.End == 0 || extent.Mark == 0 && s.Has(writer) {
		return false
	}
	var gone []int
	for i, other := range p.Members {
		if !s.Has(other) {
			gone = append(gone, i)
		}
	}
	latest := s.view.Latest(writer)
	now, _ := latest.Index(writer)
	me, _ := p.Index(member)
	margin := p.Matrix.Margin(hub, append(slices.Clone(gone), me))
	return margin < p.Matrix.Margin(hub, gone) && margin < latest.Tolerates(now)
}

// hasForgotten reports whether the holders of a live hub's stream may have a segment that the hub has not.
// Bytes beyond its own account are often a push that it gave up on, and put elsewhere.
func (s *Survey) hasForgotten(ctx context.Context, p *roster.Plan, col *column) (forgotten bool) {
	hub, _ := p.Index(col.id)
	own := col.streams[p.Name]
	holes, err := s.Walk(ctx, p, hub, own.Mark, s.Extent(p, hub), func(_ span.Range, seg segment.Segment) error {
		sp := store.SpanOf(seg)
		forgotten = forgotten || !col.have.Has(sp) && !col.expired.Has(sp)
		return nil
	})
	return forgotten || own.Wanting || len(holes) > 0 || err != nil || s.Shaken()
}
