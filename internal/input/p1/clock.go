package p1

import (
	"encoding/hex"
	"slices"
	"strings"
	"time"

	"meshnode/internal/input/frame"
)

// Codes that say when a telegram was sent.
var clockCodes = []string{"0-0:1.0.0", "1-0:1.0.0", "9.36"}

const (
	timeOfDayCode = "1-0:0.9.1"
	dateCode      = "1-0:0.9.2"
)

var (
	separators = strings.NewReplacer("-", "", ":", "", "&", "", " ", "", "T", "")
	layouts    = map[int]string{10: "0601021504", 12: "060102150405", 14: "20060102150405"}
	// seasons are the digit that IEC 62056-21 may put before a time.
	seasons = map[byte]frame.Mark{'0': frame.Winter, '1': frame.Summer, '2': frame.UTC}
)

// parseStamp reads a date from the year down and a time of day, with or without
// separators, seconds, and a season before or W or S after; or a COSEM
// date-time in hexadecimal. It returns the zero Stamp for an impossible one.
func parseStamp(site *frame.Site, s string) (t frame.Stamp) {
	if len(s) == 24 {
		raw, _ := hex.DecodeString(s)
		return site.COSEM(raw)
	}
	if rest, ok := strings.CutSuffix(s, "W"); ok {
		s, t.Mark = rest, frame.Winter
	} else if rest, ok := strings.CutSuffix(s, "S"); ok {
		s, t.Mark = rest, frame.Summer
	}
	if !digits(s) {
		longYear := strings.IndexByte(s, '-') == 4
		s = separators.Replace(s)
		if longYear && len(s) == 12 {
			s += "00"
		}
	}
	if len(s)%2 == 1 && seasons[s[0]] != frame.Unmarked {
		s, t.Mark = s[1:], seasons[s[0]]
	}
	wall, err := time.Parse(layouts[len(s)], s)
	if err != nil || !digits(s) {
		return frame.Stamp{}
	}
	t.Wall = wall
	return t
}

// takeClock removes the entries that date a telegram. Those that make no sense stay.
func takeClock(site *frame.Site, entries []entry) (time.Time, []entry) {
	find := func(code string) int {
		return slices.IndexFunc(entries, func(e entry) bool { return e.meant == code && len(e.groups) == 1 })
	}
	for _, code := range clockCodes {
		if i := find(code); i >= 0 {
			if at := site.Advance(parseStamp(site, entries[i].groups[0])); !at.IsZero() {
				return at, slices.Delete(entries, i, i+1)
			}
		}
	}
	d, t := find(dateCode), find(timeOfDayCode)
	if d < 0 || t < 0 {
		return time.Time{}, entries
	}
	at := site.Advance(parseStamp(site, joinClock(entries[d].groups[0], entries[t].groups[0])))
	if !at.IsZero() {
		entries = slices.Delete(entries, max(d, t), max(d, t)+1)
		entries = slices.Delete(entries, min(d, t), min(d, t)+1)
	}
	return at, entries
}

// joinClock writes a date and a time of day as one. Only the time's season counts.
func joinClock(date, clock string) string {
	date, clock = separators.Replace(date), separators.Replace(clock)
	date = date[len(date)%2:]
	count, season := len(strings.TrimRight(clock, "WS")), ""
	if count%2 == 1 {
		season, clock = clock[:1], clock[1:]
	}
	if count/2 == 2 {
		clock = clock[:4] + "00" + clock[4:]
	}
	if len(date) != 6 && len(date) != 8 || count/2 != 2 && count/2 != 3 {
		return ""
	}
	return season + date + clock
}
