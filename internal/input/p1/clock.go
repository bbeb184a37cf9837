package p1

import (
	"cmp"
	"time"

	"meshnode/internal/input/batch"
)

// A clock turns a meter's times into instants.
type clock struct {
	Guesses
	zone *time.Location
	now  func() time.Time
	last time.Time // given by arrival
}

// parse reads YYMMDDhhmmss with W, S or nothing after it. It returns the zero
// time for an impossible one.
func (c *clock) parse(s string) time.Time {
	const layout = "060102150405"
	if len(s) < len(layout) || !digits(s[:len(layout)]) {
		return time.Time{}
	}
	wall, err := time.Parse(layout, s[:len(layout)])
	// A clock that was never set shows 1970.
	if err != nil || wall.Year() < 2000 {
		return time.Time{}
	}
	switch s[len(layout):] {
	case "W":
		c.Flagged++
		return wall.Add(-c.standardOffset(wall.Year()))
	case "S":
		c.Flagged++
		return wall.Add(-c.standardOffset(wall.Year()) - time.Hour)
	case "":
		if c.Zoneless++; c.zone == nil {
			return wall
		}
		return time.Date(wall.Year(), wall.Month(), wall.Day(), wall.Hour(), wall.Minute(), wall.Second(), 0, c.zone).UTC()
	}
	return time.Time{}
}

// standardOffset does not depend on the season: Nordic meters say W all year.
// UTC, under any of its names, says nothing of where the meter is.
func (c *clock) standardOffset(year int) time.Duration {
	zone := cmp.Or(c.zone, time.UTC)
	_, january := time.Date(year, time.January, 15, 0, 0, 0, 0, zone).Zone()
	_, july := time.Date(year, time.July, 15, 0, 0, 0, 0, zone).Zone()
	if january == 0 && july == 0 {
		c.Central++
		return time.Hour
	}
	return time.Duration(min(january, july)) * time.Second
}

// arrival dates a telegram by the hub's clock.
func (c *clock) arrival() time.Time {
	c.Undated++
	c.last = batch.After(c.last, c.now())
	return c.last
}
