package usage

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"meshnode/internal/output/decimal"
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
	last     time.Time // of the reading before
}

// An account is one series.
type account struct {
	Name string
	Stat table.Stat // if its kind is known
	Days []day      // in order
}

type day struct {
	Date        int32 // days from 1970 on the local calendar
	Count       int32
	Ups, Downs  int32 `json:",omitzero"` // steps from one value to the next
	At          int64 // of the last value, in Unix nanoseconds
	First, Last decimal.Number
	Sum, Rises  decimal.Number `json:",omitzero"`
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

// add reports whether the value came after all the others of its day.
func (a *account) add(date int32, at time.Time, n decimal.Number) (inOrder bool) {
	i, found := a.find(date)
	if !found {
		a.Days = slices.Insert(a.Days, i, day{Date: date, First: n, Last: n})
	}
	d := &a.Days[i]
	inOrder = !found || at.UnixNano() > d.At
	rise := n.Minus(d.Last)
	d.step(rise)
	if rise.Sign() >= 0 {
		d.Rises = d.Rises.Plus(rise)
	}
	d.Count, d.At, d.Last, d.Sum = d.Count+1, at.UnixNano(), n, d.Sum.Plus(n)
	return inOrder
}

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
	m.Accounts = append(m.Accounts, &account{Name: strings.Clone(name), Stat: stat})
	return m.Accounts[len(m.Accounts)-1]
}

// add counts a reading's registers or, if no kind is known, all its numbers. It
// reports whether they came after the others of their day.
func (l *ledger) add(m *meter, date int32, at time.Time, values []series.Value, usual func(string) table.Stat) (inOrder bool) {
	var wanted table.Stat
	if slices.ContainsFunc(values, func(v series.Value) bool { return usual(v.Stored) != "" }) {
		wanted = table.Delta
	}
	inOrder = true
	for _, v := range values {
		if v.Kind != reading.Number || usual(v.Stored) != wanted {
			continue
		}
		if n, err := decimal.Parse(v.Text); err == nil {
			if a := l.account(m, v.Name, wanted); a != nil && !a.add(date, at, n) {
				inOrder = false
			}
		}
	}
	return inOrder
}

// A meterDay is what is counted again when its readings did not come in order.
type meterDay struct {
	meter string
	date  int32
}

func (l *ledger) forget(days map[meterDay]bool) {
	for name, m := range l.Meters {
		for _, a := range m.Accounts {
			a.Days = slices.DeleteFunc(a.Days, func(d day) bool { return days[meterDay{name, d.Date}] })
		}
		l.Series -= len(m.Accounts)
		m.Accounts = slices.DeleteFunc(m.Accounts, func(a *account) bool { return len(a.Days) == 0 })
		l.Series += len(m.Accounts)
	}
}
