package policy

import (
	"cmp"
	"fmt"
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
)

// Witnesses are the hubs that a survey reached.
type Witnesses interface {
	View() *roster.View
	Has(ident.ID) bool
	Answered() []ident.ID
	// IsForgetful reports whether a hub that answered has yet to hear that its disk has gone back in time.
	IsForgetful(ident.ID) bool
	// Unhealed counts the hubs that are lost and not healed.
	Unhealed() int
}

// Findings are what came of looking for one hub's readings at the others.
type Findings struct {
	// Unsolved says why a stream cannot be rebuilt up to a mark, beyond what is covered. UnsolvedTail
	// says the same of what may lie after the last mark that was announced.
	Unsolved, UnsolvedTail string
	// UnreadSpares counts the readings of spare copies that are listed, and did not come.
	UnreadSpares uint64
	// UnknownPlan says that a holder has something under a plan that could not be read.
	UnknownPlan bool
}

// A Doubt says why a hub may have protected readings that were not found. Empty texts mean that it has none.
type Doubt struct {
	// Bare goes by the findings and the lost hubs alone.
	Bare string
	// Standing is what is left of that once the hub's adopter and owner have been heard.
	Standing string
}

// DoubtOf judges one hub. Collecting, adopting, vouching and retiring all go by it.
func DoubtOf(w Witnesses, id ident.ID, f Findings) (d Doubt) {
	v := w.View()
	var unknown, unread string
	if f.UnknownPlan {
		unknown = "some of its readings are under a plan that could not be read"
	}
	if f.UnreadSpares > 0 {
		unread = fmt.Sprintf("spare copies of %d readings could not be read", f.UnreadSpares)
	}
	d.Bare = cmp.Or(unknown, unread, f.Unsolved, f.UnsolvedTail, unheardOf(w, id))
	switch {
	case v.WrittenOff(id) != nil:
	case !w.Has(id) && v.Healed(id):
		// A whole cover speaks also for what its signer, and so the holders, never saw.
		d.Standing = cmp.Or(unknown, f.Unsolved, mayHaveReturned(w, id))
	default:
		d.Standing = d.Bare
	}
	return d
}

// unheardOf says why a hub may have readings of which no witness has heard. Those lie with neighbours
// that it named before it counted on them, so it is judged by those, however many are lost elsewhere.
func unheardOf(w Witnesses, id ident.ID) string {
	v := w.View()
	a := v.Hubs[id]
	if a == nil {
		return stranger(w, id)
	}
	speaks := w.Has(id) && !w.IsForgetful(id)
	if speaks && len(a.Owed) == 0 {
		return ""
	}
	// knows reports whether all that a neighbour held for the hub is accounted for.
	knows := func(other ident.ID) bool {
		if !w.Has(other) {
			return speaks && !roster.Contains(a.Owed, other) // the hub caught up with it in time
		}
		b := v.Hubs[other]
		return !w.IsForgetful(other) && (b == nil || !roster.Contains(b.Owed, id))
	}
	named := a.Neighbours()
	if speaks {
		named = slices.Compact(slices.SortedFunc(slices.Values(append(named, a.Owed...)), ident.Compare))
	}
	// With fewer than r links it counts on fewer holders, and only they need know of that.
	holders, n := roster.Without(a.Links, v.Retired), len(roster.Without(named, knows))
	if len(holders) == 0 { // it had those before its links were cut
		holders = roster.Without(named, v.Retired)
	}
	cutOff := len(holders) > 0 && !slices.ContainsFunc(holders, knows)
	if n >= a.Tolerate || cutOff {
		return fmt.Sprintf("%d of its neighbours are lost too, and may have had the only copies of later readings", n)
	}
	mayHaveOthers := !a.Can(roster.AwaitQuorum) || n >= roster.Quorum(len(named), a.Tolerate)
	if !speaks && mayHaveOthers && w.Unhealed() > a.Tolerate {
		return fmt.Sprintf("%d hubs are lost, and it may have had later neighbours among them", w.Unhealed())
	}
	return ""
}

// stranger is unheardOf for a hub that is only named by others.
func stranger(w Witnesses, id ident.ID) string {
	v := w.View()
	names := func(other ident.ID) bool { return slices.Contains(v.Neighbours(other), id) }
	switch {
	case w.Has(id):
		return ""
	case w.Unhealed() > v.LeastTolerate():
		return "no hub in reach has its announcement, and too many others are lost"
	case v.Divided && !slices.ContainsFunc(w.Answered(), names): // in a town only those need ever have had it
		return "no hub in reach has its announcement, or is its neighbour"
	}
	return ""
}

// mayHaveReturned says why a healed hub may have come back and taken readings, unseen by any witness.
// Up to r losses that cannot be told from its staying away, after which the mesh tolerates r.
func mayHaveReturned(w Witnesses, id ident.ID) string {
	v := w.View()
	a := v.Hubs[id]
	if a == nil || v.Retired(id) || w.Unhealed() <= a.Tolerate {
		return ""
	}
	lost := roster.Without(a.Neighbours(), func(other ident.ID) bool { return w.Has(other) || v.Healed(other) })
	if len(lost) < a.Tolerate {
		return ""
	}
	return fmt.Sprintf("it was healed, but may have come back among the %d of its neighbours that are lost", len(lost))
}
