package source

import (
	"iter"

	"meshnode/internal/segment"
	"meshnode/node/internal/policy"
	"meshnode/node/internal/roster"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/wire"
)

// Marks yields the committed mark of each stream that is still relied on. What
// lies below one never changes.
func (s *Source) Marks() iter.Seq2[*roster.Plan, uint64] {
	return func(yield func(*roster.Plan, uint64) bool) {
		for _, st := range s.streams {
			if st.Phase < policy.Released && !st.wanting && !yield(st.plan, st.saved) {
				return
			}
		}
	}
}

// Chapters reads a little of a range of a stream, from its start, and returns a
// chapter for each frame there. It adds the segments to described.
func (s *Source) Chapters(plan roster.Name, r span.Range, described span.Set) (chapters []wire.Chapter) {
	var decoder segment.Decoder
	at, fits := r.From, store.Budget(64<<10)
	more := true
	s.eachPlace(s.stream(plan), r, func(pl place) bool {
		if pl.From < at || pl.To > r.To {
			return true
		}
		if pl.From > at {
			chapters = append(chapters, wire.Unread(pl.From-at))
		}
		chapter := wire.Unread(pl.Size())
		if seg, ok := s.shelf.Get(pl.Segment); ok {
			chapter.Period, chapter.Meters = wire.Period{From: seg.First.Unix(), To: seg.Last.Unix()}, metersOf(seg, &decoder)
			described.Add(pl.Segment)
			more = fits(seg)
		}
		chapters, at = append(chapters, chapter), pl.To
		return more
	})
	if more && at < r.To {
		chapters = append(chapters, wire.Unread(r.To-at))
	}
	return chapters
}

func metersOf(seg segment.Segment, decoder *segment.Decoder) (meters wire.MeterFilter) {
	if seg.Sealed {
		return wire.AnyMeter
	}
	readings, err := decoder.Readings(seg, nil)
	if err != nil {
		return wire.AnyMeter
	}
	seen := map[string]bool{}
	for i, r := range readings {
		if (i == 0 || r.Meter != readings[i-1].Meter) && !seen[r.Meter] {
			seen[r.Meter], meters = true, meters|wire.MeterOf(r.Meter)
		}
	}
	return meters
}
