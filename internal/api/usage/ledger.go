package usage

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"time"

	"meshnode/internal/output/decimal"
	"meshnode/internal/output/register"
	"meshnode/internal/output/series"
	"meshnode/internal/output/table"
	"meshnode/node/reading"
)

// maxSeries bounds memory: each takes about 45 kB a year.
const maxSeries = 64

// A ledger has a few figures for each series and day, from which the use in any
// run of days follows exactly.
type ledger struct {
	Meters   map[string]*meter
	Series   int
	Crowded  bool  // a series was left out
	Readings int64 // in the segments counted
	Sealed   int64 // of those
}

type meter struct {
	Accounts []*account
	// Labelled says that text columns name its series, so only sorted days can be counted.
	Labelled bool
	Clock    register.Clock
	Misdated bool      // readings are left out for that
	last     time.Time // of the reading before
}

// An account is one series.
type account struct {
	Name string
	Stat table.Stat // if its kind is known
	Days []day      // in order
	// Filter holds the latest values, whose use is not in Days yet.
	Filter register.Filter
	At     int64 // of the last value, in Unix nanoseconds
	// From is the first day that takes figures. Earlier values only give the Filter something to go by.
	From int32
}

type day struct {
	Date        int32 // days from 1970 on the local calendar
	Count       int32
	Ups, Downs  int32 `json:",omitzero"` // steps from one value to the next
	Steps       int32 `json:",omitzero"` // from its sound values to the next ones
	First, Last decimal.Number
	Sum, Rises  decimal.Number `json:",omitzero"`
	// Odd counts the values that were left out or began a new meter. FirstOdd is the first of them.
	Odd      int32          `json:",omitzero"`
	LeftOut  int32          `json:",omitzero"` // of those
	FirstOdd *register.Step `json:",omitempty"`
}

const daySeconds = 24 * 60 * 60

func dateOf(t time.Time, zone *time.Location) int32 {
	_, offset := t.In(zone).Zone()
	wall := t.Unix() + int64(offset)
	return int32((wall - (wall%daySeconds+daySeconds)%daySeconds) / daySeconds)
}

func timeOf(date int32) time.Time { return time.Unix(int64(date)*daySeconds, 0).UTC() }

func (a *account) find(date int32) (int, bool) {
	if last := len(a.Days) - 1; last >= 0 && a.Days[last].Date == date {
		return last, true
	}
	return slices.BinarySearchFunc(a.Days, date, func(d day, date int32) int { return cmp.Compare(d.Date, date) })
}

func (d *day) step(by decimal.Number) {
	d.Ups, d.Downs = d.Ups+int32(max(by.Sign(), 0)), d.Downs+int32(max(-by.Sign(), 0))
}

// add takes a value that comes after all the others.
func (a *account) add(r register.Reading, equipment string, again bool, zone *time.Location) {
	a.At = r.At.UnixNano()
	if date := dateOf(r.At, zone); date >= a.From && !again {
		i, found := a.find(date)
		if !found {
			a.Days = slices.Insert(a.Days, i, day{Date: date, First: r.Value, Last: r.Value})
		}
		d := &a.Days[i]
		d.step(r.Value.Minus(d.Last))
		d.Count, d.Last, d.Sum = d.Count+1, r.Value, d.Sum.Plus(r.Value)
	}
	a.Filter.Add(r, equipment, func(s register.Step) { a.credit(s, zone) })
}

func (a *account) credit(s register.Step, zone *time.Location) {
	dayOf := func(at time.Time) *day {
		if i, found := a.find(dateOf(at, zone)); found && a.Days[i].Date >= a.From {
			return &a.Days[i]
		}
		return new(day)
	}
	if s.Kind != register.First && !s.Kind.LeftOut() {
		d := dayOf(s.From.At)
		d.Steps, d.Rises = d.Steps+1, d.Rises.Plus(s.Use)
	}
	if s.Kind != register.First && !s.Kind.Counts() {
		d := dayOf(s.At)
		if s.Kind.LeftOut() {
			d.LeftOut++
		}
		if d.Odd++; d.FirstOdd == nil {
			d.FirstOdd = new(s)
		}
	}
}

// settled returns a copy in which the latest values count as they stand.
func (a *account) settled(zone *time.Location) *account {
	c := *a
	c.Days = slices.Clone(a.Days)
	a.Filter.Rest(func(s register.Step) { c.credit(s, zone) })
	return &c
}

const everyDay = math.MinInt32

// meter returns nil if there is no room for another.
func (l *ledger) meter(name string) *meter {
	m := l.Meters[name]
	if m == nil && (l.Series >= maxSeries || len(l.Meters) >= 2*maxSeries) {
		l.Crowded = true
	} else if m == nil {
		m = new(meter)
		l.Meters[strings.Clone(name)] = m
	}
	return m
}

func (l *ledger) account(m *meter, name string, stat table.Stat) *account {
	for _, a := range m.Accounts {
		if a.Name == name {
			return a
		}
	}
	if l.Series >= maxSeries {
		l.Crowded = true
		return nil
	}
	l.Series++
	m.Accounts = append(m.Accounts, &account{Name: strings.Clone(name), Stat: stat, At: math.MinInt64, From: everyDay})
	return m.Accounts[len(m.Accounts)-1]
}

// add counts a reading's registers or, if no kind is known, all its numbers. Unless the
// row is sorted, it counts no value that comes out of order, and reports whether there was none.
func (l *ledger) add(m *meter, r row, zone *time.Location, usual func(string) table.Stat) (inOrder bool) {
	var wanted table.Stat
	if slices.ContainsFunc(r.values, func(v series.Value) bool { return usual(v.Stored) != "" }) {
		wanted = table.Delta
	}
	if wanted == table.Delta && m.Clock.Unset(r.Time) {
		m.Misdated = true
		return true
	}
	inOrder = true
	equipment := strings.Clone(register.EquipmentOf(r.Values))
	for _, v := range r.values {
		if v.Kind != reading.Number || usual(v.Stored) != wanted {
			continue
		}
		n, err := decimal.Parse(v.Text)
		if err != nil {
			continue
		}
		switch a := l.account(m, v.Name, wanted); {
		case a == nil:
		case r.sorted || r.Time.UnixNano() > a.At:
			a.add(register.Reading{At: r.Time, Value: n}, equipment, r.again, zone)
		default:
			inOrder = false
		}
	}
	return inOrder
}

type row struct {
	reading.Reading
	values        []series.Value
	sorted, again bool
}

// back returns a day so far before another that a register's values between them, if any, hold every short run.
func (m *meter) back(date int32) int32 {
	if date == everyDay {
		return date
	}
	earliest := date - 1
	for _, a := range m.Accounts {
		i, _ := a.find(date)
		for values := int32(0); i > 0 && values < 2*register.ShortRun; {
			i--
			values, earliest = values+a.Days[i].Count, min(earliest, a.Days[i].Date)
		}
		// Only the start of a long run of zeros shows that its end is no use.
		for j := i - 1; j >= 0 && i < len(a.Days) && a.Days[i].First.Sign() == 0; j-- {
			if a.Days[j].First.Sign() != 0 {
				earliest = min(earliest, a.Days[j].Date)
				break
			}
		}
	}
	return earliest
}

// rewind forgets what a reading on that day may change, and returns the day from which to give the readings again.
func (l *ledger) rewind(m *meter, date int32, zone *time.Location) int32 {
	for _, a := range m.Accounts {
		if oldest, holds := a.Filter.Oldest(); holds {
			date = min(date, dateOf(oldest, zone))
		}
	}
	from := m.back(date)
	start := m.back(from)
	for _, a := range m.Accounts {
		i, _ := a.find(from)
		a.Days, a.Filter, a.At, a.From = a.Days[:i], register.Filter{}, math.MinInt64, from
	}
	return start
}

// prune ends a recount.
func (l *ledger) prune(m *meter) {
	l.Series -= len(m.Accounts)
	m.Accounts = slices.DeleteFunc(m.Accounts, func(a *account) bool { return len(a.Days) == 0 })
	l.Series += len(m.Accounts)
}
