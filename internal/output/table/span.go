package table

import (
	"errors"
	"strconv"
	"strings"
	"time"
)

// A Span is a length of time on the wall clock or the calendar. It is a flag's
// value, and its zero value is no span.
type Span struct {
	text    string
	seconds int64 // of the wall clock
	months  int64
}

const (
	day         = 24 * 60 * 60
	firstMonday = 4 * day // of Unix time
)

// Set reads "15m", "1h", "1d", "1w", "1mo" or "1y", with any number.
func (s *Span) Set(text string) error {
	*s = Span{text: text}
	for suffix, unit := range map[string]Span{"d": {seconds: day}, "w": {seconds: 7 * day}, "mo": {months: 1}, "y": {months: 12}} {
		number, ok := strings.CutSuffix(text, suffix)
		if n, err := strconv.ParseUint(number, 10, 10); ok && err == nil && n > 0 {
			s.seconds, s.months = int64(n)*unit.seconds, int64(n)*unit.months
			return nil
		}
	}
	d, err := time.ParseDuration(text)
	if err != nil || d <= 0 || d%time.Second != 0 {
		*s = Span{}
		return errors.New("give a span such as 15m, 1h, 1d, 1w, 1mo or 1y")
	}
	s.seconds = int64(d / time.Second)
	return nil
}

func (s *Span) String() string { return s.text }

// Type names the value in help.
func (*Span) Type() string { return "span" }

// IsZero reports whether no span was given.
func (s *Span) IsZero() bool { return s.text == "" }

// roughly returns the span's usual length in seconds.
func (s *Span) roughly() int64 { return s.seconds + s.months*30*day }

// floor rounds down a time on the wall clock, given as if it were in UTC.
func (s *Span) floor(wall int64) int64 {
	if s.months > 0 {
		year, month, _ := time.Unix(wall, 0).UTC().Date()
		n := int64(year)*12 + int64(month) - 1
		return time.Date(0, time.Month(n-n%s.months+1), 1, 0, 0, 0, 0, time.UTC).Unix()
	}
	since := wall
	if s.seconds%(7*day) == 0 {
		since -= firstMonday
	}
	return wall - (since%s.seconds+s.seconds)%s.seconds
}

// Start returns the first instant of the span that holds t. When the clocks go
// back, spans of up to an hour come twice, and a longer one grows.
func (s *Span) Start(t time.Time, zone *time.Location) time.Time {
	wall := func(t time.Time) (floor, offset int64) {
		_, seconds := t.In(zone).Zone()
		return s.floor(t.Unix() + int64(seconds)), int64(seconds)
	}
	floor, offset := wall(t)
	start := time.Unix(floor-offset, 0).UTC()
	change, _ := t.In(zone).ZoneBounds()
	if change.IsZero() || start.After(change) || start.Equal(change) && s.roughly() <= 60*60 {
		return start
	}
	if before, _ := wall(change.Add(-1)); before == floor {
		return s.Start(change.Add(-1), zone)
	}
	return change.UTC()
}

// End returns the first instant after the span that holds t.
func (s *Span) End(t time.Time, zone *time.Location) time.Time {
	start := s.Start(t, zone)
	later := start.Unix() + s.roughly()
	for s.Start(time.Unix(later, 0), zone).Equal(start) {
		later += max(1, s.roughly()/16)
	}
	// A short month or a change of the clocks may have put that beyond the next span.
	end := s.Start(time.Unix(later, 0), zone)
	for earlier := s.Start(end.Add(-1), zone); earlier.After(start); earlier = s.Start(end.Add(-1), zone) {
		end = earlier
	}
	return end
}
