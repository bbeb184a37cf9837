package p1

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"meshnode/internal/input/frame"
	"meshnode/internal/input/obis"
	"meshnode/node/reading"
)

// A channel is what a telegram relays from one gas, water or other meter.
type channel struct {
	number  int
	entries []entry
	report  string // the entries' text, to tell when it changes
}

// channelOf splits a code such as 0-1:24.2.1 into its channel and the rest.
func channelOf(code string) (number int, rest string) {
	if len(code) > 4 && code[:2] == "0-" && '1' <= code[2] && code[2] <= '8' && code[3] == ':' {
		return int(code[2] - '0'), code[4:]
	}
	return 0, code
}

// splitChannels parts the electricity meter's entries from its M-Bus devices'.
// A channel with no M-Bus code is not a device: e-MUCS puts relays there.
func splitChannels(entries []entry) (own []entry, channels []channel) {
	var devices [9]bool
	for _, e := range entries {
		if n, rest := channelOf(e.code); n > 0 && strings.HasPrefix(rest, "24.") {
			devices[n] = true
		}
	}
	own = entries[:0]
	for _, e := range entries {
		n, rest := channelOf(e.code)
		if !devices[n] || rest == "96.3.10" {
			own = append(own, e)
			continue
		}
		i := slices.IndexFunc(channels, func(c channel) bool { return c.number == n })
		if i < 0 {
			i, channels = len(channels), append(channels, channel{number: n})
		}
		channels[i].entries = append(channels[i].entries, e)
		channels[i].report += e.code + e.text
	}
	return own, channels
}

// medium takes the device type out of the entries and names it.
func (c *channel) medium() string {
	for i, e := range c.entries {
		if _, rest := channelOf(e.code); rest != "24.1.0" || len(e.groups) != 1 {
			continue
		}
		if kind, err := strconv.Atoi(e.groups[0]); err == nil && obis.Medium(kind) != "" {
			c.entries = slices.Delete(c.entries, i, i+1)
			return obis.Medium(kind)
		}
	}
	return obis.AnyMedium
}

// reading returns the device's reading, which has no values if the channel is
// vacant: meters list such a one with no identifier and a count of zero.
func (c *channel) reading(site *frame.Site, main reading.Reading) reading.Reading {
	var id string
	for _, code := range []string{"96.1.0", "96.1.1"} {
		if id == "" {
			id, c.entries = takeID(c.entries, fmt.Sprintf("0-%d:%s", c.number, code))
		}
	}
	medium := c.medium()
	r := reading.Reading{Meter: cmp.Or(id, fmt.Sprintf("%s-%s-%d", main.Meter, medium, c.number))}
	f := fields{site: site}
	vacant := id == ""
	for _, e := range c.entries {
		_, rest := channelOf(e.code)
		when, amount, measured := measurement(rest, e.groups)
		switch {
		case measured && f.quantity(medium, amount):
			at := f.instant(when)
			unusable := at.IsZero() || site.Replaces(parseStamp(site, when))
			if unusable || !r.Time.IsZero() && !at.Equal(r.Time) {
				f.time(medium+"_time", when)
			} else {
				r.Time = at
			}
			vacant = vacant && isNought(amount)
		case rest == "24.4.0" && f.known(object{"valve", quantity}, e.groups):
		case rest == "96.1.2" && f.known(object{"ean", hexLabel}, e.groups):
		default:
			f.unknown(e, measured)
			vacant = vacant && (rest == "24.1.0" || f.saysNothing(e))
		}
	}
	if r.Time.IsZero() {
		r.Time = main.Time
	}
	if !vacant {
		r.Values = f.Values
	}
	return r
}

func isNought(group string) bool {
	number, _, _ := strings.Cut(group, "*")
	return strings.Trim(number, "0. ") == ""
}

// saysNothing reports whether an entry has only zeros and times.
func (f *fields) saysNothing(e entry) bool {
	return e.groups != nil && !slices.ContainsFunc(e.groups, func(g string) bool {
		return !isNought(g) && parseStamp(f.site, g).Wall.IsZero()
	})
}

// measurement finds the time and the quantity in the two ways of sending them.
func measurement(code string, groups []string) (when, amount string, ok bool) {
	switch {
	case strings.HasPrefix(code, "24.2.") && len(groups) == 2:
		amount, times := splitTimes(groups)
		return times[0], amount, true
	case code == "24.3.0" && len(groups) == 7: // time, status, period, count, code, unit, value
		return groups[0], groups[6] + "*" + groups[5], true
	}
	return "", "", false
}
