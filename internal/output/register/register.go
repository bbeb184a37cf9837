// Package register is the one rule for a value that counts up: which of its readings
// are sound, and how much was used between them. It knows no spans, files or network.
//
// A register only rises, so every glitch shows as a fall: into a zero or a dip, or out
// of a spike. At a fall the rule leaves out the fewest readings that close it, provided
// that they are a short run and got out of line by a jump. A fall that cannot be closed
// is a new meter. A rise that no fall follows is use, however steep.
package register

import (
	"math"
	"slices"
	"time"

	"meshnode/internal/output/decimal"
	"meshnode/node/reading"
)

// A run is short if it has at most ShortRun readings, or lasts at most ShortTime.
const (
	ShortRun  = 12
	ShortTime = 15 * time.Minute
	// longestRun bounds memory, for a meter that sends many readings a second.
	longestRun = 1000
	// witnesses is how many readings after a run show whether the register stayed in line.
	witnesses = 5
)

// A Reading is one of a register's.
type Reading struct {
	At    time.Time
	Value decimal.Number
}

// A Kind is a verdict on a reading.
type Kind uint8

// The verdicts. All but the last two are of sound readings.
const (
	First     Kind = iota // nothing comes before it
	Rise                  // use
	Jump                  // use, though far faster than any around it
	Back                  // at its old level after a long fall: only what is above that is use
	Fall                  // a new meter, as the fall lasts
	Swap                  // a new meter, by its equipment id
	OutOfLine             // left out: a zero, a spike or a dip
	Misdated              // left out: its meter's clock was wrong
)

// Counts reports whether a step of this kind says what was used during it.
func (k Kind) Counts() bool { return k == Rise || k == Jump || k == Back }

// LeftOut reports whether the reading is not sound.
func (k Kind) LeftOut() bool { return k >= OutOfLine }

// A Step is the verdict on a reading.
type Step struct {
	Reading
	Kind Kind
	// Of a sound reading but the first: the sound one before, and the use since.
	From Reading
	Use  decimal.Number
}

// A Filter judges one register's readings, given in order of time, and holds back only
// those that may yet prove part of a short run. Its zero value is ready. The fields
// after WrapsAt are exported so that it can be saved as JSON.
type Filter struct {
	WrapsAt decimal.Number `json:",omitzero"` // unless 0, where the register starts again from 0

	Equipment string `json:",omitempty"`
	// Held[:Line] do not fall. If there are more, the next one does, and waits for its verdict.
	Held []point
	Line int
	// Next is the verdict on Held[0] if that begins a meter. If it is Rise, Held[0] has had its own.
	Next   Kind
	Last   Reading // the last sound one that has had its verdict
	Former *former `json:",omitempty"`
	// Fastest is the highest pace of a Rise so far.
	Fastest float64 `json:",omitempty"`
}

type point struct {
	Reading
	Level decimal.Number // the value, less WrapsAt for each wrap since
}

// former is where the register stood before a fall that has lasted.
type former struct {
	Level, Low decimal.Number
	Pace       float64
}

// EquipmentOf returns the id by which a reading names its device, if it has one.
func EquipmentOf(values []reading.Value) string {
	for _, v := range values {
		if v.Name == "equipment_id" {
			return v.Text
		}
	}
	return ""
}

// Add takes the next reading, and gives verdicts on earlier ones as they become certain.
// Sound readings come in order. An empty equipment id is taken for the one before.
func (f *Filter) Add(r Reading, equipment string, give func(Step)) {
	if equipment != "" && equipment != f.Equipment {
		if f.Equipment != "" && len(f.Held) > 0 {
			f.judge(true, give)
			f.endMeter(Swap, give)
			f.Former = nil
		}
		f.Equipment = equipment
	}
	f.Held = append(f.Held, point{r, r.Value})
	f.judge(false, give)
}

// Rest gives the verdicts that are due if no more readings come. It leaves f as it is.
func (f *Filter) Rest(give func(Step)) {
	rest := f.clone()
	rest.judge(true, give)
	rest.settleAll(give)
}

// Oldest returns the time of the earliest reading from which use has yet to be given.
func (f *Filter) Oldest() (at time.Time, holds bool) {
	switch {
	case len(f.Held) == 0:
		return at, false
	case f.Next == First:
		return f.Held[0].At, true
	}
	return f.Last.At, true
}

// Present returns the latest value, unless it may yet be left out. It is for
// those who cannot take a figure back.
func (f *Filter) Present() (value decimal.Number, sound bool) {
	if f.Line == 0 {
		return value, false
	}
	floor := f.Held[f.firstJump()-1].Level // this has been given already
	if f.Line < len(f.Held) {
		f = f.clone()
	}
	for ; f.Line < len(f.Held); f.extend() {
		if mended := f.mend(func(Step) {}); !mended {
			return value, false
		}
	}
	latest := f.Held[f.Line-1]
	if latest.Value.Sign() == 0 { // only of a register that has never been anything else, and not at once
		return latest.Value, f.Next == Rise && f.Former == nil
	}
	return latest.Value, f.firstJump() == f.Line && latest.Level.Compare(floor) >= 0
}

// firstJump returns the place in the line of a reading that may be a spike, or else the line's length.
func (f *Filter) firstJump() int {
	for i := 1; i < f.Line; i++ {
		fromFirstZero := f.Next != Rise && f.Held[i-1].Value.Sign() == 0
		if !fromFirstZero && f.isJump(i) {
			return i
		}
	}
	return f.Line
}

func (f *Filter) clone() *Filter {
	c := *f
	c.Held = slices.Clone(f.Held)
	return &c
}

func isShort(run []point) bool {
	return len(run) <= ShortRun || len(run) <= longestRun && run[len(run)-1].At.Sub(run[0].At) <= ShortTime
}

// extend moves the line on to the next fall.
func (f *Filter) extend() {
	for f.Line < len(f.Held) && (f.Line == 0 || f.Held[f.Line].Level.Compare(f.Held[f.Line-1].Level) >= 0) {
		f.Line++
	}
}

func (f *Filter) judge(ended bool, give func(Step)) {
	for f.extend(); f.Line < len(f.Held); f.extend() {
		if !ended && isShort(f.Held[f.Line:max(f.Line, len(f.Held)-witnesses)]) {
			return
		}
		f.decide(ended, give)
	}
	for f.Line > 1 && !isShort(f.Held[1:f.Line]) {
		f.settle(give)
	}
}

// decide deals with the fall at the end of the line.
func (f *Filter) decide(ended bool, give func(Step)) {
	if from, to := f.misdated(ended); from < to {
		f.leaveOut(from, to, Misdated, give)
		return
	}
	f.dropFirstZeros(give)
	if mended := f.mend(give); mended {
		return
	}
	low, pace := f.Held[f.Line].Level, fastest(f.paces(f.Line, f.Line))
	f.endMeter(Fall, give)
	if f.Former == nil || f.Former.Level.Compare(f.Last.Value) < 0 {
		f.Former = &former{Level: f.Last.Value, Low: low, Pace: pace}
	}
}

func (f *Filter) leaveOut(from, to int, why Kind, give func(Step)) {
	for _, p := range f.Held[from:to] {
		give(Step{Reading: p.Reading, Kind: why})
	}
	f.Held, f.Line = slices.Delete(f.Held, from, to), min(f.Line, from)
}

func (f *Filter) dropFirstZeros(give func(Step)) {
	if f.Next != Rise {
		line, zeros := f.Line, f.firstZeros()
		f.leaveOut(0, zeros, OutOfLine, give)
		f.Line = line - zeros
	}
}

// endMeter gives the verdicts on the line. What follows it begins a new meter.
func (f *Filter) endMeter(next Kind, give func(Step)) {
	f.leaveOut(f.lastSpike(), f.Line, OutOfLine, give)
	f.settleAll(give)
	f.Held, f.Line, f.Next = f.Held[f.Line:], 0, next
}

func (f *Filter) settleAll(give func(Step)) {
	for f.Line > 1 || f.Line == 1 && f.Next != Rise {
		f.settle(give)
	}
}

// settle gives the verdict on the first reading of the line that has had none.
func (f *Filter) settle(give func(Step)) {
	step := Step{From: f.Last, Kind: f.Next}
	if f.Next != Rise {
		f.dropFirstZeros(give)
		step.Use = f.Last.Value.Minus(f.Last.Value)
	} else {
		step.Use = f.Held[1].Level.Minus(f.Held[0].Level)
		if f.isJump(1) || f.breaksRecord() {
			step.Kind = Jump
		}
		f.Held, f.Line = f.Held[1:], f.Line-1
	}
	step.Reading = f.Held[0].Reading
	if f.Former != nil && step.Value.Compare(f.Former.Level) >= 0 {
		if step.Kind.Counts() && f.Former.isBack(step, max(f.Fastest, fastest(f.paces(0, 0)))) {
			step.Kind, step.Use = Back, f.Former.useSince(step)
		}
		f.Former = nil
	}
	if pace := step.Use.Float() / seconds(step.From, step.Reading); step.Kind == Rise && !math.IsInf(pace, 0) {
		f.Fastest = max(f.Fastest, pace)
	}
	f.Last, f.Next = step.Reading, Rise
	give(step)
}
