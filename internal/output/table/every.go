package table

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"meshnode/internal/output/decimal"
	"meshnode/internal/output/register"
	"meshnode/node/reading"
)

// A Stat makes one value of those in a span.
type Stat string

// The statistics. Delta is the sum of a register's rises from one sound reading
// to the next, and a rise belongs to the span of the earlier reading.
const (
	Sum   Stat = "sum"
	Mean  Stat = "mean"
	Min   Stat = "min"
	Max   Stat = "max"
	First Stat = "first"
	Last  Stat = "last"
	Delta Stat = "delta"
)

// Stats lists their names.
var Stats = []string{string(Sum), string(Mean), string(Min), string(Max), string(First), string(Last), string(Delta)}

// totals holds a part for each series and span. A span's last rise is known only
// at that register's next reading, which may be years ahead of the other series.
// So the parts are sorted once more, and only then joined into readings.
type totals struct {
	*Table
	parts  sorter
	series []*figure // of every meter
	latest time.Time // the last span that has a part
	now    time.Time // later spans are a wild clock's, and make no other meter's empty
	err    error     // of the sorter
	told   bool      // the rows have been gone through once
}

// A figure is what a series has gathered of the span that it has reached.
type figure struct {
	meter meterID
	name  string
	place int // in totals.series
	stat  Stat

	span    Period
	count   int64
	number  decimal.Number
	chosen  reading.Value
	covered time.Duration
	usual   time.Duration // between readings, as far as less than that is no sign of one missing
}

// A tally follows one meter through the spans.
type tally struct {
	*totals
	meter   meterID
	outline *outline
	series  byName[valueTally]
	paces   byName[pacer] // by stored name
	overlap overlap
	span    Period // of the last reading
}

type valueTally struct {
	*figure
	register *registerTally // if it is one
	at       time.Time      // of its last number
	last     decimal.Number
	misdated leftOut
	pairs    pairs
}

func (t *totals) addUp(ctx context.Context) error {
	// The readings of one meter at hubs of one name come mixed, in order of time.
	var (
		need    Need
		tallies []*tally
	)
	finish := func() {
		for _, m := range tallies {
			m.finish()
		}
		tallies = nil
	}
	err := t.sorted.Rows(ctx, func(r Row) error {
		if need.Meter != r.Meter || need.Hub != r.hub.Name {
			finish()
			need = Need{r.hub.Name, r.Meter}
		}
		i := slices.IndexFunc(tallies, func(m *tally) bool { return m.meter.hub == r.hub })
		if i < 0 {
			i = len(tallies)
			tallies = append(tallies, &tally{totals: t, meter: r.meterID(), outline: t.meters[r.meterID()]})
		}
		if !tallies[i].outline.isWanted() {
			return nil
		}
		return cmp.Or(tallies[i].take(r), t.err)
	})
	if err != nil {
		return err
	}
	finish()
	t.markMeters()
	return t.err
}

// markMeters adds an empty part for each meter, so that one without totals has its turn too.
func (t *totals) markMeters() {
	var previous meterID
	for _, meter := range slices.SortedFunc(maps.Keys(t.meters), compareMeters) {
		if !t.meters[meter].isWanted() || t.sorted.heirs[meter] != nil {
			continue
		}
		if meter.name == previous.name && t.meters[meter].readings[within] > 0 {
			a, b := previous.hub.Name, meter.hub.Name
			if a == b {
				a, b = withID(previous.hub), withID(meter.hub)
			}
			t.tellf("meter %q is at hub %s and at hub %s, and each has its own totals", meter.name, a, b)
		}
		if t.meters[meter].readings[within] > 0 {
			previous = meter
		}
		f := t.newFigure(meter, "", "")
		f.span.From = time.Unix(0, 0)
		t.addPart(f, reading.Value{Kind: reading.Null})
	}
}

func (t *totals) newFigure(meter meterID, name string, stat Stat) *figure {
	t.series = append(t.series, &figure{meter: meter, name: name, place: len(t.series), stat: stat})
	return t.series[len(t.series)-1]
}

// spanOf spares the calendar while times stay in the span that is known.
func (t *totals) spanOf(at time.Time, known Period) Period {
	if !known.To.IsZero() && known.side(at) == within {
		return known
	}
	return Period{t.shape.Every.Start(at, t.shape.Zone), t.shape.Every.End(at, t.shape.Zone)}
}

func (m *tally) take(r Row) error {
	at := r.Time
	if m.shape.EndStamps {
		at = at.Add(-1)
	}
	m.span = m.spanOf(at, m.span)
	inPeriod, equipment := m.period.side(at) == within, register.EquipmentOf(r.Reading.Values)
	// Amounts that are summed have only this one record, wherever a wrong clock puts them.
	unset := (m.shape.Stat == "" || m.shape.Stat == Delta) && m.outline.clock.Unset(r.Time)
	// An export's labelled rows take turns, and one without use may have no number. So its times count as a whole.
	byRow := m.sorted.namers[m.meter] != nil && m.shape.Stat != "" && m.shape.Stat != Delta
	if byRow {
		m.pace(0, "rows", r.Time)
	}
	for place, v := range r.Values {
		y, fresh := m.series.at(place, v.Name)
		if fresh {
			if y.figure = m.newFigure(m.meter, v.Name, m.shape.statOf(v.Stored)); y.stat == Delta {
				y.register = newRegisterTally(m.totals, y.figure)
			}
		}
		takesAny := y.stat == First || y.stat == Last
		var n decimal.Number
		switch {
		case y.stat == "":
			continue
		case v.Kind == reading.Null, v.Kind != reading.Number && !takesAny:
			continue
		case !takesAny:
			var err error
			if n, err = decimal.Parse(v.Text); err != nil && inPeriod {
				return fmt.Errorf("meter %q, %q at %s: %w", r.Meter, v.Name, m.local(r.Time), err)
			} else if err != nil {
				continue
			}
		}
		if unset {
			if inPeriod {
				y.misdated.add(register.Reading{At: r.Time, Value: n})
			}
			continue
		}
		if v.Kind == reading.Number {
			harmless := y.stat == Delta && n.Compare(y.last) == 0
			if inPeriod && y.at.Equal(r.Time) && !harmless {
				m.overlap.add(r, v.Name)
			}
			if inPeriod && y.stat == Sum && y.at.Before(r.Time) {
				y.pairs.add(y.at, r.Time)
			}
			y.at, y.last = r.Time, n
		}
		if y.stat == Delta {
			y.register.add(register.Reading{At: r.Time, Value: n}, equipment)
			continue
		}
		if !byRow {
			m.pace(place, v.Stored, r.Time)
		}
		if inPeriod && (!r.Again || takesAny) {
			m.enter(y.figure, m.span)
			y.add(v.Value, n)
		}
	}
	return nil
}

func (m *tally) pace(place int, stored string, at time.Time) {
	p, fresh := m.paces.at(place, stored)
	if fresh {
		p.totals, p.figure = m.totals, m.newFigure(m.meter, stored, "")
	}
	p.add(at)
}

func (m *tally) finish() {
	for _, y := range m.series.all {
		m.tellLeftOut(y.item.figure, &y.item.misdated, register.Misdated)
		if y.item.register != nil {
			y.item.register.finish()
		}
		m.enter(y.item.figure, Period{})
		y.item.pairs.tell(m.Table, y.item.figure)
	}
	for _, p := range m.paces.all {
		p.item.finish()
	}
	m.overlap.tell(m.Table, m.meter.name)
}

func (f *figure) add(v reading.Value, n decimal.Number) {
	switch {
	case f.stat == Sum, f.stat == Mean:
		f.number = f.number.Plus(n)
	case f.count == 0, f.stat == Last,
		f.stat == Min && n.Compare(f.number) < 0, f.stat == Max && n.Compare(f.number) > 0:
		f.number, f.chosen = n, v
	}
	f.count++
}

// enter moves a figure on to a span, and keeps what it had of the one before.
func (t *totals) enter(f *figure, span Period) {
	if span.From.Equal(f.span.From) {
		return
	}
	if f.count > 0 {
		v := f.chosen
		switch f.stat {
		case Sum, Delta:
			v.Text = f.number.String()
		case Mean:
			v.Text = f.number.Over(f.count).String()
		case "":
			v.Kind = reading.Null
		}
		t.addPart(f, v)
		if f.span.From.After(t.latest) && f.span.From.Before(t.now) {
			t.latest = f.span.From
		}
	}
	f.span, f.count, f.number, f.covered = span, 0, decimal.Number{}, 0
}
