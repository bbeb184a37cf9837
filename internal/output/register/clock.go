package register

import (
	"slices"
	"time"
)

// factoryDates are where clocks start that have not been set, in Unix seconds: 1970, 1980 and 2000.
var factoryDates = [...]int64{0, 315532800, 946684800}

const (
	day  = 24 * 60 * 60
	year = 366 * day
)

// A Clock learns from a meter's times, in any order, whether some were given by a clock that
// had not been set. Such readings may be any number, so no Filter could hold them back.
// Its zero value is ready, and it can be compared and saved as JSON.
type Clock [len(factoryDates)]struct {
	Near    bool `json:",omitempty"` // a reading lies within a year of the date
	Between bool `json:",omitempty"` // one in the four years after, so those may well be true
	Later   bool `json:",omitempty"`
}

// Observe takes a reading's time.
func (c *Clock) Observe(at time.Time) {
	for i, date := range factoryDates {
		switch since := at.Unix() - date; {
		case since < -day:
		case since < year:
			c[i].Near = true
		case since < 5*year:
			c[i].Between = true
		default:
			c[i].Later = true
		}
	}
}

// Merge adds what another Clock has observed.
func (c *Clock) Merge(other Clock) {
	for i, o := range other {
		c[i].Near, c[i].Between, c[i].Later = c[i].Near || o.Near, c[i].Between || o.Between, c[i].Later || o.Later
	}
}

// NearFactoryDate reports whether a time could be that of a clock that was not set.
func NearFactoryDate(at time.Time) bool { return factoryDateOf(at) >= 0 }

func factoryDateOf(at time.Time) int {
	return slices.IndexFunc(factoryDates[:], func(date int64) bool {
		return date-day <= at.Unix() && at.Unix() < date+year
	})
}

// Unset reports whether a time is near a factory date, and years before all the meter's true readings.
func (c *Clock) Unset(at time.Time) bool {
	i := factoryDateOf(at)
	return i >= 0 && c[i].Later && !c[i].Between
}

// Differs reports whether a time that c has observed has another verdict now than from an earlier c.
func (c *Clock) Differs(earlier Clock) bool {
	for i, date := range factoryDates {
		if at := time.Unix(date, 0); earlier[i].Near && earlier.Unset(at) != c.Unset(at) {
			return true
		}
	}
	return false
}
