package policy

import (
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

// A Phase is how far one of the hub's own streams is on its way out.
type Phase int

// The phases, in order. Only a covered stream goes back, when its cover is voided.
const (
	Open     Phase = iota // segments may be added
	Closed                // it ends at its mark
	Covered               // the hub has signed that its segments lie in other streams too
	Draining              // its plan's writers are moving out of it
	Aged                  // it is older than the hub's retention
	Released              // the hub has announced that it needs it no longer
	Ending                // nor does any other writer need the plan
	Expired               // and holders may drop its parity
)

func (p Phase) String() string {
	return [...]string{"open", "closed", "covered", "draining", "aged", "released", "ending", "expired"}[p]
}

// A Standing is what the roster says of one of the hub's streams.
type Standing struct {
	Phase Phase
	Cover roster.End // the hub's own
	// Adopted says that another hub has covered it.
	Adopted bool
	// Drained says that its plan is being moved out of, whatever the phase.
	Drained bool
}

// Standings judges the hub's streams under some plans, as if none were closed. Tight says that its holders
// have no room for all that it has to put again, so that covered streams cannot wait for a lost hub's return.
func (v *Verdicts) Standings(plans []*roster.Plan, tight bool) []Standing {
	own := v.View.Covered(v.Self, func(id ident.ID) bool { return id == v.Self })
	others := v.View.Covered(v.Self, func(id ident.ID) bool { return id != v.Self })
	all := make([]Standing, len(plans))
	var drained span.Ranges // generations are released, not plans
	for i, p := range plans {
		_, all[i].Adopted = others[p.Name]
		leftBehind, inTheWay := all[i].Adopted && v.wasLeftBehind(p), tight && own[p.Name].Offset > 0 && v.canBeFreed(p)
		if leftBehind || inTheWay || v.View.Draining(p, v.Horizon.Cell) {
			drained = drained.Union(span.Of(p.Generation, p.Generation+1))
		}
	}
	for i, p := range plans {
		s := &all[i]
		s.Cover, s.Drained = own[p.Name], drained.Has(p.Generation)
		s.Phase = v.phase(p, *s)
	}
	return all
}

func (v *Verdicts) phase(p *roster.Plan, s Standing) Phase {
	released := v.View.Released(p, v.Self)
	switch {
	case released && v.MayDelete(Parity{p}).Allowed:
		return Expired
	case released && v.IsDeserted(p):
		return Ending
	case released:
		return Released
	case p.Generation < v.floor:
		return Aged
	case s.Drained:
		return Draining
	case s.Cover.Offset > 0:
		return Covered
	}
	return Open
}

// wasLeftBehind reports whether the other writers are done with a plan. If they took this hub for
// dead they may have dropped it.
func (v *Verdicts) wasLeftBehind(p *roster.Plan) bool {
	needs := func(id ident.ID) bool { return id != v.Self && v.Needs(p, id) }
	return len(p.Writers()) > 1 && v.anyReleased(p) && !slices.ContainsFunc(p.Writers(), needs)
}

// Needs reports whether a writer has neither released a plan nor gone.
func (v *Verdicts) Needs(p *roster.Plan, writer ident.ID) bool {
	return !v.View.Released(p, writer) && !v.IsGone(writer)
}

// IsDeserted reports whether no writer needs a plan.
func (v *Verdicts) IsDeserted(p *roster.Plan) bool {
	return !slices.ContainsFunc(p.Writers(), func(id ident.ID) bool { return v.Needs(p, id) })
}

func (v *Verdicts) anyReleased(p *roster.Plan) bool {
	return slices.ContainsFunc(p.Writers(), func(id ident.ID) bool { return v.View.Released(p, id) })
}

// MayDrain reports whether a cell may be asked to move out of a plan. While a member may yet
// return it is not, since that one's parity would be good again at no cost.
func (v *Verdicts) MayDrain(p *roster.Plan) bool {
	return !slices.ContainsFunc(p.Members, func(id ident.ID) bool {
		_, writes := p.Writer(id)
		unhealed := writes && !v.View.Healed(id)
		if v.Reachable.Has(id) {
			return unhealed && v.View.Retired(id)
		}
		return !v.View.Released(p, id) && (unhealed || v.Presence(id) < Abandoned)
	})
}

// CountsOn reports whether a stream's lasting margin may count on a member. Hubs that took this
// one for dead, and have released the plan, may have deleted what its parity needs.
func (v *Verdicts) CountsOn(p *roster.Plan, s Standing, id ident.ID) bool {
	mayHaveDeleted := s.Adopted && v.View.Released(p, id)
	return !mayHaveDeleted && !v.PartIsLost(p, id)
}
