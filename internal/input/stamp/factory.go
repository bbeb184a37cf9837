package stamp

import "time"

// No clock that is right shows a year before this one, in which no hub yet ran.
const firstLiveYear = 2024

// Unset reports whether a clock that should show the present shows a time long before this program.
func Unset(now time.Time) bool { return now.Year() < firstLiveYear }

// Factory reports whether a meter's clock shows what clocks start from: a year before any
// meter sent its time, or a New Year's Day long ago. It asks no other clock, which may be wrong too.
func Factory(wall time.Time) bool {
	const firstSmartYear, lastFactoryYear = 2008, 2020
	newYear := wall.YearDay() == 1 && wall.Year() <= lastFactoryYear
	return !wall.IsZero() && (wall.Year() < firstSmartYear || newYear)
}
