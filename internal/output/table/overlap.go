package table

import (
	"fmt"
	"time"
)

// An overlap sums up where a meter has several values of a series at one instant.
type overlap struct {
	name         string
	first, last  time.Time
	count, again int64
}

func (o *overlap) add(r Row, name string) {
	if o.count+o.again == 0 {
		o.name, o.first = name, r.Time
	}
	if o.last = r.Time; r.Again {
		o.again++
	} else {
		o.count++
	}
}

func (o *overlap) tell(t *Table, meter string) {
	start := fmt.Sprintf("meter %q: readings overlap from %s to %s", meter, t.local(o.first), t.local(o.last))
	if o.count > 0 {
		t.tellf("%s: there are several values of %q at one instant, and all of them count (extra values: %d), "+
			"so totals may be too high; was a file put twice, perhaps in another zone?", start, o.name, o.count)
	}
	if o.again > 0 {
		t.tellf("%s: values that came again with only another status count once (values: %d)", start, o.again)
	}
}

// pairs finds amounts for a day or longer that were put in two zones. Those
// share no instant: each is followed by its twin, as much later as the zones differ.
type pairs struct {
	waits [2]time.Duration // before the last two readings
	run   int
	found Period
	begin time.Time // of the run
}

func (p *pairs) add(previous, at time.Time) {
	const enoughPairs, shortestDay, widestZone = 3, 23 * time.Hour, 14 * time.Hour
	gap, offset := p.waits[1], at.Sub(previous)
	isOffset := offset <= widestZone && offset%(15*time.Minute) == 0
	switch {
	case isOffset && gap > offset && gap+offset >= shortestDay && p.waits[0] < gap:
		if p.run++; p.run == 1 {
			p.begin = previous
		}
		if p.run == enoughPairs && p.found.From.IsZero() {
			p.found.From = p.begin
		}
		if p.run >= enoughPairs {
			p.found.To = at
		}
	case offset <= gap, p.waits[0] <= gap: // nor is it the wait between two pairs
		p.run = 0
	}
	p.waits = [2]time.Duration{gap, offset}
}

func (p *pairs) tell(t *Table, f *figure) {
	if !p.found.From.IsZero() {
		t.tellf("meter %q: readings seem to overlap from %s to %s: the values of %q come in pairs, and all of them "+
			"count, so totals may be too high; was a file put twice, in two zones?",
			f.meter.name, t.local(p.found.From), t.local(p.found.To), f.name)
	}
}
