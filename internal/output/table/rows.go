package table

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"meshnode/internal/output/series"
	"meshnode/node/reading"
)

const coverageName = "coverage"

// A cover is how much time a figure stands for.
type cover struct {
	share   float64 // of its span, to three decimals
	missing bool    // a reading is, though that may not show in the share
}

func (c cover) isOff() bool { return math.Abs(c.share-1) > 0.0105 }

func (c cover) worse(other cover) cover {
	if math.Abs(other.share-1) > math.Abs(c.share-1) {
		c.share = other.share
	}
	c.missing = c.missing || other.missing
	return c
}

// addPart puts a figure into the shape of a reading, which the sorter can keep.
func (t *totals) addPart(f *figure, v reading.Value) {
	length := max(1, f.span.To.Sub(f.span.From))
	thousandths := int64(math.Round(1000 * float64(f.covered) / float64(length)))
	missing := length-f.covered > max(time.Minute, f.usual*3/2)
	v.Name = "value"
	values := []reading.Value{v, {Name: "share", Text: strconv.FormatInt(thousandths, 10)},
		{Name: "missing", Kind: reading.Bool, Text: strconv.FormatBool(missing)}}
	// The time of arrival stands for the series, so that the sorter keeps those in order.
	series := time.Unix(int64(f.place), 0)
	part := reading.Reading{Meter: f.meter.name, Time: f.span.From, Received: series, Values: values}
	t.err = cmp.Or(t.err, t.parts.add(row{f.meter.hub, part}))
}

func coverOf(part *row) cover {
	thousandths, _ := strconv.ParseFloat(part.Values[1].Text, 64) // addPart wrote it
	return cover{thousandths / 1000, part.Values[2].Text == "true"}
}

// A joiner makes rows of one meter's parts, and looks at how well they cover the spans.
type joiner struct {
	*totals
	visit func(Row) error
	meter meterID
	next  time.Time // the start of the span after the last row; zero before the first

	span      time.Time
	values    []series.Value
	registers map[*figure]time.Time // with the last span of each
	// Of the span's registers, and of its other values.
	rises, others *cover

	trouble trouble
	notices int
}

// rows visits a reading for each meter and span. It may be called again, and then tells nothing.
func (t *totals) rows(ctx context.Context, visit func(Row) error) error {
	var j *joiner
	t.uncovered = 0
	defer func() { t.told = true }()
	err := t.parts.each(ctx, func(part *row) error {
		if j == nil || part.meterID() != j.meter {
			if err := j.finish(); err != nil {
				return err
			}
			j = &joiner{totals: t, visit: visit, meter: part.meterID(), registers: map[*figure]time.Time{}}
			if o := t.meters[j.meter]; !t.period.From.IsZero() && (!t.Open || o.readings[before] > 0) {
				j.next = t.shape.Every.Start(t.period.From, t.shape.Zone)
			}
		}
		return j.add(part)
	})
	if err != nil {
		return err
	}
	return j.finish()
}

func (j *joiner) add(part *row) (err error) {
	f := j.series[part.Received.Unix()]
	if f.name == "" {
		return nil
	}
	if !part.Time.Equal(j.span) {
		err = j.endRow(false)
		j.span = part.Time
	}
	switch c := coverOf(part); f.stat {
	case Delta:
		j.registers[f], j.rises = j.span, new(c.worse(*cmp.Or(j.rises, &c)))
	case "":
		j.others = new(c.worse(*cmp.Or(j.others, &c)))
		return err
	}
	v := part.Values[0]
	if v.Name = f.name; j.shape.Coverage && v.Name == coverageName {
		v.Name += " (value)"
	}
	j.values = append(j.values, series.Value{Value: v})
	return err
}

// endRow goes by a meter's registers if it has any, since those are what is billed.
func (j *joiner) endRow(stillFills bool) error {
	if len(j.values) == 0 {
		j.others = nil
		return nil
	}
	c := *cmp.Or(j.rises, j.others, &cover{})
	for _, span := range j.registers {
		if !span.Equal(j.span) {
			c.share = 0
		}
	}
	err := j.emptyUntil(j.span)
	j.next = j.shape.Every.End(j.span, j.shape.Zone)
	if !stillFills {
		j.note(Period{j.span, j.next}, c, false)
	}
	err = cmp.Or(err, j.give(j.span, j.values, c))
	j.values, j.rises, j.others = j.values[:0], nil, nil
	return err
}

func (j *joiner) give(span time.Time, values []series.Value, c cover) error {
	if c.isOff() {
		j.uncovered++
	}
	if j.shape.Coverage {
		share := reading.Value{Name: coverageName, Text: strconv.FormatFloat(c.share, 'f', 3, 64)}
		values = append(values, series.Value{Value: share})
	}
	return j.visit(Row{row: &row{j.meter.hub, reading.Reading{Meter: j.meter.name, Time: span}}, Values: values})
}

func (j *joiner) emptyUntil(end time.Time) error {
	if j.next.IsZero() || !j.next.Before(end) {
		return nil
	}
	j.note(Period{j.next, end}, cover{}, true)
	for ; j.shape.Coverage && j.next.Before(end); j.next = j.shape.Every.End(j.next, j.shape.Zone) {
		if err := j.give(j.next, nil, cover{}); err != nil {
			return err
		}
	}
	return nil
}

// finish takes a meter's spans to the period's end, or without one as far as any meter's go.
func (j *joiner) finish() error {
	if j == nil {
		return nil
	}
	goesOn := j.Open && j.meters[j.meter].readings[after] == 0
	err := j.endRow(goesOn && j.Followed)
	end := j.period.To
	if end.IsZero() && !j.latest.IsZero() {
		end = j.shape.Every.End(j.latest, j.shape.Zone)
	}
	if !goesOn && err == nil {
		err = j.emptyUntil(end)
	}
	switch {
	case goesOn, j.told:
	case j.next.IsZero():
		j.tellf("meter %q has too few readings for a total", j.meter.name)
	case end.IsZero():
		j.tellf("meter %q has no total from %s on", j.meter.name, j.local(j.next))
	}
	j.tellTrouble()
	return err
}

// A trouble is neighbouring spans that are amiss in the same way.
type trouble struct {
	Period
	what      string
	low, high float64
}

// mostNotices is how many notices of spans a meter gets before the rest are summed up in one.
const mostNotices = 50

const (
	emptySpan  = "is empty"
	shortSpan  = "is short of readings"
	fullSpan   = "holds use of a later span"
	mixedSpans = "has more spans that are empty, short of readings or hold later use; --coverage shows each"
)

func (j *joiner) note(span Period, c cover, empty bool) {
	var what string
	switch {
	case j.told, span.To.Before(j.Update):
		return
	case empty:
		what = emptySpan
	case c.isOff() && c.share > 1:
		what = fullSpan
	case c.isOff(), c.missing:
		what = shortSpan
	default:
		return
	}
	if j.notices >= mostNotices {
		what = mixedSpans
	}
	if goesOn := what == mixedSpans || span.From.Equal(j.trouble.To); what != j.trouble.what || !goesOn {
		j.tellTrouble()
		j.trouble = trouble{span, what, c.share, c.share}
	}
	j.trouble.To, j.trouble.low, j.trouble.high = span.To, min(j.trouble.low, c.share), max(j.trouble.high, c.share)
}

func (j *joiner) tellTrouble() {
	t := j.trouble
	if t.what == "" {
		return
	}
	coverage := fmt.Sprintf("%.3f", t.low)
	if t.high != t.low {
		coverage += fmt.Sprintf(" to %.3f", t.high)
	}
	hub := j.meter.hub.Name
	if j.meters[j.meter].hasNamesake {
		hub = withID(j.meter.hub)
	}
	j.tellf("meter %q at hub %s: the period from %s to %s %s (coverage %s)",
		j.meter.name, hub, j.local(t.From), j.local(t.To), t.what, coverage)
	j.trouble, j.notices = trouble{}, j.notices+1
}

func (t *totals) write(ctx context.Context, w Writer) error {
	one := make([]reading.Reading, 1)
	return t.rows(ctx, func(r Row) error {
		one[0] = reading.Reading{Meter: r.Meter, Time: r.Time, Values: slices.Grow(one[0].Values[:0], len(r.Values))}
		for _, v := range r.Values {
			one[0].Values = append(one[0].Values, v.Value)
		}
		return w.Write(*r.hub, one)
	})
}
