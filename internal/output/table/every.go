package table

import (
	"context"
	"fmt"
	"time"

	"meshnode/internal/output"
	"meshnode/internal/output/decimal"
	"meshnode/internal/output/series"
	"meshnode/node/reading"
)

// A Stat makes one value of those in a span.
type Stat string

// The statistics. Delta is the sum of a register's rises from one reading to the
// next, and a rise belongs to the span of the earlier reading.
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

// A tally follows one series of one meter through the spans.
type tally struct {
	meter meterID
	name  string
	place int // in totals.names
	stat  Stat

	span   time.Time
	count  int64
	number decimal.Number
	chosen reading.Value

	// Of the value before, if there was one.
	seen     bool
	at       time.Time
	previous decimal.Number
	interval time.Duration // from the one before that
	doubled  bool          // two values have shared an instant
}

// totals holds a value for each series and span. A span's last rise is known only
// at that register's next reading, which may be years ahead of the other series.
// So the values are sorted once more, and only then joined into readings.
type totals struct {
	*Table
	parts sorter   // of one value each
	names []string // of every meter's series
}

func (t *totals) addUp(ctx context.Context) error {
	var (
		meter   meterID
		tallies byName[tally]
	)
	finishMeter := func() error {
		for _, y := range tallies.all {
			if err := t.finish(&y.item); err != nil {
				return err
			}
		}
		return nil
	}
	err := t.sorted.Rows(ctx, func(r Row) error {
		if r.meterID() != meter {
			if err := finishMeter(); err != nil {
				return err
			}
			if r.Meter == meter.name {
				t.notices.tell("shared meters", "meter %q is at hub %s and at hub %s, and each has its own totals", r.Meter, meter.hub.Name, r.hub.Name)
			}
			meter, tallies = r.meterID(), byName[tally]{}
		}
		span := t.shape.Every.Start(r.Time, t.shape.Zone)
		for place, v := range r.Values {
			y, fresh := tallies.at(place, v.Name)
			if fresh {
				*y = tally{meter: meter, name: v.Name, place: len(t.names), stat: t.shape.statOf(v.Stored)}
				t.names = append(t.names, v.Name)
			}
			if err := t.take(y, span, r.Time, v.Value); err != nil {
				return fmt.Errorf("meter %q, %q at %s: %w", r.Meter, v.Name, t.local(r.Time), err)
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return finishMeter()
}

func (t *totals) take(y *tally, span, at time.Time, v reading.Value) (err error) {
	var n decimal.Number
	switch {
	case y.stat == "", v.Kind == reading.Null, t.ended(at) && (y.stat != Delta || t.ended(y.at)):
		return nil
	case y.stat == First, y.stat == Last:
	case v.Kind != reading.Number:
		return nil
	default:
		if n, err = decimal.Parse(v.Text); err != nil {
			return err
		}
	}
	if y.seen && at.Equal(y.at) && !y.doubled && v.Kind == reading.Number {
		y.doubled = true
		t.notices.tell("series with two values at once", "meter %q has several values of %q at one instant, first at %s, and all of them count", y.meter.name, y.name, t.local(at))
	}
	if y.stat == Delta && y.seen {
		t.rise(y, at, n)
	}
	if !span.Equal(y.span) {
		err = t.finish(y)
		y.span, y.count, y.number = span, 0, decimal.Number{}
	}
	y.add(v, n)
	if y.seen {
		y.interval = at.Sub(y.at)
	}
	y.seen, y.at, y.previous = true, at, n
	return err
}

func (y *tally) add(v reading.Value, n decimal.Number) {
	switch {
	case y.stat == Delta:
		return
	case y.stat == Sum, y.stat == Mean:
		y.number = y.number.Plus(n)
	case y.count == 0, y.stat == Last, y.stat == Min && n.Minus(y.number).Sign() < 0, y.stat == Max && n.Minus(y.number).Sign() > 0:
		y.number, y.chosen = n, v
	}
	y.count++
}

// rise credits the span of the reading before.
func (t *totals) rise(y *tally, at time.Time, n decimal.Number) {
	y.count++
	rise := n.Minus(y.previous)
	if rise.Sign() < 0 {
		t.notices.tell("falls", "meter %q: %q falls from %s to %s at %s, which counts as nothing", y.meter.name, y.name, y.previous, n, t.local(at))
		rise = n.Minus(n)
	} else if rise.Sign() > 0 && t.gapCrossesSpans(y, at) {
		t.notices.tell("rises over gaps", "meter %q: %q rises by %s over a gap from %s to %s, and all of it counts at the gap's start", y.meter.name, y.name, rise, t.local(y.at), t.local(at))
	}
	y.number = y.number.Plus(rise)
}

// gapCrossesSpans reports whether the reading that ends a span comes late: by a
// tenth of a span, or by a minute and after a longer wait than the one before.
func (t *totals) gapCrossesSpans(y *tally, at time.Time) bool {
	lateBy := func(d time.Duration) bool { return t.shape.Every.Start(at.Add(-d), t.shape.Zone).After(y.span) }
	wait, tenth := at.Sub(y.at), time.Duration(min(t.shape.Every.roughly(), 366*day))*time.Second/10
	return wait > tenth && lateBy(tenth) || wait > time.Minute && wait > y.interval*3/2 && lateBy(time.Minute)
}

func (t *totals) finish(y *tally) error {
	if y.count == 0 {
		return nil
	}
	v := reading.Value{Name: "value", Kind: y.chosen.Kind, Text: y.chosen.Text}
	switch y.stat {
	case Sum, Delta:
		v.Text = y.number.String()
	case Mean:
		v.Text = y.number.Over(y.count).String()
	}
	// The time of arrival stands for the series, so that the sorter keeps those in order.
	return t.parts.add(row{y.meter.hub, reading.Reading{Meter: y.meter.name, Time: y.span, Received: time.Unix(int64(y.place), 0), Values: []reading.Value{v}}})
}

// rows visits a reading for each meter and span.
func (t *totals) rows(ctx context.Context, visit func(Row) error) error {
	var joined Row
	err := t.parts.each(ctx, func(part *row) (err error) {
		if joined.row == nil || part.meterID() != joined.meterID() || !part.Time.Equal(joined.Time) {
			if joined.row != nil {
				err = visit(joined)
			}
			joined = Row{&row{part.hub, reading.Reading{Meter: part.Meter, Time: part.Time}}, joined.Values[:0]}
		}
		v := part.Values[0]
		v.Name = t.names[part.Received.Unix()]
		joined.Values = append(joined.Values, series.Value{Value: v})
		return err
	})
	if err != nil || joined.row == nil {
		return err
	}
	return visit(joined)
}

func (t *totals) write(ctx context.Context, w output.Writer) error {
	one := make([]reading.Reading, 1)
	return t.rows(ctx, func(r Row) error {
		one[0] = reading.Reading{Meter: r.Meter, Time: r.Time, Values: one[0].Values[:0]}
		for _, v := range r.Values {
			one[0].Values = append(one[0].Values, v.Value)
		}
		return w.Write(*r.hub, one)
	})
}
