// Package stamp reads dates and times as people and spreadsheets spell them,
// and keeps open what the spelling leaves open: the order of day and month,
// and the zone.
package stamp

import (
	"fmt"
	"math/bits"
	"time"
)

// Order is a set of ways to read the three numbers of a date.
type Order uint8

// The orders.
const (
	DMY Order = 1 << iota
	MDY
	YMD
)

// ParseOrder reads "dmy", "mdy" or "ymd"; the empty string is the empty set.
func ParseOrder(s string) (Order, error) {
	for _, o := range []Order{0, DMY, MDY, YMD} {
		if s == o.String() {
			return o, nil
		}
	}
	return 0, fmt.Errorf("%q is not dmy, mdy or ymd", s)
}

func (o Order) String() string {
	return map[Order]string{DMY: "dmy", MDY: "mdy", YMD: "ymd"}[o]
}

// Single reports whether o is exactly one order.
func (o Order) Single() bool { return bits.OnesCount8(uint8(o)) == 1 }

// A Stamp is a date, a time of day, or both.
type Stamp struct {
	// Date holds the numbers as written, or year, month and day if Open is empty.
	Date [3]int
	// Open holds the orders that the date's shape allows, when it does not say.
	Open              Order
	HasDate, HasClock bool
	Seconds, Nanos    int // since midnight
	Zoned             bool
	Offset            int  // seconds east of UTC, if Zoned
	Span              bool // the start of "00:00 - 00:15"
}

// Day is the length of a day on a wall clock, in seconds.
const Day = 24 * 60 * 60

// At returns the date of s with the time of day of clock.
func (s Stamp) At(clock Stamp) Stamp {
	clock.Date, clock.Open, clock.HasDate = s.Date, s.Open, s.HasDate
	if s.Zoned && !clock.Zoned {
		clock.Zoned, clock.Offset = true, s.Offset
	}
	return clock
}

// Wall returns the seconds from 1970 to s on a clock that never changes, and
// false if there is no such date in that order.
func (s *Stamp) Wall(order Order) (int64, bool) {
	y, m, d := s.Date[0], s.Date[1], s.Date[2]
	if s.Open != 0 {
		switch order & s.Open {
		case DMY:
			y, d = d, y
		case MDY:
			y, m, d = d, y, m
		case YMD:
		default:
			return 0, false
		}
		y = fullYear(y)
	}
	if !s.HasDate || m < 1 || m > 12 || d < 1 || d > 28 && d > daysIn(y, m) {
		return 0, false
	}
	return time.Date(y, time.Month(m), d, 0, 0, 0, 0, time.UTC).Unix() + int64(s.Seconds), true
}

// Valid returns those of the open orders in which the date exists.
func (s *Stamp) Valid() (valid Order) {
	for order := DMY; order <= YMD; order <<= 1 {
		if _, ok := s.Wall(order); ok {
			valid |= order
		}
	}
	return valid & s.Open
}

func daysIn(year, month int) int {
	return time.Date(year, time.Month(month)+1, 0, 0, 0, 0, 0, time.UTC).Day()
}

// fullYear widens a year of two digits as POSIX does.
func fullYear(y int) int {
	switch {
	case y < 69:
		return 2000 + y
	case y < 100:
		return 1900 + y
	}
	return y
}
