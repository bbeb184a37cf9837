package file

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"meshnode/internal/input/stamp"
)

// Bounds on what a clock remembers.
const (
	maxTracks    = 1 << 16
	maxHeldBytes = 16 << 20
)

// A clock gives local times their zone. When clocks go back an hour happens
// twice, and only the order of a meter's rows tells which is meant, so the
// clock holds that hour's rows until the meter has left it.
type clock struct {
	summary *Summary
	zone    stamp.Zone // no Location: UTC
	// cannotWait reports whether each row is placed as it comes: a live pipe must not wait.
	cannotWait func() bool

	tracks    map[string]*track
	latest    *track
	heldBytes int
	ready     []row
	warned    bool
}

// A track follows the times of one meter.
type track struct {
	meter string
	last  time.Time // the latest wall time outside a fold
	// rows counts those at last, and before those at the time before it.
	rows, before int
	rises, falls int
	visit        *visit
}

func newClock(in *input) *clock {
	cannotWait := in.source.Live
	if in.summary.Format == "csv" {
		cannotWait = in.source.Slow
	}
	return &clock{summary: &in.summary, zone: stamp.Zone{Location: in.Zone}, cannotWait: cannotWait, tracks: map[string]*track{}}
}

// place sets r's time, or returns false if release will give r later.
func (c *clock) place(r *row) bool {
	if c.zone.Location == nil {
		c.summary.Zone, c.summary.ZoneAssumed = "UTC", true
		c.watchForFold(r)
		return true
	}
	if c.summary.Zone == "" {
		c.summary.Zone = c.zone.Location.String()
	}
	offset, fold, ok := c.zone.Lookup(r.Time.Unix())
	if !ok {
		r.err = fmt.Errorf("%s did not happen in %s, where clocks went forward; check --tz, or add the offset from UTC to the time", r.Time.Format(time.DateTime), c.zone.Location)
		return true
	}
	t := c.track(r.Meter)
	if t.visit != nil && t.visit.fold != fold {
		c.settle(t, r.Time)
	}
	if fold != (stamp.Fold{}) {
		c.hold(t, fold, r)
		return false
	}
	t.step(r.Time)
	r.shift(offset)
	if len(c.ready) > 0 {
		c.ready = append(c.ready, *r)
		return false
	}
	return true
}

func (r *row) shift(offset int64) {
	r.Time = time.Unix(r.Time.Unix()-offset, int64(r.Time.Nanosecond())).UTC()
}

// release gives the next row that was held and has been placed.
func (c *clock) release(r *row) bool {
	if len(c.ready) == 0 {
		return false
	}
	*r, c.ready = c.ready[0], c.ready[1:]
	if len(c.ready) == 0 {
		c.ready = nil
	}
	return true
}

func (c *clock) track(meter string) *track {
	if c.latest != nil && c.latest.meter == meter {
		return c.latest
	}
	c.latest = c.tracks[meter]
	if c.latest == nil {
		if len(c.tracks) >= maxTracks {
			c.settleAll()
			clear(c.tracks)
		}
		c.latest = &track{meter: strings.Clone(meter)}
		c.tracks[c.latest.meter] = c.latest
	}
	return c.latest
}

func (t *track) step(wall time.Time) {
	switch step := wall.Compare(t.last); {
	case t.rows == 0:
	case step == 0:
		t.rows++
		return
	case step > 0:
		t.rises++
	default:
		t.falls++
	}
	t.last, t.rows, t.before = wall, 1, t.rows
}

func (c *clock) hold(t *track, fold stamp.Fold, r *row) {
	if t.visit == nil {
		t.visit = &visit{fold: fold, perInstant: max(t.rows, t.before)}
		if t.rows > 0 {
			t.visit.direction = r.Time.Compare(t.last)
		}
	}
	v := t.visit
	v.rows = append(v.rows, *r)
	c.heldBytes += heldSize(r)
	v.asTheyCome = v.asTheyCome || c.cannotWait() || c.heldBytes > maxHeldBytes
	if v.asTheyCome {
		for i := range v.rows {
			v.placeNow(&v.rows[i])
		}
		c.let(v)
	}
}

func heldSize(r *row) int {
	size := 200
	for _, v := range r.Values {
		size += 40 + len(v.Text)
	}
	return size
}

func (c *clock) let(v *visit) {
	for i := range v.rows {
		c.heldBytes -= heldSize(&v.rows[i])
	}
	c.ready, v.rows = append(c.ready, v.rows...), nil
}

// settle places the rows of a meter that has left a fold for the wall time exit, if any.
func (c *clock) settle(t *track, exit time.Time) {
	v := t.visit
	t.visit = nil
	if len(v.rows) == 0 {
		return
	}
	if v.direction == 0 && !exit.IsZero() {
		v.direction = exit.Compare(v.rows[0].Time)
	}
	shuffled := min(t.rises, t.falls) > 2+max(t.rises, t.falls)/2
	if once := v.placeAll(shuffled); once != nil && !c.warned {
		c.warned = true
		c.summary.note("line %d has a time that happened twice as clocks went back, but the file has it once; the earlier was taken", once.line)
	}
	c.let(v)
}

func (c *clock) settleAll() {
	for _, meter := range slices.Sorted(maps.Keys(c.tracks)) {
		if t := c.tracks[meter]; t.visit != nil {
			c.settle(t, time.Time{})
		}
	}
}

// watchForFold warns of times that repeat on an autumn Sunday night in a file
// read as UTC, since rows that are then equal would be merged.
func (c *clock) watchForFold(r *row) {
	const firstSunday = 3 * stamp.Day
	if c.warned || (r.Time.Unix()-firstSunday)%(7*stamp.Day) >= 4*3600 || r.Time.Weekday() != time.Sunday {
		return
	}
	if m := r.Time.Month(); m != time.October && m != time.November && m != time.April {
		return
	}
	t := c.track(r.Meter)
	if r.Time.Sub(t.last).Abs() > 4*time.Hour {
		*t = track{meter: t.meter}
	}
	sameHour := r.Time.Sub(t.last).Abs() < time.Hour
	t.step(r.Time)
	if t.rows == 2*t.before || sameHour && t.rises > 0 && t.falls > 0 {
		c.warned = true
		c.summary.note("line %d repeats a time, as when clocks go back; give --tz, or the two hours will be stored as one", r.line)
	}
}
