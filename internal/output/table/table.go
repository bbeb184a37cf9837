package table

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"meshnode/internal/output"
	"meshnode/internal/output/decimal"
	"meshnode/node/reading"
)

// A Shape says which table is wanted.
type Shape struct {
	Every Span
	Stat  Stat // for every value; if empty, Usual decides
	// Usual returns the statistic that suits a value, or nothing if its kind is unknown.
	Usual func(name string) Stat
	Wide  bool
	Zone  *time.Location // nil is UTC

	Coverage  bool           // each row has its coverage, and each empty span a row
	WrapsAt   decimal.Number // unless 0, where registers start again
	EndStamps bool           // a reading's time is the end of its interval
}

// IsTable reports whether the shape asks for more than readings as they come.
func (s *Shape) IsTable() bool { return s.Wide || !s.Every.IsZero() }

func (s *Shape) statOf(name string) Stat {
	if s.Stat != "" || s.Usual == nil || s.Every.IsZero() {
		return s.Stat
	}
	return s.Usual(name)
}

// A Period is the time from From to just before To. A zero time is no bound.
type Period struct{ From, To time.Time }

// Readings returns the times of the readings that belong to a period's spans.
func (s *Shape) Readings(p Period) Period {
	for _, bound := range []*time.Time{&p.From, &p.To} {
		if s.EndStamps && !bound.IsZero() {
			*bound = bound.Add(1)
		}
	}
	return p
}

// A side is where a time lies from a period.
type side int

const (
	before side = iota
	after
	within
)

func (p Period) side(at time.Time) side {
	switch {
	case !p.From.IsZero() && at.Before(p.From):
		return before
	case !p.To.IsZero() && !at.Before(p.To):
		return after
	}
	return within
}

// ErrNeedsStat is in the error for a meter of whose values no kind is known.
var ErrNeedsStat = errors.New("give --stat sum for amounts per interval, --stat delta for a register that counts up, or --stat mean")

// A Table takes readings, and writes nothing before Finish.
type Table struct {
	// Open says that the readings go on, so that no span after a meter's last is empty.
	Open bool
	// Followed says that a meter's last span is still being filled, so that it is not short.
	Followed bool
	// Update, unless zero, says that the table renews part of an earlier one, from
	// which no notice is repeated of a span that ends before this time.
	Update time.Time

	shape     Shape
	period    Period
	sorted    *Sorted
	meters    map[meterID]*outline
	tell      func(string)
	uncovered int64
}

// New returns a table of a period. Readings from around that only help to judge
// those within it. Notices go to tell as they arise. Discard frees the table.
func New(shape Shape, period Period, tempDir string, tell func(string)) *Table {
	shape.Zone = cmp.Or(shape.Zone, time.UTC)
	t := &Table{shape: shape, period: period, sorted: NewSorted(tempDir), meters: map[meterID]*outline{}, tell: tell}
	t.sorted.byHubName = !shape.Every.IsZero()
	return t
}

func (t *Table) tellf(format string, args ...any) { t.tell(fmt.Sprintf(format, args...)) }

func (t *Table) local(at time.Time) string { return at.In(t.shape.Zone).Format(time.RFC3339) }

// Write takes valid readings of one hub.
func (t *Table) Write(o reading.Origin, rs []reading.Reading) error {
	if !t.shape.Every.IsZero() {
		hub, period := t.sorted.origin(o), t.shape.Readings(t.period)
		for _, r := range rs {
			t.outlineOf(meterID{hub, r.Meter}).add(r, period.side(r.Time), &t.shape)
		}
	}
	return t.sorted.Write(o, rs)
}

// checkStats refuses a meter of which nothing would be left.
func (t *Table) checkStats() error {
	var unknown, refusals []string
	for meter, o := range t.meters {
		known, example := false, ""
		for _, v := range o.values.all {
			if v.item.within && v.item.stat == "" {
				unknown, example = append(unknown, v.name), cmp.Or(example, v.name)
			}
			known = known || v.item.within && v.item.stat != ""
		}
		if !known && example != "" {
			refusals = append(refusals, fmt.Sprintf("the kind of %q of meter %q is not known", example, meter.name))
		}
	}
	if len(refusals) > 0 && t.Update.IsZero() {
		return fmt.Errorf("%s: %w", slices.Min(refusals), ErrNeedsStat)
	}
	for _, refusal := range refusals { // one new meter must not stop the totals of all
		t.tellf("%s, so it has no totals: %v", refusal, ErrNeedsStat)
	}
	if slices.Sort(unknown); len(unknown) > 0 {
		unknown = slices.Compact(unknown)
		t.tellf("values of unknown kind are left out, and need --stat: %q", unknown[:min(len(unknown), 12)])
	}
	return nil
}

// tellOfText names what totals would otherwise lack without a word.
func (t *Table) tellOfText() {
	var lines []string
	for meter, m := range t.meters {
		numbers, texts := false, false
		for _, v := range m.values.all {
			o := v.item
			numbers, texts = numbers || o.within, texts || o.texts > 0
			if o.within && o.texts > 0 && o.stat != "" {
				lines = append(lines, fmt.Sprintf("meter %q: %q is text in %d of its readings, which count as nothing", meter.name, v.name, o.texts))
			}
		}
		if texts && !numbers {
			lines = append(lines, fmt.Sprintf("meter %q has text but no number, so it has no totals", meter.name))
		}
	}
	slices.Sort(lines)
	for _, line := range lines {
		t.tell(line)
	}
}

// Finish writes the table, in that format unless it is wide.
func (t *Table) Finish(ctx context.Context, w io.Writer, format output.Options) error {
	switch {
	case t.shape.Every.IsZero():
		return t.writeWide(ctx, w, t.sorted.Rows)
	case t.shape.Wide:
		return t.withTotals(ctx, func(totals *totals) error { return t.writeWide(ctx, w, totals.rows) })
	}
	return t.withTotals(ctx, func(totals *totals) error {
		text, err := format.New(w)
		if err != nil {
			return err
		}
		err = cmp.Or(totals.write(ctx, text), text.Close())
		for _, line := range output.Notices(text) {
			t.tell(line)
		}
		return err
	})
}

// A Writer takes valid readings of one hub, and does not keep them.
type Writer interface {
	Write(reading.Origin, []reading.Reading) error
}

// Totals is Finish for a table of spans, whose rows it gives to w as readings.
func (t *Table) Totals(ctx context.Context, w Writer) error {
	return t.withTotals(ctx, func(totals *totals) error { return totals.write(ctx, w) })
}

func (t *Table) withTotals(ctx context.Context, use func(*totals) error) error {
	if err := t.checkStats(); err != nil {
		return err
	}
	if t.shape.Stat != First && t.shape.Stat != Last {
		t.tellOfText()
	}
	t.joinHubs()
	totals := &totals{Table: t, now: time.Now(), parts: sorter{limits: t.sorted.limits, dir: t.sorted.dir}}
	defer totals.parts.close()
	if err := totals.addUp(ctx); err != nil {
		return err
	}
	t.sorted.Discard()
	return use(totals)
}

// Uncovered returns how many of the spans written have a coverage more than 1% from 1.
func (t *Table) Uncovered() int64 { return t.uncovered }

// Discard frees the readings.
func (t *Table) Discard() { t.sorted.Discard() }
