package collect

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

// Adopt is Rescue for a hub that will vouch for the outcome, so all that would
// keep a collection from being complete counts as missing. A hub that still
// answers hands its segments over itself.
func (s *Survey) Adopt(ctx context.Context, id ident.ID, solved map[roster.Name]uint64, skip span.Set, visit Visitor) (Rescue, error) {
	var unread span.Set
	if col := s.hubs[id]; col != nil {
		unread = col.have.Minus(skip)
		found := func(seg segment.Segment) error {
			unread.Remove(store.SpanOf(seg))
			return visit(seg)
		}
		_, err := s.fetch(ctx, col, &wire.Fetch{Set: unread.Clone(), Period: wire.Always}, found)
		if err == nil && len(unread) > 0 {
			err = s.Find(ctx, id, unread, nil, found)
		}
		if err != nil {
			return Rescue{}, err
		}
	}
	out, err := s.Rescue(ctx, id, solved, skip, visit)
	if col := s.hubs[id]; col != nil && len(unread) == 0 {
		for _, p := range s.view.Plans {
			if _, writes := p.Writer(id); writes && !s.view.Released(p, id) && !s.ahead(p, id) {
				out.Ends = append(out.Ends, roster.End{Plan: p.Name, Offset: col.streams[p.Name].Length, Final: true})
			}
		}
	}
	// A rescue passes over the spare copies of all that a live hub lists, fetched or not.
	out.Spares = out.Spares.Minus(unread)
	silent := slices.IndexFunc(out.Relies, func(adopter ident.ID) bool { return !s.Has(adopter) && !s.view.Healed(adopter) })
	switch {
	case s.Shaken():
		out.Unsure = "a hub stopped answering meanwhile"
	case out.Missing != "":
	case len(unread) > 0:
		out.Missing = fmt.Sprintf("%d of the readings that it should have could not be read or rebuilt", unread.Size())
	case slices.ContainsFunc(s.view.Neighbours(id), func(other ident.ID) bool { return s.Has(other) && s.hubs[other].uninformed }):
		out.Unsure = "a neighbour has yet to find out whether its disk has gone back in time"
	case s.refused:
		out.Unsure = "a record that may tell of more of its readings was refused"
	case silent >= 0 && out.Excused:
		out.Missing = fmt.Sprintf("%s had adopted some of its readings, and is lost too", s.Label(out.Relies[silent]))
	}
	return out, err
}

// Witness checks an adopter's claim: its holders have all its streams, and it
// can produce every segment that can still be rebuilt of the lost hub. It visits
// those that nobody keeps.
func (s *Survey) Witness(ctx context.Context, claim roster.Claim, unkept Visitor) (bool, error) {
	adopter := s.hubs[claim.Adopter]
	if adopter == nil || s.Has(claim.Hub) && !s.view.Retired(claim.Hub) || !s.isHeld(claim) {
		return false, nil
	}
	// What other adopters have of it, they may let go once this one is vouched for.
	owed, kept := span.Set{}, true
	for _, col := range s.hubs {
		if col.id != claim.Hub {
			owed.Include(col.have.Of(claim.Hub))
		}
	}
	if s.mayExpire(claim.Hub, claim.Adopter) {
		owed = owed.Minus(adopter.expired)
	}
	found, err := s.Rescue(ctx, claim.Hub, map[roster.Name]uint64{}, nil, func(seg segment.Segment) error {
		sp := store.SpanOf(seg)
		if adopter.have.Has(sp) {
			owed.Add(sp)
		} else if !slices.ContainsFunc(append(s.view.Keepers(seg.Hub), seg.Hub, claim.Adopter), func(id ident.ID) bool {
			col := s.hubs[id]
			return col != nil && (col.have.Has(sp) && id != claim.Hub || col.expired.Has(sp) && s.mayExpire(seg.Hub, id))
		}) {
			kept = false
			return unkept(seg)
		}
		return nil
	})
	// A rescue passes over all that a retired hub which still runs has itself.
	if err == nil && s.Has(claim.Hub) {
		if only := s.OnlyAt(claim.Hub).Of(claim.Hub); len(only) > 0 {
			kept, err = false, s.Find(ctx, claim.Hub, only, nil, unkept)
		}
	}
	if err == nil {
		_, err = s.fetch(ctx, adopter, &wire.Fetch{Set: owed.Clone(), Period: wire.Always}, func(seg segment.Segment) error {
			owed.Remove(store.SpanOf(seg))
			return nil
		})
	}
	sure := found.Missing == "" && s.IsThorough(claim.Hub) && !s.refused
	return err == nil && kept && len(owed) == 0 && sure, err
}

// IsThorough reports whether every call was answered that may bear on a hub's
// readings. One that a link leads to is not lost for having missed the survey.
func (s *Survey) IsThorough(id ident.ID) bool {
	missed := func(other ident.ID) bool { return s.silent[other] && !s.Has(other) }
	return !s.Shaken() && !slices.ContainsFunc(s.view.Neighbours(id), missed) &&
		!slices.ContainsFunc(s.view.PlansOf(id), func(p *roster.Plan) bool { return slices.ContainsFunc(p.Members, missed) })
}

// mayExpire reports whether a hub's word that an origin's readings have expired can be true. Adopters of
// the second release let those of a hub of level 1 expire with their own.
func (s *Survey) mayExpire(origin, by ident.ID) bool {
	a := s.view.Hubs[origin]
	if origin == by || a == nil {
		return origin == by
	}
	return a.Retain > 0 || !a.Can(roster.TellRetention) && a.Floor > 0
}

// isHeld reports whether the holders of an adopter's streams all have them. Those from before the loss have
// nothing that it adopted, and on a full disk may be waiting for the room that the claim is to free.
func (s *Survey) isHeld(claim roster.Claim) bool {
	id := claim.Adopter
	covered := s.view.Covered(id, func(by ident.ID) bool { return by == id })
	for name, st := range s.hubs[id].streams {
		p := s.view.Plan(name)
		if p == nil || s.view.Released(p, id) || covered[name].Offset >= st.Mark || p.Employs(claim.Hub) {
			continue
		}
		hub, writes := p.Writer(id)
		if !writes || slices.ContainsFunc(p.Holders(hub), func(h roster.Holder) bool {
			col := s.hubs[h.ID]
			// The last push may have come after that holder was asked.
			return col == nil || st.Final && h.Next(col.held[streamID{name, id}].Received) < st.Mark
		}) {
			return false
		}
	}
	return true
}

// DescribeLoss says, for the record, which of a hub's readings a rescue could not find.
func (s *Survey) DescribeLoss(id ident.ID, r Rescue, saved span.Set) string {
	saved = saved.Union(s.Listed(id))
	text := "all that it had"
	if len(saved) > 0 {
		text = fmt.Sprintf("all but the %d that were rebuilt", saved.Size())
		var kept []string
		for _, sp := range saved.Spans() {
			if len(kept) < 16 {
				kept = append(kept, fmt.Sprintf("%d to %d of run %d", sp.From, sp.To-1, sp.Run>>48))
			}
		}
		text += " (numbers " + strings.Join(kept, ", ") + ")"
	}
	if r.Holes > 0 {
		text += fmt.Sprintf(", at least %d bytes", r.Holes)
	}
	return text + "; " + r.Missing
}

// RecordsOf returns the records that speak of a hub, its adopters and its neighbours. A link
// is judged by both its ends, so news of one end alone could lead to a dead hub for ever.
func (s *Survey) RecordsOf(id ident.ID) [][]byte {
	return s.roster.About(slices.Concat(s.view.Keepers(id), s.view.Neighbours(id), []ident.ID{id}))
}

// RescueAdoptedBy visits what can be rebuilt of the lost hubs that one had adopted. Once
// that one is written off, they rest on nothing but their own old parity.
func (s *Survey) RescueAdoptedBy(ctx context.Context, id ident.ID, visit Visitor) (err error) {
	for _, origin := range ident.Sorted(s.view.Covers) {
		if err == nil && !s.Has(origin) && slices.Contains(s.view.Keepers(origin), id) {
			_, err = s.Rescue(ctx, origin, map[roster.Name]uint64{}, nil, visit)
		}
	}
	return err
}

// Weigh estimates the bytes that a rescue of a hub would find beyond some offsets.
func (s *Survey) Weigh(id ident.ID, solved map[roster.Name]uint64) (bytes uint64) {
	covered := s.view.Covered(id, func(by ident.ID) bool { return by == id })
	for _, p := range s.view.PlansOf(id) {
		if hub, _ := p.Writer(id); !s.view.Released(p, id) {
			end := s.Extent(p, hub).End
			bytes += end - min(end, max(solved[p.Name], covered[p.Name].Offset))
		}
	}
	return bytes
}

// IsUnrebuildable reports whether some of a hub's readings cannot be had from the hubs that answered, or may not be.
func (s *Survey) IsUnrebuildable(ctx context.Context, id ident.ID) bool {
	found, err := s.Adopt(ctx, id, s.CoveredOffsets(id), s.Listed(id), func(segment.Segment) error { return nil })
	return err == nil && found.Unsure == "" && found.Missing != ""
}

// CoveredOffsets says how much of each of a hub's streams any cover speaks for.
func (s *Survey) CoveredOffsets(id ident.ID) map[roster.Name]uint64 {
	offsets := map[roster.Name]uint64{}
	for plan, end := range s.view.Covered(id, roster.Anyone) {
		offsets[plan] = end.Offset
	}
	return offsets
}
