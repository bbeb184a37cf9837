package file

import (
	"slices"
	"time"

	"meshnode/internal/input/stamp"
)

// findExact returns a column that has every sampled row's local time as a Unix
// time or with a zone, whatever it is called, or none.
func (l *layout) findExact(zone *time.Location, rows []record) int {
	for i, look := range l.looks {
		if i == l.date || 2*(look.digits+look.zoned) <= look.filled || !mayBeExact(l.names[i]) {
			continue
		}
		agree, differ := 0, 0
		for _, rec := range rows {
			local, err := l.stamp(rec.cells)
			exact, ok := exactStamp(cellAt(rec.cells, i))
			switch {
			case err != nil:
			case local.Zoned:
				return none
			case ok && sameMoment(local, exact, zone):
				agree++
			default:
				differ++
			}
		}
		if agree > 10*differ {
			return i
		}
	}
	return none
}

// mayBeExact rules out an interval's end and the like, which may lie a whole hour from its start.
func mayBeExact(name string) bool {
	w := words(name)
	return !endName.MatchString(w) && !recordName.MatchString(w) && !eventName.MatchString(w)
}

// exactStamp reads a time that needs no zone.
func exactStamp(cell string) (stamp.Stamp, bool) {
	s, ok := parseDigits(cell)
	if !ok {
		s, ok = stamp.Parse(cell)
	}
	return s, ok && s.HasDate && s.Zoned && s.Open == 0
}

// oddOffsets are the zones, in minutes east of UTC, that are no whole number of hours from it.
var oddOffsets = []int64{-210, -150, 210, 270, 330, 345, 390, 570, 630}

// sameMoment reports whether local is what a clock shows at exact: in zone, or if that is nil, anywhere.
func sameMoment(local, exact stamp.Stamp, zone *time.Location) bool {
	instant, ok := exact.Wall(0)
	instant -= int64(exact.Offset)
	for order := stamp.DMY; ok && order <= stamp.YMD; order <<= 1 {
		wall, exists := local.Wall(order)
		offset := wall - instant
		if zone != nil {
			if _, there := time.Unix(instant, 0).In(zone).Zone(); exists && offset == int64(there) && local.Nanos == exact.Nanos {
				return true
			}
			continue
		}
		if wall%60 == 0 && (offset > 0 || offset <= -60) { // the local time may leave out the seconds
			offset += instant % 60
		}
		if exists && offset >= -12*3600 && offset <= 14*3600 && (offset%3600 == 0 || offset%60 == 0 && slices.Contains(oddOffsets, offset/60)) {
			return true
		}
	}
	return false
}
