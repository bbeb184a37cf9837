package export

import (
	"fmt"
	"time"
)

// ParseTime reads a bound of a period: a date, or a date and a time. One that
// has no offset is in zone. The empty text is the zero time, which is no bound.
func ParseTime(text string, zone *time.Location) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	for _, clock := range []string{"", "T15:04", "T15:04:05", " 15:04", " 15:04:05"} {
		for _, offset := range []string{"", "Z07:00"} {
			if t, err := time.ParseInLocation(time.DateOnly+clock+offset, text, zone); err == nil {
				return t, nil
			}
		}
	}
	return time.Time{}, fmt.Errorf("%q is not a time such as 2024-03-01 or 2024-03-01T06:00:00Z", text)
}
