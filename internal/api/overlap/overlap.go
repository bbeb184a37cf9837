// Package overlap finds out whether a put has given a meter a second set of readings for one period.
// It notes the put's readings that lie where the hub had some already, and afterwards
// looks among all that the hub has there for readings that are none of them.
package overlap

import (
	"cmp"
	"context"
	"fmt"
	"hash/maphash"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"meshnode/internal/output/export"
	"meshnode/internal/wording"
	"meshnode/node/reading"
	"meshnode/node/report"
)

const (
	// maxMarks take 16 MiB. Of a put that needs more, the earlier readings are compared.
	maxMarks = 1 << 20
	// maxNames and maxMeters bound the rest of the memory.
	maxNames, maxMeters = 1 << 16, 1 << 14
	maxNotices          = 5
)

// A mark stands for a reading of the put. Times here are Unix nanoseconds.
type mark struct {
	time int64
	hash uint64
}

func compareMarks(a, b mark) int {
	return cmp.Or(cmp.Compare(a.time, b.time), cmp.Compare(a.hash, b.hash))
}

// An extent is a first and a last time.
type extent struct{ first, last int64 }

var (
	always = extent{math.MinInt64, math.MaxInt64}
	never  = extent{math.MaxInt64, math.MinInt64}
)

func (e *extent) include(t int64) { e.first, e.last = min(e.first, t), max(e.last, t) }

func (e extent) has(t int64) bool { return e.first <= t && t <= e.last }

type meter struct {
	stored, put extent
	marks       []mark // of the put, within stored
	previous    int64  // the time of the reading put last
	step        int64  // the usual time between readings; until sort, the least

	others      int64 // readings that overlap the put's
	othersRange extent
}

// A Check follows one put. It is for one goroutine.
type Check struct {
	meters map[string]*meter
	// listed says that a meter which is not among them had no readings.
	listed  bool
	numbers map[[2]string]bool // the meters and names of the marks' numbers
	seed    maphash.Seed
	marks   int
	horizon int64 // from which on nothing is compared
}

// New takes the hub's own meters as they are before the put.
func New(table report.Meters) *Check {
	c := &Check{
		meters: map[string]*meter{}, listed: table.Complete, numbers: map[[2]string]bool{},
		seed: maphash.MakeSeed(), horizon: math.MaxInt64,
	}
	if c.listed {
		for _, m := range table.Meters {
			c.meters[m.Meter] = newMeter(extent{m.First.UnixNano(), m.Last.UnixNano()})
		}
	}
	return c
}

func newMeter(stored extent) *meter { return &meter{stored: stored, put: never, othersRange: never} }

func (m *meter) follow(t int64) {
	step := max(t-m.previous, m.previous-t)
	isLeast := m.step == 0 || step < m.step
	if m.put != never && step > 0 && isLeast {
		m.step = step
	}
	m.previous = t
	m.put.include(t)
}

// Add takes the readings that were put, and does not keep them.
func (c *Check) Add(rs []reading.Reading) {
	for i := range rs {
		r := &rs[i]
		m := c.meters[r.Meter]
		if m == nil && (c.listed || len(c.meters) == maxMeters) {
			continue
		} else if m == nil {
			m = newMeter(always)
			c.meters[strings.Clone(r.Meter)] = m
		}
		t := r.Time.UnixNano()
		m.follow(t)
		if !m.stored.has(t) || t >= c.horizon {
			continue
		}
		c.noteNumbers(r)
		m.marks, c.marks = append(m.marks, c.markOf(r)), c.marks+1
		if c.marks == maxMarks {
			c.forgetLaterHalf()
		}
	}
}

func (c *Check) noteNumbers(r *reading.Reading) {
	for _, v := range r.Values {
		if v.Kind == reading.Number && len(c.numbers) < maxNames && !c.numbers[[2]string{r.Meter, v.Name}] {
			c.numbers[[2]string{strings.Clone(r.Meter), strings.Clone(v.Name)}] = true
		}
	}
}

// markOf ignores the order of the values, as a collection does when it leaves out repeats.
func (c *Check) markOf(r *reading.Reading) mark {
	m := mark{time: r.Time.UnixNano()}
	for _, v := range r.Values {
		m.hash += maphash.Comparable(c.seed, v)
	}
	return m
}

func (c *Check) forgetLaterHalf() {
	times := make([]int64, 0, c.marks)
	for _, m := range c.meters {
		for _, k := range m.marks {
			times = append(times, k.time)
		}
	}
	slices.Sort(times)
	c.horizon, c.marks = times[len(times)/2], 0
	for _, m := range c.meters {
		m.marks = slices.Clone(slices.DeleteFunc(m.marks, func(k mark) bool { return k.time >= c.horizon }))
		c.marks += len(m.marks)
	}
}

// Find returns a notice for each of the first few meters that overlap. It reads the
// hub's own readings from source, but only if the put went where the hub had some.
func (c *Check) Find(ctx context.Context, source export.Source) (notices []string, _ error) {
	period := never
	for _, m := range c.meters {
		if len(m.marks) > 0 {
			m.sort()
			period.include(m.marks[0].time)
			period.include(m.marks[len(m.marks)-1].time)
		}
	}
	if period == never {
		return nil, nil
	}
	job := export.Job{Query: export.Query{From: time.Unix(0, period.first), To: time.Unix(0, period.last+1)}}
	if _, err := job.Run(ctx, source, comparer{c}); err != nil {
		return nil, err
	}
	for _, name := range slices.Sorted(maps.Keys(c.meters)) {
		if m := c.meters[name]; m.others > 0 {
			notices = append(notices, c.notice(name, m))
		}
	}
	if more := len(notices) - maxNotices; more > 0 {
		notices = append(notices[:maxNotices], "the readings overlap for "+wording.Count(more, "more meter"))
	}
	return notices, nil
}

func (c *Check) notice(name string, m *meter) string {
	count := wording.Count(m.others, "different reading")
	if m.put.last >= c.horizon {
		count = "at least " + count
	}
	show := func(t int64) string { return time.Unix(0, t).UTC().Format(time.RFC3339) }
	return fmt.Sprintf("the readings of meter %q overlap %s stored before, from %s to %s; "+
		"both are kept, so a sum may count that use twice", name, count, show(m.othersRange.first), show(m.othersRange.last))
}

func (m *meter) sort() {
	slices.SortFunc(m.marks, compareMarks)
	var steps []int64
	for i := 1; i < len(m.marks); i++ {
		if step := m.marks[i].time - m.marks[i-1].time; step > 0 {
			steps = append(steps, step)
		}
	}
	if enough := 8; len(steps) >= enough {
		slices.Sort(steps)
		m.step = steps[(len(steps)-1)/2]
	}
}

// A comparer is given all that the hub has in the period, the put's own readings too.
type comparer struct{ *Check }

func (c comparer) Write(_ reading.Origin, rs []reading.Reading) error {
	for i := range rs {
		r := &rs[i]
		m := c.meters[r.Meter]
		if m == nil || len(m.marks) == 0 {
			continue
		}
		k := c.markOf(r)
		at, wasPut := slices.BinarySearchFunc(m.marks, k, compareMarks)
		if !wasPut && m.covers(at, k.time) && !m.touches(k.time) && c.sharesNumber(r) {
			m.others++
			m.othersRange.include(k.time)
		}
	}
	return nil
}

// sharesNumber tells a rival from another quantity of the same meter, such as its gas.
func (c *Check) sharesNumber(r *reading.Reading) bool {
	return slices.ContainsFunc(r.Values, func(v reading.Value) bool {
		return v.Kind == reading.Number && c.numbers[[2]string{r.Meter, v.Name}]
	})
}

// covers reports whether the put has a reading at t, or one on each side with no gap between.
// The marks from at on are not before t.
func (m *meter) covers(at int, t int64) bool {
	before, after := m.marks[max(at-1, 0)].time, m.marks[min(at, len(m.marks)-1)].time
	between := before < t && t < after
	return before == t || after == t || between && after-before <= m.step+m.step/2
}

// touches reports whether t is only where the put joins what lies before or after it.
func (m *meter) touches(t int64) bool {
	joinsEarlier := t == m.put.first && m.stored.first < t
	joinsLater := t == m.put.last && m.stored.last > t
	return m.put.first < m.put.last && (joinsEarlier || joinsLater)
}
