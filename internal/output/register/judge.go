package register

import (
	"cmp"
	"math"
	"slices"
	"sort"
	"time"

	"meshnode/internal/output/decimal"
)

// Sizes are compared as floats here. Use is never worked out from them.
const (
	// A step is out of pace at sharp times the usual one, and a jump at wild times the fastest.
	sharp, wild = 10, 100
	// A step of this part of a fall accounts for it.
	most = 0.75
	// After so long a pause, a register that falls a little shows a wrong clock.
	age = 5 * 365 * 24 * time.Hour
)

func rise(from, to point) float64 { return to.Level.Minus(from.Level).Float() }

func seconds(from, to Reading) float64 { return max(to.At.Sub(from.At).Seconds(), 1) }

// paces returns the rises a second, in order of size, just before Held[from] and from Held[to] on.
func (f *Filter) paces(from, to int) (paces []float64) {
	for _, side := range [][]point{f.Held[max(0, from-ShortRun):from], f.Held[to:min(len(f.Held), to+ShortRun)]} {
		for i := 1; i < len(side); i++ {
			if by := rise(side[i-1], side[i]); by > 0 && !math.IsInf(by, 0) {
				paces = append(paces, by/seconds(side[i-1].Reading, side[i].Reading))
			}
		}
	}
	slices.Sort(paces)
	return paces
}

// usual and fastest are 0 for a register that stands still.
func usual(paces []float64) float64 {
	if len(paces) == 0 {
		return 0
	}
	return paces[(len(paces)-1)/2]
}

func fastest(paces []float64) float64 {
	if len(paces) == 0 {
		return 0
	}
	return paces[len(paces)-1]
}

// exceeds reports whether the step to Held[i] is faster than that pace.
func (f *Filter) exceeds(i int, pace float64) bool {
	return rise(f.Held[i-1], f.Held[i]) > pace*seconds(f.Held[i-1].Reading, f.Held[i].Reading)
}

// isJump reports whether the step to Held[i] is large for the register, and far faster than those around it.
func (f *Filter) isJump(i int) bool {
	by, before := rise(f.Held[i-1], f.Held[i]), math.Abs(f.Held[i-1].Value.Float())
	if by <= before/10 {
		return false
	}
	if pace := usual(f.paces(i, i)); pace > 0 {
		return f.exceeds(i, wild*pace)
	}
	return by > sharp*before && len(f.Held) > 2 || by > wild*before && before > 0
}

// breaksRecord reports whether the line's first step is far faster than any so far, or just after it.
// That shows a spike which is small beside the register, and which no fall has closed in time.
func (f *Filter) breaksRecord() bool {
	isLarge := rise(f.Held[0], f.Held[1]) > math.Abs(f.Held[0].Value.Float())/100
	return isLarge && f.Fastest > 0 && f.exceeds(1, wild*max(f.Fastest, usual(f.paces(1, 1))))
}

// A cut leaves out Held[from:to], which lie around the fall.
type cut struct {
	from, to int
	wraps    bool // the register wraps within it
}

// mend closes the fall, if leaving out a short run or a wrap can.
func (f *Filter) mend(give func(Step)) bool {
	c, found := cut{f.Line, f.Line, true}, f.wrapsCleanly()
	if !found {
		c, found = f.bestCut(false)
	}
	if !found && f.WrapsAt.Sign() > 0 {
		c, found = f.bestCut(true)
	}
	if !found {
		return false
	}
	f.leaveOut(c.from, c.to, OutOfLine, give)
	for i := 0; c.wraps && i < f.Line; i++ {
		f.Held[i].Level = f.Held[i].Level.Minus(f.WrapsAt)
	}
	return true
}

func (f *Filter) bestCut(wraps bool) (best cut, found bool) {
	for to := f.Line; to < len(f.Held) && isShort(f.Held[f.Line:to]); to++ {
		if found && to-f.Line > best.to-best.from {
			break
		}
		level := f.Held[to].Level
		if wraps {
			level = level.Plus(f.WrapsAt)
		}
		c := cut{sort.Search(f.Line, func(i int) bool { return f.Held[i].Level.Compare(level) > 0 }), to, wraps}
		if c.from == 0 || !isShort(f.Held[c.from:f.Line]) || found && !f.isBetter(c, best) {
			continue
		}
		if wraps && f.isWrap(c) || !wraps && f.isGlitch(c) {
			best, found = c, true
		}
	}
	return best, found
}

// isBetter prefers the shorter cut, and of equal ones the dip, unless the spike is much further out of line.
func (f *Filter) isBetter(c, than cut) bool {
	// Readings between two spikes are no dip. If the spike was real after all, it counts when the register gets there.
	zeros := f.Held[c.to-1].Value.Sign() == 0
	isWild := than.from < f.Line && f.exceeds(than.from, wild*usual(f.paces(than.from, than.to)))
	if isWild && !zeros && !staysAbove(f.Held[c.to+1:], f.Held[f.Line-1]) {
		return false
	}
	if shorter := (than.to - than.from) - (c.to - c.from); shorter != 0 {
		return shorter > 0
	}
	return zeros || 2*f.distance(c) >= f.distance(than)
}

// distance is how far the readings of a cut lie from the straight line across it.
func (f *Filter) distance(c cut) (sum float64) {
	before, after := f.Held[c.from-1], f.Held[c.to]
	pace := rise(before, after) / seconds(before.Reading, after.Reading)
	for _, p := range f.Held[c.from:c.to] {
		sum += math.Abs(rise(before, p) - pace*p.At.Sub(before.At).Seconds())
	}
	return sum
}

// isGlitch tells a glitch from a register that was reset, and climbs through its old values at its own pace.
func (f *Filter) isGlitch(c cut) bool {
	var (
		before, top, low, after = f.Held[c.from-1], f.Held[f.Line-1], f.Held[f.Line], f.Held[c.to]
		pace                    = usual(f.paces(c.from, c.to))
		hasSpike, hasDip        = c.from < f.Line, c.to > f.Line
	)
	// With both a spike and a dip, each is small beside the fall, and any step might pass for a jump.
	accountsFor := func(i int, size float64) bool {
		by := rise(f.Held[i-1], f.Held[i])
		if hasSpike && hasDip && by < most*rise(low, top) {
			return by >= size/4 && f.exceeds(i, sharp*pace)
		}
		return by >= most*size || by >= size/4 && f.exceeds(i, sharp*pace)
	}
	if hasSpike {
		outOfPace := f.exceeds(c.from, wild*pace) && before.Value.Sign() != 0
		if !outOfPace && !accountsFor(c.from, rise(after, top)) {
			return false
		}
	}
	if !hasDip {
		return true
	}
	jumpsBack := rise(low, before) <= 0
	for i := f.Line + 1; i <= c.to && !jumpsBack; i++ {
		jumpsBack = accountsFor(i, rise(low, before))
	}
	isNear := rise(before, after) <= min(rise(low, top), math.Abs(before.Value.Float()))/8
	inPace := rise(before, after) <= sharp*pace*seconds(before.Reading, after.Reading)
	// A meter's first readings may be spikes themselves, and then only the later ones can tell.
	isProven := f.Next == Rise || low.Value.Sign() == 0 || c.from > 3
	switch {
	case !jumpsBack:
		return false
	case isNear, inPace:
		return isProven || staysAbove(f.Held[c.to+1:min(len(f.Held), c.to+1+ShortRun)], before)
	}
	return staysAbove(f.Held[c.to+1:], before)
}

// staysAbove reports whether a reading is no spike itself: most of those after it do not fall below floor.
func staysAbove(later []point, floor point) bool {
	below := 0
	for _, p := range later {
		if p.Level.Compare(floor.Level) < 0 {
			below++
		}
	}
	return 3*below <= len(later)
}

// isWrap tells a wrap from a new meter, by whether the use that it implies is likely.
func (f *Filter) isWrap(c cut) bool {
	before, after := f.Held[c.from-1], f.Held[c.to]
	turn, paces, wait := f.WrapsAt.Float(), f.paces(c.from, c.to), seconds(before.Reading, after.Reading)
	switch use := rise(before, after) + turn; {
	case use >= turn:
		return false
	case len(f.Held) == 2: // nothing shows a pace
		return true
	case use > turn/50: // a meter may be replaced at any value, so this needs more proof
		// Only one step may be out of pace, or leaving out a new meter's readings would make room for any rise.
		oneStep := wait / float64(c.to-c.from+1)
		return use <= wild*usual(paces)*wait && use <= fastest(paces)*(wait+sharp*oneStep)
	default:
		return len(paces) == 0 || use <= wild*usual(paces)*wait
	}
}

// wrapsCleanly reports whether the fall is a wrap that no jump back follows.
func (f *Filter) wrapsCleanly() bool {
	half, use := f.WrapsAt.Float()/2, f.Held[f.Line].Level.Plus(f.WrapsAt).Minus(f.Held[f.Line-1].Level)
	if use.Sign() < 0 || use.Float() >= half || !f.isWrap(cut{f.Line, f.Line, true}) {
		return false
	}
	for i := max(1, f.Line-ShortRun); i < len(f.Held) && isShort(f.Held[f.Line:max(i, f.Line)]); i++ {
		if rise(f.Held[i-1], f.Held[i]) >= half {
			return false
		}
	}
	return true
}

// lastSpike returns where a spike begins that ends an old meter's line, or else that line's length.
func (f *Filter) lastSpike() int {
	for i := max(1, f.Line-ShortRun); i < f.Line; i++ {
		pace := fastest(f.paces(i, f.Line))
		doubles := rise(f.Held[i-1], f.Held[i]) > math.Abs(f.Held[i-1].Value.Float())
		if doubles && pace > 0 && f.exceeds(i, wild*pace) {
			return i
		}
	}
	return f.Line
}

// firstZeros counts the zeros before a meter's first true reading. The very first
// of a series have nothing on their other side, so they need a steeper jump.
func (f *Filter) firstZeros() int {
	zeros := slices.IndexFunc(f.Held[:f.Line], func(p point) bool { return p.Value.Sign() != 0 })
	if zeros <= 0 || f.Former != nil && f.Held[zeros].Value.Compare(f.Former.Level) >= 0 {
		return 0
	}
	pace := wild * fastest(f.paces(0, zeros))
	if f.Next == First {
		pace *= sharp
	}
	if pace > 0 && f.exceeds(zeros, pace) {
		return zeros
	}
	return 0
}

// misdated returns a short run, at either end of the series, whose values belong years away from its times.
func (f *Filter) misdated(ended bool) (from, to int) {
	top, low, last := f.Held[f.Line-1], f.Held[f.Line], f.Held[len(f.Held)-1]
	switch {
	case low.At.Sub(top.At) < age, rise(low, top) > low.Value.Float():
	case f.Next == First && rise(low, f.Held[0]) >= 0:
		return 0, f.Line
	case ended && rise(last, top) >= 0:
		return f.Line, len(f.Held)
	}
	return 0, 0
}

// isBack reports whether a step that passes the old level undoes the fall. If the
// register stood still around the fall, its pace at other times has to serve.
func (o *former) isBack(s Step, otherPace float64) bool {
	fall := o.Level.Minus(o.Low).Float()
	if s.Use.Float() < most*fall {
		return false
	}
	if o.Pace == 0 && s.Value.Minus(o.Level).Float() <= fall/8 {
		return true
	}
	pace := cmp.Or(o.Pace, otherPace)
	return pace > 0 && s.Use.Float() > sharp*pace*seconds(s.From, s.Reading)
}

// useSince is the rise above the old level, less what has been counted since the fall.
func (o *former) useSince(s Step) decimal.Number {
	use := s.Value.Minus(o.Level).Minus(s.From.Value.Minus(o.Low))
	if use.Sign() < 0 {
		return use.Minus(use)
	}
	return use
}
