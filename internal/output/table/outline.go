package table

import (
	"cmp"
	"slices"
	"time"

	"meshnode/internal/output/register"
	"meshnode/node/reading"
)

// enough is how many readings on each side of a period show whether those at its edge are sound.
const enough = 2 * register.ShortRun

// An outline is what is known of a hub's meter before its readings are sorted.
type outline struct {
	values byName[valueOutline]
	clock  register.Clock
	// The times of its readings, apart from those that may be a factory clock's.
	first, last time.Time
	readings    [within + 1]int64 // by side
	expected    bool              // it should have readings in the period
	hasNamesake bool              // another home's hub and meter have the same names
}

type valueOutline struct {
	stat   Stat
	within bool  // it has been a number in the period
	texts  int64 // in the period
	// nearest holds the times of its numbers on each side, nearest first.
	nearest [within][]time.Time
	// Whether it has been other than 0, by side.
	moved [within + 1]bool
}

func (t *Table) outlineOf(meter meterID) *outline {
	if t.meters[meter] == nil {
		t.meters[meter] = new(outline)
	}
	return t.meters[meter]
}

func (o *outline) add(r reading.Reading, where side, shape *Shape) {
	o.readings[where]++
	o.clock.Observe(r.Time)
	o.reach(r.Time)
	for place, v := range r.Values {
		value, fresh := o.values.at(place, v.Name)
		if fresh {
			value.stat = shape.statOf(v.Name)
		}
		switch {
		case v.Kind == reading.Text && where == within:
			value.texts++
		case v.Kind != reading.Number:
		case where == within:
			value.within = true
		default:
			value.noteNear(r.Time, where)
		}
		if value.stat == Delta && v.Kind == reading.Number && !value.moved[where] {
			value.moved[where] = slices.ContainsFunc([]byte(v.Text), func(c byte) bool { return '1' <= c && c <= '9' })
		}
	}
}

func (o *outline) reach(at time.Time) {
	if at.IsZero() || register.NearFactoryDate(at) {
		return
	}
	if o.first.IsZero() || at.Before(o.first) {
		o.first = at
	}
	if at.After(o.last) {
		o.last = at
	}
}

func (v *valueOutline) noteNear(at time.Time, where side) {
	place, known := slices.BinarySearchFunc(v.nearest[where], at, func(a, b time.Time) int {
		if where == before {
			return b.Compare(a)
		}
		return a.Compare(b)
	})
	if !known && place < enough {
		v.nearest[where] = slices.Insert(v.nearest[where][:min(len(v.nearest[where]), enough-1)], place, at)
	}
}

// Expect names a meter that has had readings before the period's end, so that its empty spans are not missed.
// Its first and last times show whether a hub of the same name took over from it, or is another home.
func (t *Table) Expect(hub reading.Origin, meter string, first, last time.Time) {
	o := t.outlineOf(meterID{t.sorted.origin(hub), meter})
	o.expected = true
	o.reach(first)
	o.reach(last)
}

func (o *outline) isWanted() bool { return o.expected || o.readings[within] > 0 }

// A Need is a meter, at the hubs of one name, of which readings from around the period are wanted.
type Need struct{ Hub, Meter string }

// Needs lists the meters whose readings in the period cannot be judged without more from before it, or else
// from after it. With far, the next month has been searched, and only what matters most is worth going on for.
func (t *Table) Needs(earlier, far bool) (needs []Need) {
	where := after
	if earlier {
		where = before
	}
	// What another hub of the same name has counts too, since it may have taken over.
	hubs := map[Need][]*outline{}
	for meter, o := range t.meters {
		need := Need{meter.hub.Name, meter.name}
		hubs[need] = append(hubs[need], o)
	}
	for need, all := range hubs {
		lacks := func(o *outline) bool {
			heirHas := slices.ContainsFunc(all, func(heir *outline) bool {
				return heir.readings[within] == 0 && heir.readings[where] >= enough && !o.overlaps(heir)
			})
			return !heirHas && slices.ContainsFunc(o.values.all, func(v *named[valueOutline]) bool {
				return v.item.needs(where, far, o.readings[where])
			})
		}
		if slices.ContainsFunc(all, lacks) {
			needs = append(needs, need)
		}
	}
	return needs
}

func (v *valueOutline) needs(where side, far bool, ofMeter int64) bool {
	found := len(v.nearest[where])
	leavesZero := found > 0 && !v.moved[before] && (v.moved[within] || v.moved[after])
	switch {
	case !v.within, v.stat == "":
		return false
	case v.stat != Delta: // only to know the usual time between readings
		return ofMeter == 0 && !far
	case where == before && leavesZero: // perhaps a long run of zeros ends, and only its start can show that
		return true
	case far:
		isSlow, isUnclosed := found < enough && ofMeter < enough, found == 0 && where == after
		return isSlow || isUnclosed
	}
	return found < enough
}

// Reach returns the whole spans whose totals may depend on the readings in the period.
func (t *Table) Reach() Period {
	from, to := t.period.From.Add(-register.ShortTime), t.period.To.Add(register.ShortTime)
	for _, o := range t.meters {
		for _, v := range o.values.all {
			depth := 1
			if v.item.stat == Delta {
				depth = enough
			}
			if near := v.item.nearest[before]; v.item.within && len(near) > 0 {
				from = slices.MinFunc([]time.Time{from, near[min(depth, len(near))-1]}, time.Time.Compare)
			}
			if near := v.item.nearest[after]; v.item.within && len(near) > 0 {
				to = slices.MaxFunc([]time.Time{to, near[min(depth, len(near))-1]}, time.Time.Compare)
			}
		}
	}
	return Period{t.shape.Every.Start(from, t.shape.Zone), t.shape.Every.End(to, t.shape.Zone)}
}

// precedes reports whether one hub's readings of a meter end where or before another's begin.
func (o *outline) precedes(next *outline) bool {
	return !o.last.After(next.first) && o.first.Before(next.first)
}

func (o *outline) overlaps(other *outline) bool { return !o.precedes(other) && !other.precedes(o) }

// joinHubs makes one series of a meter at hubs of one name, where one takes over from another. Two
// that read at the same time are two homes, and so are any of which it is unclear which follows which.
func (t *Table) joinHubs() {
	hubs := map[Need][]meterID{}
	for meter := range t.meters {
		need := Need{meter.hub.Name, meter.name}
		hubs[need] = append(hubs[need], meter)
	}
	t.sorted.heirs = map[meterID]*reading.Origin{}
	for _, all := range hubs {
		slices.SortFunc(all, func(a, b meterID) int {
			return cmp.Or(t.meters[a].first.Compare(t.meters[b].first), cmp.Compare(a.hub.ID, b.hub.ID))
		})
		read := slices.DeleteFunc(slices.Clone(all), func(m meterID) bool { return t.meters[m].first.IsZero() })
		for i, old := range slices.Backward(read) {
			next := slices.IndexFunc(read[i:], func(m meterID) bool { return t.meters[old].precedes(t.meters[m]) })
			if next >= 0 && t.isOnlyHeir(old, read[i+next], read) {
				t.join(old, read[i+next])
			}
		}
		homes := slices.DeleteFunc(all, func(m meterID) bool { return t.sorted.heirs[m] != nil })
		for _, m := range homes {
			t.meters[m].hasNamesake = len(homes) > 1
		}
	}
}

func (t *Table) isOnlyHeir(old, heir meterID, all []meterID) bool {
	a, b := t.meters[old], t.meters[heir]
	return !slices.ContainsFunc(all, func(m meterID) bool {
		other := t.meters[m]
		otherHeir := m != heir && a.precedes(other) && other.overlaps(b)
		otherOld := m != old && other.precedes(b) && other.overlaps(a)
		return otherHeir || otherOld
	})
}

func (t *Table) join(old, heir meterID) {
	latest := meterID{cmp.Or(t.sorted.heirs[heir], heir.hub), heir.name}
	t.sorted.heirs[old] = latest.hub
	a, b := t.meters[old], t.meters[latest]
	b.clock.Merge(a.clock)
	b.expected, a.expected = b.isWanted() || a.isWanted(), false
	for where, n := range a.readings {
		b.readings[where] += n
	}
	if a.readings[within] > 0 {
		t.tellf("meter %q: a new hub %s takes over after %s, and the readings of both are one series",
			old.name, old.hub.Name, t.local(a.last))
	}
}
