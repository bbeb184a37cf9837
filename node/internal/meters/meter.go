// Package meters sums up what readings a hub has of each meter, in a few bytes
// that neighbours can keep, and makes a table of such summaries. It does no I/O.
package meters

import (
	"slices"
	"strings"
	"time"

	"meshnode/internal/codec"
	"meshnode/node/reading"
)

const (
	maxGaps = 8
	// maxVotes lets a meter's usual step follow a change within so many readings.
	maxVotes = 64
	// livePace is how many readings in a row must arrive as they are taken for a meter to count as live.
	livePace      = 3
	maxValueBytes = 2048
)

// A stretch is Unix seconds, both included, within which no long pause is known.
type stretch struct{ from, to int64 }

// A meter is what is known of one meter's readings.
type meter struct {
	name        string
	readings    uint64
	first, last time.Time
	values      []reading.Value // of the last
	// stretches are in order, and leave the longest pauses between them.
	stretches []stretch

	// latest is the time of the reading that arrived last, and received is when. Both are Unix seconds.
	latest, received int64
	// step is the usual seconds between readings, by a running majority vote.
	step  uint64
	votes int
	paced int // up to livePace
}

// add takes readings in the order of their arrival. It leaves their values to the caller.
func (m *meter) add(t, received time.Time) (isLast bool) {
	second, arrival := t.Unix(), received.Unix()
	if m.readings > 0 {
		m.follow(second-m.latest, arrival-m.received)
	}
	if m.readings == 0 || t.Before(m.first) {
		m.first = t
	}
	isLast = m.readings == 0 || !t.Before(m.last)
	if isLast {
		m.last = t
	}
	m.readings, m.latest, m.received = m.readings+1, second, arrival
	m.cover(second)
	return isLast
}

// follow learns from the seconds between two readings, by the meter's clock and by the hub's.
func (m *meter) follow(taken, arrived int64) {
	if abs(taken-arrived) > 2+abs(taken)/10 {
		m.paced = 0
	} else if arrived > 0 && taken > 0 {
		m.paced = min(m.paced+1, livePace)
	}
	switch step := abs(taken); {
	case step == 0:
	case m.votes == 0:
		m.step, m.votes = uint64(step), 1
	case abs(step-int64(m.step)) <= int64(m.step)/4:
		m.votes = min(m.votes+1, maxVotes)
	default:
		m.votes--
	}
}

// cover gives up the shortest pause when there are too many. So it may miss a
// gap but never invents one, in whatever order readings come.
func (m *meter) cover(second int64) {
	at := 0
	for at < len(m.stretches) && m.stretches[at].to < second {
		at++
	}
	if at < len(m.stretches) && m.stretches[at].from <= second {
		return
	}
	s := slices.Insert(m.stretches, at, stretch{second, second})
	if len(s) > maxGaps+1 {
		shortest := 1
		for i := 2; i < len(s); i++ {
			if s[i].from-s[i-1].to < s[shortest].from-s[shortest-1].to {
				shortest = i
			}
		}
		s[shortest-1].to = s[shortest].to
		s = slices.Delete(s, shortest, shortest+1)
	}
	m.stretches = s
}

func abs(n int64) int64 { return max(n, -n) }

// someValues copies as many values as a summary has room for.
func someValues(values []reading.Value) (kept []reading.Value) {
	room := maxValueBytes
	for _, v := range values {
		if size := len(v.Name) + len(v.Text) + 4; size <= room && v.Kind != reading.Null {
			kept, room = append(kept, reading.Value{Name: strings.Clone(v.Name), Text: strings.Clone(v.Text)}), room-size
		}
	}
	return kept
}

// maxCoded bounds a meter's encoding without its name and values.
const maxCoded = 64 + 12*(maxGaps+1)

func (m *meter) code(c *codec.Coder) {
	c.String(&m.name, reading.MaxNameBytes)
	c.Offset(&m.readings)
	codeTime(c, &m.first)
	codeTime(c, &m.last)
	codeSecond(c, &m.latest)
	codeSecond(c, &m.received)
	c.Offset(&m.step)
	c.Int(&m.votes, maxVotes)
	c.Int(&m.paced, livePace)
	codec.List(c, &m.stretches, maxGaps+1, func(s *stretch, c *codec.Coder) {
		codeSecond(c, &s.from)
		codeSecond(c, &s.to)
	})
	codec.List(c, &m.values, reading.MaxValues, func(v *reading.Value, c *codec.Coder) {
		c.String(&v.Name, reading.MaxNameBytes)
		c.String(&v.Text, maxValueBytes)
	})
}

// The Unix seconds of the years 1 and 9999, between which JSON can write a time.
const firstSecond, lastSecond = -62135596800, 253370764800

func codeSecond(c *codec.Coder, second *int64) {
	n := uint64(min(max(*second, firstSecond), lastSecond) - firstSecond)
	c.Offset(&n)
	if c.Decoding() {
		*second = min(int64(n)+firstSecond, lastSecond)
	}
}

func codeTime(c *codec.Coder, t *time.Time) {
	second, nanos := t.Unix(), t.Nanosecond()
	codeSecond(c, &second)
	c.Int(&nanos, 999_999_999)
	if c.Decoding() {
		*t = time.Unix(second, int64(nanos)).UTC()
	}
}
