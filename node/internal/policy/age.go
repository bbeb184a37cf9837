package policy

import (
	"cmp"
	"slices"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
)

// A reading's age is running time since the first stream that held it was closed. A hub tells
// that from when it reached each generation. It also announces it, for whoever adopts its readings.

// Followed is when a hub reached a generation.
type Followed struct {
	Generation uint64
	Since      time.Duration
}

// A Birth is readings that were there under some generation.
type Birth struct {
	Generation uint64
	Set        span.Set
}

// retainOf is how long another hub keeps its readings. One that does not say is taken to keep them for ever.
func (v *Verdicts) retainOf(id ident.ID) time.Duration {
	if a := v.View.Hubs[id]; a != nil {
		return a.Retain
	}
	return 0
}

// ShortestRetention is that of the hub or of any other whose readings it has, or 0 if all are kept for ever.
func (v *Verdicts) ShortestRetention() time.Duration {
	shortest := v.Retain
	for _, origin := range v.Origins {
		if retain := v.retainOf(origin); retain > 0 && (shortest == 0 || retain < shortest) {
			shortest = retain
		}
	}
	return shortest
}

// Floor returns the generation below which an origin's readings are past its retention. That is
// the latest which this hub reached so long ago, since it has put nothing under an earlier one since.
func (v *Verdicts) Floor(origin ident.ID) uint64 {
	if origin == v.Self {
		return v.floor
	}
	floor, _ := v.floorAt(v.retainOf(origin), Never)
	return floor
}

// floorAt also returns when the floor will next rise, if that is before a time.
func (v *Verdicts) floorAt(retain, before time.Duration) (floor uint64, rises time.Duration) {
	if retain == 0 {
		return 0, before
	}
	for _, f := range v.Followed {
		if !v.hasRunOut(f.Since, retain) {
			return floor, min(before, sum(f.Since, retain))
		}
		floor = f.Generation
	}
	return floor, before
}

// Ages dates the hub's own readings, oldest first. They count back from when it reached its
// present generation, so they change only with that, and are never too high.
func (v *Verdicts) Ages(births []Birth) (ages []roster.Age) {
	if v.Retain == 0 || len(v.Followed) == 0 {
		return nil
	}
	slices.SortStableFunc(births, func(a, b Birth) int { return cmp.Compare(a.Generation, b.Generation) })
	latest, grain := v.Followed[len(v.Followed)-1].Since, max(v.Retain/8, time.Millisecond)
	for _, b := range births {
		closed := slices.IndexFunc(v.Followed, func(f Followed) bool { return f.Generation > b.Generation })
		if closed < 0 {
			break
		}
		if b.Generation < v.floor {
			continue
		}
		age := (latest - v.Followed[closed].Since).Truncate(time.Millisecond)
		for _, sp := range b.Set.Of(v.Self).Spans() {
			ages = withAge(ages, roster.Age{Run: sp.Run, Below: sp.To, Age: age}, grain)
		}
	}
	return ages[:min(len(ages), roster.MaxListed)]
}

// withAge adds one that is no higher than the others. Those of a run within one grain of time become one.
func withAge(ages []roster.Age, next roster.Age, grain time.Duration) []roster.Age {
	for i, last := range slices.Backward(ages) {
		switch {
		case last.Run != next.Run:
			continue
		case last.Below >= next.Below:
			return ages
		case last.Age/grain == next.Age/grain:
			return append(slices.Delete(ages, i, i+1), next)
		}
		break
	}
	return append(ages, next)
}

// outlivedOf returns the readings of an absent hub that are past its retention by its own dating,
// and when there will be more, if that is before a time.
func (v *Verdicts) outlivedOf(origin ident.ID, before time.Duration) (set span.Set, more time.Duration) {
	set = span.Set{}
	a, absent := v.absence(origin)
	retain := v.retainOf(origin)
	if !absent || retain == 0 {
		return set, before
	}
	for _, age := range v.View.Hubs[origin].Ages {
		if left := max(retain-age.Age, 0); v.hasRunOut(a.Heard, left) {
			set.Add(span.Span{Series: span.Series{Hub: origin, Run: age.Run}, Range: span.Range{To: age.Below}})
		} else {
			before = min(before, sum(a.Heard, left))
		}
	}
	return set, before
}
