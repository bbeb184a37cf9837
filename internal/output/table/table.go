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
}

// IsTable reports whether the shape asks for more than readings as they come.
func (s *Shape) IsTable() bool { return s.Wide || !s.Every.IsZero() }

func (s *Shape) statOf(name string) Stat {
	if s.Stat != "" || s.Usual == nil || s.Every.IsZero() {
		return s.Stat
	}
	return s.Usual(name)
}

// ErrNeedsStat is in the error for a meter of whose values no kind is known.
var ErrNeedsStat = errors.New("give --stat sum for amounts per interval, --stat delta for a register that counts up, or --stat mean")

// A Table takes readings, and writes nothing before Finish.
type Table struct {
	shape   Shape
	to      time.Time
	sorted  *Sorted
	meters  map[meterID]*byName[outline]
	notices notices
}

// An outline is what is known of a value before the readings are sorted.
type outline struct {
	stat     Stat
	within   bool      // it has been a number before the period's end
	closedAt time.Time // its first number from the period's end on
	texts    int64     // before the period's end
}

// New returns a table of the period that ends at to, unless that is zero. Later
// readings only close the last rises of registers. Discard frees it.
func New(shape Shape, to time.Time, tempDir string) *Table {
	shape.Zone = cmp.Or(shape.Zone, time.UTC)
	return &Table{shape: shape, to: to, sorted: NewSorted(tempDir), meters: map[meterID]*byName[outline]{}}
}

func (t *Table) ended(at time.Time) bool { return !t.to.IsZero() && !at.Before(t.to) }

// Write takes valid readings of one hub.
func (t *Table) Write(o reading.Origin, rs []reading.Reading) error {
	if t.shape.Every.IsZero() {
		return t.sorted.Write(o, rs)
	}
	hub := t.sorted.origin(o)
	for i, r := range rs {
		values := t.meters[meterID{hub, r.Meter}]
		if values == nil {
			values = new(byName[outline])
			t.meters[meterID{hub, r.Meter}] = values
		}
		if wanted := t.outline(values, r); wanted {
			if err := t.sorted.Write(o, rs[i:i+1]); err != nil {
				return err
			}
		}
	}
	return nil
}

func (t *Table) outline(values *byName[outline], r reading.Reading) (wanted bool) {
	ended := t.ended(r.Time)
	for place, v := range r.Values {
		o, fresh := values.at(place, v.Name)
		if fresh {
			o.stat = t.shape.statOf(v.Name)
		}
		switch {
		case v.Kind == reading.Text && !ended:
			o.texts++
		case v.Kind != reading.Number:
		case !ended:
			o.within = true
		case o.stat == Delta && (o.closedAt.IsZero() || !r.Time.After(o.closedAt)):
			o.closedAt, wanted = r.Time, true
		}
	}
	return wanted || !ended
}

// Unclosed lists the ids of the hubs with a register whose last rise in the
// period needs a reading from after it.
func (t *Table) Unclosed() (hubs []string) {
	for meter, values := range t.meters {
		for _, v := range values.all {
			if o := v.item; o.stat == Delta && o.within && o.closedAt.IsZero() && !t.to.IsZero() {
				hubs = append(hubs, meter.hub.ID)
			}
		}
	}
	slices.Sort(hubs)
	return slices.Compact(hubs)
}

// checkStats refuses a meter of which nothing would be left.
func (t *Table) checkStats() error {
	var unknown, refusals []string
	for meter, values := range t.meters {
		known, example := false, ""
		for _, v := range values.all {
			if v.item.within && v.item.stat == "" {
				unknown, example = append(unknown, v.name), cmp.Or(example, v.name)
			}
			known = known || v.item.within && v.item.stat != ""
		}
		if !known && example != "" {
			refusals = append(refusals, fmt.Sprintf("the kind of %q of meter %q is not known", example, meter.name))
		}
	}
	if len(refusals) > 0 {
		return fmt.Errorf("%s: %w", slices.Min(refusals), ErrNeedsStat)
	}
	if slices.Sort(unknown); len(unknown) > 0 {
		unknown = slices.Compact(unknown)
		t.notices.tell("", "values of unknown kind are left out, and need --stat: %q", unknown[:min(len(unknown), 12)])
	}
	return nil
}

// tellOfText names what totals would otherwise lack without a word.
func (t *Table) tellOfText() {
	var lines []string
	for meter, values := range t.meters {
		numbers, texts := false, false
		for _, v := range values.all {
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
		t.notices.tell("values that are text", "%s", line)
	}
}

// Finish writes the table, in that format unless it is wide.
func (t *Table) Finish(ctx context.Context, w io.Writer, format output.Options) error {
	if err := t.checkStats(); err != nil {
		return err
	}
	if t.shape.Every.IsZero() {
		return t.writeWide(ctx, w, t.sorted.Rows)
	}
	if t.shape.Stat != First && t.shape.Stat != Last {
		t.tellOfText()
	}
	totals := &totals{Table: t, parts: sorter{limits: t.sorted.limits, dir: t.sorted.dir}}
	defer totals.parts.close()
	if err := totals.addUp(ctx); err != nil {
		return err
	}
	if t.sorted.Discard(); t.shape.Wide {
		return t.writeWide(ctx, w, totals.rows)
	}
	text, err := format.New(w)
	if err != nil {
		return err
	}
	err = cmp.Or(totals.write(ctx, text), text.Close())
	t.notices.lines = append(t.notices.lines, output.Notices(text)...)
	return err
}

// Discard frees the readings.
func (t *Table) Discard() { t.sorted.Discard() }

// Notices returns what Finish has to tell, a line each.
func (t *Table) Notices() []string { return t.notices.all() }

// notices keeps the first few of each kind, and counts the rest.
type notices struct {
	lines  []string
	counts byName[int64]
}

const maxOfAKind = 20

func (n *notices) tell(kind, format string, args ...any) {
	count, _ := n.counts.at(0, kind)
	if *count++; *count <= maxOfAKind {
		n.lines = append(n.lines, fmt.Sprintf(format, args...))
	}
}

func (n *notices) all() []string {
	lines := slices.Clone(n.lines)
	for _, kind := range n.counts.all {
		if kind.item > maxOfAKind {
			lines = append(lines, fmt.Sprintf("and %d more %s; --meter, --from and --to narrow this down", kind.item-maxOfAKind, kind.name))
		}
	}
	return lines
}

func (t *Table) local(at time.Time) string { return at.In(t.shape.Zone).Format(time.RFC3339) }
