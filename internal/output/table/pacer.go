package table

import (
	"slices"
	"time"
)

// paceWindow is how many intervals on each side show the usual one.
const paceWindow = 64

// A pacer works out how much of each span the readings of a value that is no register stand for.
// One stands for the time to its neighbour, or for the usual time if that is a gap.
type pacer struct {
	*totals
	figure *figure
	times  []time.Time
	next   int           // the first of those that is not yet counted
	step   time.Duration // the usual one, when it was last worked out
}

func (p *pacer) add(at time.Time) {
	if len(p.times) > 0 && at.Equal(p.times[len(p.times)-1]) {
		return
	}
	if p.times = append(p.times, at); len(p.times) > p.next+paceWindow {
		p.count()
	}
	if p.next > 2*paceWindow {
		p.times, p.next = slices.Delete(p.times, 0, paceWindow), p.next-paceWindow
	}
}

func (p *pacer) finish() {
	for p.next < len(p.times) {
		p.count()
	}
	p.enter(p.figure, Period{})
}

func (p *pacer) count() {
	i, at := p.next, p.times[p.next]
	p.next++
	neighbour := i + 1
	if p.shape.EndStamps {
		neighbour, at = i-1, at.Add(-1)
	}
	if p.period.side(at) != within {
		return
	}
	var interval time.Duration
	if 0 <= neighbour && neighbour < len(p.times) {
		interval = p.times[neighbour].Sub(p.times[i]).Abs()
	}
	if interval == 0 || interval > p.step*3/2 || interval < p.step*2/3 {
		p.step = p.usualAt(min(i, neighbour))
	}
	f := p.figure
	p.enter(f, p.spanOf(at, f.span))
	if interval == 0 || interval > p.step*3/2 {
		// Days and months differ in length, so one reading may stand for a little more or less than usual.
		if interval = p.step; (f.span.To.Sub(f.span.From) - interval).Abs() < interval/8 {
			interval = f.span.To.Sub(f.span.From)
		}
	}
	f.count, f.covered, f.usual = f.count+1, f.covered+interval, p.step/3
}

// usualAt returns the usual interval around the one from times[i]: that of the slower
// side, since a meter may change its pace, but of both where one has few.
func (p *pacer) usualAt(i int) time.Duration {
	const few = 8
	intervals := func(from, to int) (all []time.Duration) {
		for j := max(0, from); j < min(to, len(p.times)-1); j++ {
			all = append(all, p.times[j+1].Sub(p.times[j]))
		}
		return all
	}
	lowerQuartile := func(all []time.Duration) time.Duration {
		if slices.Sort(all); len(all) == 0 {
			return 0
		}
		return all[len(all)/4]
	}
	earlier, later := intervals(i-paceWindow, i), intervals(i+1, i+1+paceWindow)
	if len(earlier) < few && len(later) < few {
		return lowerQuartile(intervals(i-few, i+few))
	}
	var step time.Duration
	for _, side := range [][]time.Duration{earlier, later} {
		if len(side) >= few {
			step = max(step, lowerQuartile(side))
		}
	}
	// A series may begin or end at another pace than its other side has.
	if near := intervals(i-few/2, i+few/2+1); len(earlier) < few || len(later) < few {
		step = max(step, lowerQuartile(near))
	}
	return step
}
