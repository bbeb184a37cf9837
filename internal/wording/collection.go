package wording

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"meshnode/internal/output/export"
	"meshnode/node/report"
)

// Collection returns the lines that end a collection: a total, one for each
// hub that was not read directly, and any notices.
func Collection(r export.Result) []string {
	collected := 0
	for _, h := range r.Hubs {
		if h.Source != report.Missing || h.Readings > 0 {
			collected++
		}
	}
	total := fmt.Sprintf("collected %s from %s (%s fetched)", Count(r.Written, "reading"), Count(collected, "hub"), Size(r.FetchedBytes))
	if r.Repeats > 0 {
		total += ", leaving out " + Count(r.Repeats, "repeat")
	}
	lines := []string{total}
	for _, h := range r.Hubs {
		if h.Source != report.Direct {
			lines = append(lines, h.Name+": "+outcome(h))
		}
	}
	for _, u := range r.Unread {
		why := fmt.Sprintf("could not be decoded: %v", u.Err)
		if u.Sealed {
			why = "sealed, and no --identity opens them"
		}
		lines = append(lines, fmt.Sprintf("%s: %s left out: %s", u.Hub.Name, Count(u.Readings, "reading"), why))
	}
	for _, meter := range r.AbsentMeters {
		lines = append(lines, fmt.Sprintf("no reading of meter %q was found", meter))
	}
	lines = append(lines, r.Notices...)
	for i, line := range lines {
		lines[i] = Printable(line)
	}
	return lines
}

func outcome(h report.Outcome) string {
	got := Count(h.Readings, "reading")
	if !h.Last.IsZero() {
		got += " up to " + h.Last.UTC().Format(time.RFC3339)
	}
	text := "rebuilt, " + got
	if h.Source == report.Missing {
		text = "missing"
		if h.Readings > 0 {
			text = "missing in part, recovered " + got
		}
	}
	if h.Detail != "" {
		text += ": " + h.Detail
	}
	return text
}

// Shortfall says what a collection lacks, or returns nil if it is whole.
func Shortfall(r export.Result) error {
	if r.Whole() {
		return nil
	}
	var missing, unread, parts []string
	for _, h := range r.Hubs {
		if h.Source == report.Missing {
			missing = append(missing, h.Name)
		}
	}
	for _, u := range r.Unread {
		unread = append(unread, u.Hub.Name)
	}
	if len(missing) > 0 {
		parts = append(parts, "readings of "+strings.Join(missing, ", ")+" may be missing")
	} else if !r.Complete {
		parts = append(parts, "protected readings may be missing")
	}
	slices.Sort(unread)
	if len(unread) > 0 {
		parts = append(parts, "readings of "+strings.Join(unread, ", ")+" could not be read")
	}
	return errors.New("the collection is incomplete: " + Printable(strings.Join(parts, ", and ")))
}
