package roster

import "meshnode/internal/ident"

// Abilities are what a hub's program can do beyond the first release. Hubs are upgraded one at a
// time, so an ability is used only among hubs that have all announced it.
type Abilities uint

// The abilities.
const (
	// List is telling news of its roster, and keeping chapters and summaries of meters for its neighbours.
	List Abilities = 1 << iota
	// Move is releasing a plan before its time, voiding covers, vouching, and asking whether parity was dropped.
	Move
	// Retire is knowing retirements.
	Retire
	// Divide is following a plan with guests, and so living in a cell.
	Divide
	// TellRetention is announcing its own, so that it need not be the same in a plan.
	TellRetention
	// MixTerms is holding two symbols of one hub in one parity symbol.
	MixTerms
	// AwaitQuorum is counting on a new neighbour only once earlier ones have heard of it.
	AwaitQuorum
	// Budget is asking holders for room before healing, and picking an adopter by its load and room.
	Budget

	level2 = List | Move | Retire | Divide | TellRetention | MixTerms | AwaitQuorum
	level3 = level2 | Budget
)

// AbilitiesAt returns those of a level. A hub that announces none is of level 1.
func AbilitiesAt(level int) Abilities {
	return [...]Abilities{0, 0, level2, level3}[min(level, Level)]
}

// Has reports whether they include some.
func (a Abilities) Has(some Abilities) bool { return a&some == some }

// Can reports whether the hub has announced an ability.
func (t *Terms) Can(ability Abilities) bool { return AbilitiesAt(t.Level).Has(ability) }

// AllCan reports whether every hub that is not retired has.
func (s *Shape) AllCan(ability Abilities) bool { return s.shared.Has(ability) }

// Cannot reports whether a hub is known to lack an ability.
func (v *View) Cannot(id ident.ID, ability Abilities) bool {
	a := v.Hubs[id]
	return a != nil && !a.Can(ability)
}
