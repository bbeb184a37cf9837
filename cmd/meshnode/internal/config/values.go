package config

import (
	"errors"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// Duration is a flag that takes days, weeks and years as well as Go's units.
type Duration time.Duration

const day = 24 * time.Hour

var longUnits = map[string]time.Duration{"d": day, "w": 7 * day, "y": 365 * day}

// Set reads "90s", "1h30m", "30d", "2w" or "1y".
func (d *Duration) Set(text string) error {
	value, err := time.ParseDuration(text)
	for suffix, unit := range longUnits {
		if number, ok := strings.CutSuffix(text, suffix); ok {
			if n, bad := strconv.ParseFloat(number, 64); bad == nil && n >= 0 && n*float64(unit) < math.MaxInt64 {
				value, err = time.Duration(n*float64(unit)), nil
			}
		}
	}
	if err != nil || value < 0 {
		return errors.New("give a duration such as 10s, 6h or 30d")
	}
	*d = Duration(value)
	return nil
}

func (d *Duration) String() string {
	value := time.Duration(*d)
	switch {
	case value == 0:
		return "0"
	case value%day == 0:
		return strconv.Itoa(int(value/day)) + "d"
	case value%time.Hour == 0:
		return strings.TrimSuffix(value.String(), "0m0s")
	case value%time.Minute == 0:
		return strings.TrimSuffix(value.String(), "0s")
	}
	return value.String()
}

// Type names the value in help.
func (*Duration) Type() string { return "duration" }

// Retention is a Duration after which readings are deleted.
type Retention Duration

// Set refuses minutes alone: whoever types "6m" means months.
func (r *Retention) Set(text string) error {
	if strings.HasSuffix(text, "m") && !strings.Contains(text, "h") {
		return errors.New("m is minutes, not months; give days or years, such as 180d or 2y")
	}
	return (*Duration)(r).Set(text)
}

func (r *Retention) String() string { return (*Duration)(r).String() }

// Type names the value in help.
func (*Retention) Type() string { return "period" }

// Size is a flag that takes a number of bytes.
type Size int64

// Set reads "1048576", "500MB" or "2GiB".
func (s *Size) Set(text string) error {
	n, err := humanize.ParseBytes(text)
	// The library drops commas, which would make "1,5GB" ten times too large.
	if err != nil || n > math.MaxInt64 || strings.Contains(text, ",") {
		return errors.New("give a size such as 500MB or 2GiB")
	}
	*s = Size(n)
	return nil
}

func (s *Size) String() string { return strconv.FormatInt(int64(*s), 10) }

// Type names the value in help.
func (*Size) Type() string { return "size" }

// Zone is a flag that takes the name of a time zone. It is nil until one is given.
type Zone struct{ *time.Location }

// Set reads a name such as "Europe/Amsterdam".
func (z *Zone) Set(name string) (err error) {
	if z.Location, err = time.LoadLocation(name); err != nil {
		return errors.New("give a time zone such as Europe/Amsterdam")
	}
	return nil
}

func (z *Zone) String() string {
	if z.Location == nil {
		return ""
	}
	return z.Location.String()
}

// Type names the value in help.
func (*Zone) Type() string { return "zone" }
