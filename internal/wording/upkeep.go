package wording

import (
	"fmt"
	"strings"

	"meshnode/node/report"
)

// Scrub says what a scrub did, and what it left undone.
func Scrub(s report.Scrub) (done string, undone []string) {
	found := "no damage"
	if s.Damaged > 0 {
		found = fmt.Sprintf("%d damaged, %d mended", s.Damaged, s.Mended)
	}
	undone = s.Problems
	if len(undone) == 0 && s.Mended < s.Damaged {
		undone = []string{"some damage is not mended"}
	}
	return fmt.Sprintf("checked %s and %s of parity: %s", Count(s.Segments, "segment"), Size(s.ParityBytes), found), undone
}

// Repair says what a repair did, and what it left undone.
func Repair(r report.Repair) (done string, undone []string) {
	switch {
	case len(r.Healed) > 0:
		return "healed " + Printable(strings.Join(r.Healed, ", ")), r.Problems
	case len(r.Problems) > 0:
		return "healed no hub", r.Problems
	}
	return "no hub needs healing", nil
}

// Retirement says which hubs are out and what was lost with them, and then what
// is left undone and how to go on.
func Retirement(r report.Retirement, writeOff bool) (done string, undone []string) {
	done = "no hub is fully retired yet"
	if len(r.Retired) > 0 {
		done = "retired " + Printable(strings.Join(r.Retired, ", "))
	}
	for _, loss := range r.WrittenOff {
		done += "\nwritten off: " + Printable(loss)
	}
	if len(r.Problems) == 0 {
		return done, nil
	}
	advice := "put that right, and run it again"
	if mayBeLost := len(r.Unrebuildable) > 0 || r.Unrebuildable == nil; mayBeLost { // an earlier release does not say
		advice = "bring back any other hub that is only off, and run it again"
		if !writeOff {
			advice += "; if those readings are gone for good, add --write-off"
		}
	}
	return done, append(strings.Split(strings.Join(r.Problems, "; "), "; "), advice) // a hub tells all its troubles in one line
}
