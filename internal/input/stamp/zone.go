package stamp

import (
	"math"
	"time"
)

// A Zone turns wall-clock seconds into instants. It is for one goroutine.
type Zone struct {
	Location *time.Location
	// Every wall time in [from, to) has this offset and no other.
	from, to, offset int64
}

// A Fold is a stretch of wall time that happens twice, as clocks go back.
type Fold struct {
	From, To      int64 // wall seconds
	First, Second int64 // the offset on each pass
}

// Lookup returns the offset of a wall time. If that time is in a fold, or at
// its very end, it returns the fold too. It reports false for a time that
// clocks skipped.
func (z *Zone) Lookup(wall int64) (offset int64, fold Fold, ok bool) {
	if z.from <= wall && wall < z.to {
		return z.offset, Fold{}, true
	}
	// Walk the zone's periods that might hold the instant.
	for at := wall - 2*Day; at <= wall+2*Day; {
		t := time.Unix(at, 0).In(z.Location)
		offset = z.offsetAt(at)
		start, end := t.ZoneBounds()
		from, to, next := int64(math.MinInt64), int64(math.MaxInt64), offset
		if !start.IsZero() {
			from = start.Unix() + max(offset, z.offsetAt(start.Unix()-1)+1)
		}
		if !end.IsZero() {
			// Past the last listed change, periods also end with the year, and not always after at.
			at = max(end.Unix(), at+1)
			next = z.offsetAt(at)
			to = at + min(offset, next)
		}
		switch {
		case wall < to:
			z.from, z.to, z.offset = from, to, offset
			return offset, Fold{}, start.IsZero() || wall >= start.Unix()+offset
		case next < offset && wall <= at+offset:
			return next, Fold{From: to, To: at + offset, First: offset, Second: next}, true
		}
	}
	return 0, Fold{}, false
}

func (z *Zone) offsetAt(unix int64) int64 {
	_, offset := time.Unix(unix, 0).In(z.Location).Zone()
	return int64(offset)
}
