package export

import (
	"bytes"
	"cmp"
	"context"
	"hash/maphash"
	"maps"
	"slices"
	"time"

	"meshnode/internal/output"
	"meshnode/internal/output/table"
	"meshnode/node/reading"
)

// A Replacer is a Writer that can take back rows. To any other, a row that has changed is given again.
type Replacer interface {
	// Remove deletes the rows of these meters at these hubs, by name or id, in a period.
	Remove(hubs, meters []string, period table.Period) error
}

// A change says which readings are new at the hubs of one name.
type change struct {
	Meters []string  `json:"meters"` // in order
	First  time.Time `json:"first"`
	Last   time.Time `json:"last"`
}

// changes are by the hubs' name.
type changes map[string]*change

// Write takes note of new readings.
func (all changes) Write(o reading.Origin, rs []reading.Reading) error {
	for _, r := range rs {
		c := all[o.Name]
		if c == nil {
			c = &change{First: r.Time, Last: r.Time}
			all[o.Name] = c
		}
		if i, known := slices.BinarySearch(c.Meters, r.Meter); !known {
			c.Meters = slices.Insert(c.Meters, i, r.Meter)
		}
		if r.Time.Before(c.First) {
			c.First = r.Time
		} else if r.Time.After(c.Last) {
			c.Last = r.Time
		}
	}
	return nil
}

// A renewer keeps totals up to date. It adds nothing to an old figure: it works out the spans that new
// readings touch from all their readings. So late, repeated and unsound readings need no care
// of their own, and a restart needs only the place.
type renewer struct {
	shape     table.Shape
	follow    bool
	recent    recentSegments
	delivered []byte // the place that the last round reached
	// sent has a hash of the rows that a Writer has, if it is no Replacer.
	sent map[rowKey]uint64
}

type rowKey struct {
	hub, meter string
	span       int64
}

func (r *renewer) forget() { r.sent, r.recent = nil, recentSegments{} }

// round moves the place on, and gives w the rows that this changes.
func (r *renewer) round(ctx context.Context, j Job, source Source, place *Place,
	w output.Writer) (result Result, err error) {
	if !bytes.Equal(place.Delivered, r.delivered) { // another collector has had segments that this one lacks
		r.forget()
	}
	defer func() { r.delivered = place.Delivered }()
	if place.Delivered == nil {
		return r.firstRound(ctx, j, source, place, w)
	}
	if place.Stale == nil {
		place.Stale = changes{}
	}
	// A reading from after the period may close a span in it.
	onward := j.during(table.Period{From: j.From})
	if result, err = onward.advance(ctx, r.recent.adding(source), place, place.Stale); err != nil {
		return result, err
	}
	for _, hub := range slices.Sorted(maps.Keys(place.Stale)) {
		c := place.Stale[hub]
		narrow := j.narrowed([]table.Need{{Hub: hub}}, result.Hubs)
		if narrow.Meters = c.Meters; len(narrow.Hubs) == 0 {
			continue
		}
		complete, err := r.renew(ctx, narrow, r.recent.serving(source), c, w, &result)
		if err != nil {
			return result, err
		}
		if complete {
			delete(place.Stale, hub)
		} else {
			result.Complete = false
			result.Notices = append(result.Notices,
				hub+": earlier readings may be missing, so its latest totals will be worked out again")
		}
	}
	return result, nil
}

func (r *renewer) firstRound(ctx context.Context, j Job, source Source, place *Place,
	w output.Writer) (result Result, err error) {
	t := table.New(r.shape, j.period(), j.TempDir, j.teller(&result))
	defer t.Discard()
	t.Open, t.Followed = r.follow, r.follow
	if err := j.gather(ctx, source, place, r.shape, t, &result); err != nil {
		return result, err
	}
	j.expectSilentMeters(ctx, r.shape, t, &result)
	err = t.Totals(ctx, r.changedOnly(w))
	result.Uncovered = t.Uncovered()
	return result, err
}

// renew reports whether it had all the readings.
func (r *renewer) renew(ctx context.Context, j Job, source Source, c *change, w output.Writer,
	result *Result) (bool, error) {
	period, err := r.reach(ctx, j, source, c)
	if err != nil {
		return false, err
	}
	if period.From.Before(j.From) {
		period.From = j.From
	}
	if !j.To.IsZero() && period.To.After(j.To) {
		period.To = j.To
	}
	if !period.From.Before(period.To) {
		return true, nil
	}
	t := table.New(r.shape, period, j.TempDir, j.teller(result))
	defer t.Discard()
	t.Open, t.Followed = true, r.follow
	t.Update = r.shape.Every.Start(c.First, cmp.Or(r.shape.Zone, time.UTC))
	var got Result
	if err := j.during(period).gather(ctx, source, nil, r.shape, t, &got); err != nil {
		return false, err
	}
	if replacer, ok := w.(Replacer); ok {
		if err := replacer.Remove(j.Hubs, j.Meters, period); err != nil {
			return false, err
		}
	}
	err = t.Totals(ctx, r.changedOnly(w))
	result.FetchedBytes, result.Uncovered = result.FetchedBytes+got.FetchedBytes, result.Uncovered+t.Uncovered()
	return got.Complete, err
}

// reach returns the spans that a change may alter.
func (r *renewer) reach(ctx context.Context, j Job, source Source, c *change) (table.Period, error) {
	shape, period := r.shape, table.Period{From: c.First, To: c.Last.Add(1)}
	shape.EndStamps = false
	t := table.New(shape, period, j.TempDir, func(string) {})
	defer t.Discard()
	err := j.during(period).gather(ctx, source, nil, shape, t, new(Result))
	return t.Reach(), err
}

func (r *renewer) changedOnly(w output.Writer) Writer {
	if _, ok := w.(Replacer); ok {
		return w
	}
	return unsent{r, w}
}

type unsent struct {
	*renewer
	to Writer
}

var rowSeed = maphash.MakeSeed()

// Write passes on the rows that are new or have changed.
func (u unsent) Write(o reading.Origin, rs []reading.Reading) error {
	const mostRemembered = 200_000 // beyond which some rows come again unchanged
	for i, r := range rs {
		if u.sent == nil || len(u.sent) >= mostRemembered {
			u.sent = map[rowKey]uint64{}
		}
		// The order of values depends on where the period begins.
		key, hash := rowKey{o.ID, r.Meter, r.Time.Unix()}, uint64(0)
		for _, v := range r.Values {
			hash += maphash.Comparable(rowSeed, v)
		}
		if u.sent[key] == hash {
			continue
		}
		u.sent[key] = hash
		if err := u.to.Write(o, rs[i:i+1]); err != nil {
			return err
		}
	}
	return nil
}
