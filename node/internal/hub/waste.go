package hub

import (
	"cmp"
	"slices"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

const (
	// Moving a byte is worth it if that frees this much. Moving all history after
	// every outage would cost more airtime than it saves space.
	worthMoving = 0.25
	// Whatever it costs, a cell that stores this many times what a fresh one would
	// is brought down to the second figure.
	mostWaste, aimedWaste = 1.2, 1.1
	// Less than this part of all that is stored is not worth any records, nor, unless
	// it must be, less than so many bytes a hub.
	leastGain, leastBytes = 0.02, 8 << 10
	// A round moves no more than this, unless in one plan, so that a full card has room for it.
	roundBytes = 64 << 20
	// Beyond so many plans the smallest go, for the roster's sake.
	mostPlans = 160
	// Plans that hold nothing needed go when there are so many, or along with others.
	mostEmpty = 8
)

// An account is one plan's bytes, over all its members.
type account struct {
	plan   *roster.Plan
	stored float64 // parity, and dead segments
	sole   map[ident.ID]uint64
	length map[ident.ID]uint64
	cost   float64 // of moving out of it
	spent  float64 // bytes of its streams that are needed no longer
	pinned bool
	// overdue says that it keeps one hub's expired readings for the sake of a hub that keeps its own for longer.
	overdue bool
}

// parityFor returns the bytes of parity under a plan with streams of those lengths.
func parityFor(p *roster.Plan, length func(ident.ID) uint64) (bytes uint64) {
	for _, column := range p.Matrix.Hubs {
		for _, terms := range column.Parity {
			var longest uint64
			for _, t := range terms {
				longest = max(longest, p.Layout(t.Hub).Length(length(p.Members[t.Hub]), t.Symbol))
			}
			bytes += longest
		}
	}
	return bytes
}

func (inv *inventory) accounts() (accounts []*account) {
	byName := map[roster.Name]*account{}
	for _, p := range inv.plans {
		byName[p.Name] = &account{plan: p, sole: map[ident.ID]uint64{}, length: map[ident.ID]uint64{}}
		accounts = append(accounts, byName[p.Name])
	}
	for i, id := range inv.hubs {
		for _, a := range accounts {
			_, writes := a.plan.Writer(id)
			a.pinned = a.pinned || writes && inv.usages[i].Busy
		}
		for _, use := range inv.usages[i].Plans {
			a := byName[use.Plan]
			if a == nil {
				continue
			}
			a.sole[id], a.length[id] = a.sole[id]+use.Sole, a.length[id]+use.Length
			a.stored, a.cost, a.pinned = a.stored+float64(use.Parity+use.Dead), a.cost+float64(use.Sole), a.pinned || use.Pinned
			a.spent += float64(use.Dead + use.Length - min(use.Length, use.Sole))
			if own := inv.view.Hubs[id]; use.Dead > 0 && own != nil && own.Floor > a.plan.Generation {
				a.overdue = a.overdue || slices.ContainsFunc(a.plan.Writers(), func(other ident.ID) bool {
					theirs := inv.view.Hubs[other]
					return theirs != nil && !theirs.Releases(a.plan.Generation) && (theirs.Retain == 0 || theirs.Retain > own.Retain)
				})
			}
		}
	}
	return accounts
}

// after returns what would be stored, beside the readings themselves, with some of the plans drained.
func (inv *inventory) after(accounts, drained []*account) (stored float64) {
	lengths := map[ident.ID]uint64{}
	for _, a := range accounts {
		switch {
		case slices.Contains(drained, a):
			for id, n := range a.sole {
				lengths[id] += n
			}
		case a.plan == inv.current:
			for id, n := range a.length {
				lengths[id] += n
			}
			stored += max(0, a.stored-float64(parityFor(a.plan, func(id ident.ID) uint64 { return a.length[id] })))
		default:
			stored += a.stored
		}
	}
	var elsewhere uint64 // under other cells' plans
	for id, n := range lengths {
		if !roster.Contains(inv.current.Writers(), id) {
			elsewhere += n
		}
	}
	return stored + float64(parityFor(inv.current, func(id ident.ID) uint64 { return lengths[id] })) + float64(elsewhere)*overhead(inv.current)
}

// wasteful picks the generations to drain: those that free most for what they cost.
func (inv *inventory) wasteful() (generations span.Ranges) {
	all := inv.accounts()
	if i := slices.IndexFunc(all, func(a *account) bool { return a.plan == inv.current }); i < 0 {
		return nil
	}
	var data float64
	for _, a := range all {
		data += a.cost
	}
	// Draining the current plan only renews it, which helps with nothing but spent bytes.
	candidates := slices.DeleteFunc(slices.Clone(all), func(a *account) bool {
		return a.pinned || a.plan == inv.current && a.spent <= 0.05*a.cost
	})
	yield := func(a *account) float64 {
		if a.plan == inv.current {
			return overhead(a.plan) + a.spent/(a.cost+1)
		}
		return (a.stored + 1) / (a.cost + 1e-3)
	}
	slices.SortStableFunc(candidates, func(x, y *account) int { return cmp.Compare(yield(y), yield(x)) })
	now, fresh := data+inv.after(all, nil), data+inv.after(all, all)
	var cost, best float64
	count, empty, needed := 0, 0, now > mostWaste*fresh
	for i, a := range candidates {
		cost += a.cost
		if i > 0 && cost > max(roundBytes, data/4) {
			break
		}
		if a.cost == 0 && a.plan != inv.current {
			empty = i + 1
		}
		then := data + inv.after(all, candidates[:i+1])
		if gain := now - then; gain > leastGain*now && (needed || gain-worthMoving*cost > max(best, float64(leastBytes*len(inv.hubs)))) {
			count, best, needed = i+1, max(best, gain-worthMoving*cost), needed && then > aimedWaste*fresh
		}
	}
	if count > 0 || empty >= mostEmpty {
		count = max(count, empty)
	}
	drained := slices.Clone(candidates[:count])
	slices.SortStableFunc(candidates, func(x, y *account) int { return cmp.Compare(x.cost, y.cost) })
	for i, a := range candidates {
		if a.overdue || len(all) > mostPlans && i < len(all)-mostPlans*3/4 {
			drained = append(drained, a)
		}
	}
	for _, a := range drained {
		generations = generations.Union(span.Of(a.plan.Generation, a.plan.Generation+1))
	}
	return generations
}
