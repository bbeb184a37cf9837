// Package household simulates the electricity use of homes, for the demo, the
// testnet and benchmarks. The same seed always gives the same home.
package household

import (
	"iter"
	"math/rand/v2"
	"strconv"
	"time"

	"meshnode/node/reading"
)

// activity is how busy a home is in each hour of the day, in per cent.
var activity = [24]int64{20, 12, 8, 8, 8, 12, 40, 85, 80, 50, 40, 42, 55, 48, 40, 45, 65, 100, 130, 125, 105, 90, 65, 38}

// A home is a standing load, a daily pattern, and appliances that come and go.
// It works in integers so that every processor gives the same digits.
type home struct {
	random    *rand.Rand
	standing  int64 // watts
	busy      int64 // watts at an activity of 100
	shift     time.Duration
	appliance int64 // watts, until offAt
	offAt     time.Time
}

func newHome(seed uint64) *home {
	random := rand.New(rand.NewPCG(seed, 0x686f6d65))
	return &home{
		random:   random,
		standing: 60 + random.Int64N(140),
		busy:     200 + random.Int64N(600),
		shift:    time.Duration(random.Int64N(120)-60) * time.Minute,
	}
}

// watts returns the mean power over the step that ends at t.
func (h *home) watts(t time.Time, step time.Duration) int64 {
	hour, minute, _ := t.Add(h.shift).UTC().Clock()
	level := (activity[hour]*int64(60-minute) + activity[(hour+1)%24]*int64(minute)) / 60
	if !t.Before(h.offAt) {
		h.appliance = 0
		// At an activity of 100, something is switched on every two hours.
		if h.random.Int64N(100*7200) < level*int64(step/time.Second) {
			lasts := time.Duration(2+h.random.Int64N(50)) * time.Minute
			h.appliance, h.offAt = 500+h.random.Int64N(2000), t.Add(lasts)
			if lasts < step {
				h.appliance = h.appliance * int64(lasts/time.Second) / int64(step/time.Second)
			}
		}
	}
	// One second is much like the last; one half hour is not.
	spread := min(10+int64(step/(5*time.Second)), 350)
	load := h.standing + h.busy*level/100
	return load + load*(h.random.Int64N(2*spread+1)-spread)/1000 + h.appliance
}

// Readings gives n readings of one home, the first at start. Each has the
// energy used in its step as "kwh", to three decimals.
func Readings(seed uint64, meter string, start time.Time, step time.Duration, n int) iter.Seq[reading.Reading] {
	return func(yield func(reading.Reading) bool) {
		const wattHour = 3600_000 // in watt-milliseconds
		h, span := newHome(seed), max(step, 0)
		var energy int64
		for i, t := 0, start; i < n; i, t = i+1, t.Add(step) {
			energy += h.watts(t, span) * span.Milliseconds()
			kwh := reading.Value{Name: "kwh", Kind: reading.Number, Text: thousandths(energy / wattHour)}
			energy %= wattHour
			if !yield(reading.Reading{Meter: meter, Time: t, Values: []reading.Value{kwh}}) {
				return
			}
		}
	}
}

func thousandths(n int64) string {
	b := strconv.AppendInt(make([]byte, 0, 24), n/1000, 10)
	return string(append(b, '.', '0'+byte(n/100%10), '0'+byte(n/10%10), '0'+byte(n%10)))
}
