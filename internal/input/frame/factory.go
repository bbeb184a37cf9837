package frame

import (
	"fmt"
	"time"

	"meshnode/internal/input/stamp"
)

// Replaces reports whether t is a live meter's factory value, for which the hub's time stands in.
// A clock that has run on from one counts until it is set.
func (s *Site) Replaces(t Stamp) bool {
	ranOn := s.Clock != "" && !t.Wall.IsZero() && stamp.Unset(t.Wall) && t.Wall.Sub(s.factoryWall).Abs() < 48*time.Hour
	live := s.options.Live != nil && s.options.Live()
	return live && (stamp.Factory(t.Wall) || ranOn)
}

// watchClock follows the meter's present time, and reports whether Arrival is to date the frame.
func (s *Site) watchClock(t Stamp) (replaced bool) {
	switch {
	case t.Wall.IsZero():
	case s.Replaces(t):
		s.factoryWall = t.Wall
		s.Clock = FactoryNotice(t.Wall, s.now())
		return true
	case stamp.Factory(t.Wall) && t.Wall.Year() >= firstYear:
		s.Factory++
	default:
		s.Clock = ""
	}
	return false
}

// FactoryNotice says that a meter's clock shows wall, so that its readings are dated now.
func FactoryNotice(wall, now time.Time) string {
	notice := fmt.Sprintf("the meter's clock is at a factory value, in %d, ", wall.Year()) +
		"so its readings are dated by the hub"
	if stamp.Unset(now) {
		notice += ", whose own clock is not set either"
	}
	return notice
}

// now is the hub's time. But a Pi has no battery: if its clock was behind when
// the meter's fell back, it only counts on from the meter's last sound time.
func (s *Site) now() time.Time {
	const year = 365 * 24 * time.Hour
	now := s.options.Now()
	if s.shown.IsZero() || s.factoryWall.IsZero() {
		return now
	}
	counted := s.shown.Add(now.Sub(s.shownAt))
	behind := counted.Sub(now)
	if behind > 0 && (behind < year || stamp.Unset(now)) {
		return counted
	}
	return now
}
