package hub

import (
	"meshnode/node/internal/roster"
	"meshnode/node/internal/wire"
)

// Most of what a hub's roster gains is nothing to its neighbour in another cell, and in
// a town most hubs are near a border. So a hub tells each neighbour what it can do
// without, once its horizon has held still, and takes that back as soon as it cannot.

// An interest is what a hub asks of one neighbour.
type interest struct {
	wire.Interest
	regained roster.Subjects // no longer ignored, and not yet listed since
	unsaid   bool
}

// narrow asks to be told less, where that is worth a message.
func (l *links) narrow() {
	m := &l.now
	for _, k := range l.up {
		in := &k.interest
		var more []roster.Initials
		for _, e := range k.offers {
			if !in.Ignores(e) && !m.Horizon.Concerns(e) {
				more = append(more, e.About[:]...)
			}
		}
		staying := l.isStaying() && m.View.CellOf(k.id) != m.View.CellOf(l.self)
		ignored := in.Ignored.With(more)
		if (len(ignored) > len(in.Ignored)+l.cfg.CellSize/12 || staying && !in.Staying) && len(ignored) <= roster.MaxRecords/2 {
			in.Interest, in.unsaid = wire.Interest{Ignored: ignored, Staying: staying}, true
		}
	}
}

// widen asks again for what a new horizon has brought back in.
func (l *links) widen() {
	for _, k := range l.up {
		in := &k.interest
		next := wire.Interest{Ignored: roster.Without(in.Ignored, l.now.Horizon.HasInitials), Staying: in.Staying && l.isStaying()}
		if next.Staying != in.Staying {
			l.shrank = l.out.Now
		}
		if len(next.Ignored) < len(in.Ignored) || next.Staying != in.Staying {
			in.regained = in.regained.With(roster.Without(in.Ignored, next.Ignored.Has))
			in.Interest, in.unsaid = next, true
		}
	}
}

// plansFor returns the plans that concern a neighbour: those that it has a part in, its
// cell's, and the latest of this hub's cell, unless it will not be joining that.
func (l *links) plansFor(k *link) map[roster.Name]bool {
	v := l.roster.View()
	plans, cellmate, latest := make(map[roster.Name]bool, len(v.Plans)), v.CellOf(k.id) == v.CellOf(l.self), v.LatestOfCell(v.CellOf(l.self))
	for _, p := range v.Plans {
		if p.Employs(k.id) || l.now.Horizon.Whole || p == latest && !k.theirs.Staying || cellmate && l.now.Horizon.WritesUnder(p) {
			plans[p.Name] = true
		}
	}
	return plans
}
