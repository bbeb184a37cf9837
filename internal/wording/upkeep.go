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
	if undone = s.Problems; len(undone) == 0 && s.Mended < s.Damaged {
		undone = []string{"some damage is not mended"}
	}
	return fmt.Sprintf("checked %s and %s of parity: %s", Count(s.Segments, "segment"), Size(s.ParityBytes), found), undone
}

// Repair says what a repair did, and what it left undone.
func Repair(r report.Repair) (done string, undone []string) {
	switch {
	case len(r.Healed) > 0:
		return "healed " + strings.Join(r.Healed, ", "), r.Problems
	case len(r.Problems) > 0:
		return "healed no hub", r.Problems
	}
	return "no hub needs healing", nil
}
