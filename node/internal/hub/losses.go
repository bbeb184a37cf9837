package hub

import (
	"maps"
	"slices"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
)

// losses observes which hubs and gaps are out of reach, and since when.
type losses struct {
	*basics
	absent []policy.Absence // in order
	gaps   map[roster.Gap]time.Duration

	// A repair gives up on what is lost at the time, until that comes back.
	rounds      []uint64 // the latest
	hurried     bool
	retirements int
	// beyond is what surveys have found out since the last step.
	beyond   map[ident.ID]bool
	hearings map[ident.ID]*hearing
}

// startRound starts a round of repair. A loss that is noticed only during the round is given up on too.
func (l *losses) startRound(round uint64) {
	// Several commands may be waiting at once, each with a round of its own.
	if !slices.Contains(l.rounds, round) {
		l.rounds, l.hurried = append(l.rounds[max(0, len(l.rounds)-15):], round), true
	}
	l.hurried = l.hurried || slices.ContainsFunc(l.absent, func(a policy.Absence) bool { return !a.GivenUp })
}

// observe adds the absences and gaps to the facts.
func (l *losses) observe(f *policy.Facts) {
	var lost []ident.ID
	if len(f.Horizon.Hubs) > len(f.Reachable) || !f.Horizon.Whole {
		lost = slices.DeleteFunc(slices.Clone(f.Horizon.Hubs), f.Reachable.Has)
	}
	if slices.ContainsFunc(l.absent, func(a policy.Absence) bool { return f.Reachable.Has(a.Hub) }) {
		l.roster.Recall()
	}
	retirements := 0
	for _, records := range f.View.Retirements {
		retirements += len(records)
	}
	same := slices.EqualFunc(l.absent, lost, func(a policy.Absence, id ident.ID) bool { return a.Hub == id })
	if l.hurried || !same || retirements != l.retirements {
		l.now.shifts++
	}
	l.memory.setAbsent(lost)
	last := l.absent
	l.absent = make([]policy.Absence, len(lost))
	for i, id := range lost {
		for len(last) > 0 && ident.Compare(last[0].Hub, id) < 0 {
			last = last[1:]
		}
		if len(last) > 0 && last[0].Hub == id {
			l.absent[i] = last[0]
		}
		l.note(&l.absent[i], id, f)
	}
	gaps := map[roster.Gap]time.Duration{}
	for gap := range f.View.Gaps() {
		since, known := l.gaps[gap]
		if l.hurried {
			since = f.Now - l.timeouts.Late
		} else if !known {
			since = f.Now
		}
		gaps[gap] = since
	}
	l.gaps, l.hurried, l.retirements = gaps, false, retirements
	clear(l.beyond)
	maps.DeleteFunc(l.hearings, func(id ident.ID, _ *hearing) bool { return !roster.Contains(lost, id) })
	f.Absent, f.Gaps = l.absent, gaps
}

func (l *losses) note(a *policy.Absence, id ident.ID, f *policy.Facts) {
	a.Hub, a.Since = id, l.memory.absentSince(id)
	if l.hurried {
		a.GivenUp, a.Adopted = true, 0
	}
	if f.View.Adopted(id) != nil {
		a.Adopted = f.Now
	}
	if said := f.View.Hubs[id]; said != nil && len(said.Ages) > 0 {
		a.Heard = l.heard(said, roster.Contains(f.Origins, id))
	}
	if found, looked := l.beyond[id]; looked {
		a.Beyond = found
	}
	a.Beyond = a.Beyond && !f.Horizon.Whole
}
