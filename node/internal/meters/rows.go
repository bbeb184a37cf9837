package meters

import (
	"fmt"
	"time"

	"meshnode/internal/ident"
	"meshnode/node/report"
)

// All in seconds.
const (
	// FarOff is how far a clock may be from another.
	FarOff = 10 * 60
	// A meter is silent after three of its steps, and no sooner than this. One that
	// is not live may be put nightly.
	liveSilence, putSilence = 15 * 60, 48 * 3600
	// leastGap passes over a telegram that was garbled now and then.
	leastGap = 60
)

// Rows lists the meters of one of the summary's origins, without the hub's name or
// flags. Silence is judged as of when the summary was made, if judgeSilence.
func (s *Summary) Rows(origin ident.ID, judgeSilence bool) (rows []report.Meter) {
	b := s.book(origin)
	for i := range b.meters {
		m := &b.meters[i]
		row := m.row()
		if quiet, silent := m.silence(s.Made.Unix()); silent && judgeSilence {
			Mark(&row, report.FlagSilent, "silent for "+Span(quiet))
		}
		m.markGaps(&row)
		m.markClock(&row)
		rows = append(rows, row)
	}
	if b.sealed.readings > 0 {
		row := b.sealed.row()
		Mark(&row, report.FlagSealed, "sealed, so its meters cannot be told")
		if quiet := s.Made.Unix() - b.sealed.last.Unix(); quiet > putSilence && judgeSilence {
			Mark(&row, report.FlagSilent, "nothing sealed for "+Span(quiet))
		}
		rows = append(rows, row)
	}
	if b.unlisted.readings > 0 {
		row := b.unlisted.row()
		Mark(&row, report.FlagUnlisted, "of more meters than a hub can list, or not readable")
		rows = append(rows, row)
	}
	return rows
}

// Extents lists one origin's meters with only their first and last times and their counts.
func (bs *Books) Extents(origin ident.ID) (rows []report.Meter) {
	for _, m := range (&Summary{books: bs.books}).book(origin).meters {
		rows = append(rows, report.Meter{Meter: m.name, First: m.first, Last: m.last, Readings: int64(m.readings)})
	}
	return rows
}

// Mark flags a row.
func Mark(row *report.Meter, flag report.Flag, note string) {
	row.Flags, row.Notes = append(row.Flags, flag), append(row.Notes, note)
}

func (m *meter) row() report.Meter {
	row := report.Meter{Meter: m.name, First: m.first, Last: m.last, Readings: int64(m.readings), Flags: []report.Flag{}, Notes: []string{}}
	for _, v := range m.values {
		row.Values = append(row.Values, report.MeterValue{Name: v.Name, Text: v.Text})
	}
	return row
}

func (m *meter) silence(now int64) (quiet int64, silent bool) {
	since, least := min(m.last.Unix(), m.received), int64(putSilence)
	if m.paced == livePace {
		since, least = m.received, liveSilence // whatever its own clock says
	}
	return now - since, now-since > max(3*int64(m.step), least)
}

func (m *meter) markGaps(row *report.Meter) {
	if m.votes < 2 {
		return // it keeps to no step
	}
	var longest stretch
	for i := 1; i < len(m.stretches); i++ {
		gap, step := stretch{m.stretches[i-1].to, m.stretches[i].from}, int64(m.step)
		if gap.to-gap.from <= step+max(step/2, leastGap) {
			continue
		}
		row.Gaps = append(row.Gaps, report.Gap{From: time.Unix(gap.from, 0).UTC(), To: time.Unix(gap.to, 0).UTC()})
		if gap.to-gap.from > longest.to-longest.from {
			longest = gap
		}
	}
	text := Span(longest.to-longest.from) + " from " + time.Unix(longest.from, 0).UTC().Format(time.DateOnly)
	switch n := len(row.Gaps); {
	case n == 1:
		Mark(row, report.FlagGaps, "a gap of "+text)
	case n == maxGaps:
		Mark(row, report.FlagGaps, fmt.Sprintf("%d or more gaps, the longest %s", n, text))
	case n > 1:
		Mark(row, report.FlagGaps, fmt.Sprintf("%d gaps, the longest %s", n, text))
	}
}

// markClock can call a clock slow only if the meter is live: old readings may just have been put late.
func (m *meter) markClock(row *report.Meter) {
	if ahead := m.last.Unix() - m.received; ahead > FarOff+int64(m.step) {
		Mark(row, report.FlagClock, "its last reading is dated "+Span(ahead)+" ahead of its hub's clock")
	} else if behind := m.received - m.latest; m.paced == livePace && behind > FarOff+2*int64(m.step) {
		Mark(row, report.FlagClock, "its clock is "+Span(behind)+" behind its hub's")
	}
}

// Span words a number of seconds, roughly.
func Span(seconds int64) string {
	for _, unit := range []struct {
		name string
		size int64
	}{{"years", 365*86400 + 6*3600}, {"days", 86400}, {"hours", 3600}, {"minutes", 60}} {
		if seconds >= 2*unit.size {
			return fmt.Sprintf("%d %s", (seconds+unit.size/2)/unit.size, unit.name)
		}
	}
	return fmt.Sprintf("%d seconds", seconds)
}
