package table

import (
	"fmt"
	"strings"
	"time"

	"meshnode/internal/output/register"
)

// A registerTally credits a register's use to spans, and says what it leaves out.
type registerTally struct {
	*totals
	figure  *figure
	filter  register.Filter
	give    func(register.Step)
	step    time.Duration // between the two sound readings before
	left    leftOut
	leftFor register.Kind
}

func newRegisterTally(t *totals, f *figure) *registerTally {
	r := &registerTally{totals: t, figure: f, filter: register.Filter{WrapsAt: t.shape.WrapsAt}}
	r.give = r.take
	return r
}

func (r *registerTally) add(next register.Reading, equipment string) {
	r.filter.Add(next, equipment, r.give)
}

func (r *registerTally) finish() {
	r.filter.Rest(r.give)
	r.tellLeftOut(r.figure, &r.left, r.leftFor)
}

func (r *registerTally) take(s register.Step) {
	if s.Kind != r.leftFor || s.Value.Compare(r.left.last.Value) != 0 {
		r.tellLeftOut(r.figure, &r.left, r.leftFor)
	}
	if s.Kind.LeftOut() {
		// One just after the period is told too, since it would have closed the last span.
		closes := r.period.side(s.At) == after && s.At.Sub(r.period.To) <= r.step
		if r.leftFor = s.Kind; r.period.side(s.At) == within || closes || s.At.Equal(r.period.To) {
			r.left.add(s.Reading)
		}
		return
	}
	if s.Kind == register.First {
		return
	}
	f, wait := r.figure, s.At.Sub(s.From.At)
	if r.period.side(s.From.At) == within {
		r.enter(f, r.spanOf(s.From.At, f.span))
		if f.count == 0 {
			f.usual = r.step
		}
		if f.usual == 0 || 0 < wait && wait < f.usual {
			f.usual = wait
		}
		if f.count, f.number = f.count+1, f.number.Plus(s.Use); s.Kind.Counts() {
			f.covered += wait
		}
		r.tellOf(s)
	}
	r.step = wait
}

func (r *registerTally) tellOf(s register.Step) {
	var what string
	switch {
	case s.Kind == register.Fall:
		what = fmt.Sprintf("falls from %s to %s at %s, which counts as nothing", s.From.Value, s.Value, r.local(s.At))
	case s.Kind == register.Swap:
		what = fmt.Sprintf("goes from %s to %s at %s with another equipment_id, "+
			"so that is a new meter and the step counts as nothing",
			s.From.Value, s.Value, r.local(s.At))
	case s.Kind == register.Back:
		what = fmt.Sprintf("is back from %s to %s at %s, so its fall was no new meter, and only %s counts",
			s.From.Value, s.Value, r.local(s.At), s.Use)
	case s.Use.Sign() > 0 && r.gapCrossesSpans(s):
		what = fmt.Sprintf("rises by %s over a gap from %s to %s, and all of it counts at the gap's start",
			s.Use, r.local(s.From.At), r.local(s.At))
	case s.Kind == register.Jump:
		what = fmt.Sprintf("jumps from %s to %s at %s, far faster than at other times; that counts as use, so check it",
			s.From.Value, s.Value, r.local(s.At))
	default:
		return
	}
	r.tellf("meter %q: %q %s", r.figure.meter.name, r.figure.name, what)
}

// gapCrossesSpans reports whether the reading that ends a span comes over a minute late, and after an unusual wait.
func (r *registerTally) gapCrossesSpans(s register.Step) bool {
	return s.At.Sub(r.figure.span.To) >= time.Minute && s.At.Sub(s.From.At) > r.step*3/2
}

// leftOut is a run of readings for one notice. Beyond the first few it has only their number and the last.
type leftOut struct {
	first []register.Reading
	last  register.Reading
	count int64
}

func (l *leftOut) add(r register.Reading) {
	if l.last, l.count = r, l.count+1; len(l.first) < enough {
		l.first = append(l.first, r)
	}
}

func (t *totals) tellLeftOut(f *figure, l *leftOut, why register.Kind) {
	if l.count == 0 {
		return
	}
	var list []string
	for _, r := range l.first {
		list = append(list, r.Value.String()+" at "+t.local(r.At))
	}
	if more := l.count - int64(len(l.first)); more > 0 {
		list = append(list, fmt.Sprintf("and %d more up to %s at %s", more, l.last.Value, t.local(l.last.At)))
	}
	reason := "out of line with the readings around it"
	if why == register.Misdated {
		reason = "dated by a clock that was not set"
	}
	t.tellf("meter %q: %q is left out where it is %s: %s", f.meter.name, f.name, reason, strings.Join(list, ", "))
	*l = leftOut{first: l.first[:0]}
}
