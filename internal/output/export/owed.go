package export

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"time"

	"filippo.io/age"

	"meshnode/internal/segment"
	"meshnode/node/reading"
	"meshnode/node/report"
)

// owed are a hub's segments that the collector's state counts as delivered, but
// that could not be read. That state is made in a hub, which cannot know what
// keys its client has, so the client keeps this beside it.
type owed struct {
	Hub    reading.Origin `json:"hub"`
	Sealed bool           `json:"sealed"`
	Why    string         `json:"why"`
	// Tried stands for the keys and the program that failed on all of them.
	// They are fetched again only for others.
	Tried    string   `json:"tried"`
	Segments segments `json:"segments"`
}

// segments is a set of one hub's segments.
type segments struct {
	First  time.Time  `json:"first"`
	Last   time.Time  `json:"last"`
	Ranges []sequence `json:"ranges"`
}

// A sequence is a run's readings from From up to, but without, To.
type sequence struct {
	Run  uint64 `json:"run"`
	From uint64 `json:"from"`
	To   uint64 `json:"to"`
}

func segmentsOf(h segment.Header) segments {
	return segments{h.First, h.Last, []sequence{{h.Run, h.Seq, h.Seq + uint64(h.Count)}}}
}

func (s *segments) add(more segments) {
	if len(s.Ranges) == 0 || more.First.Before(s.First) {
		s.First = more.First
	}
	if more.Last.After(s.Last) {
		s.Last = more.Last
	}
	for _, r := range more.Ranges {
		if i := slices.IndexFunc(s.Ranges, func(q sequence) bool { return q.Run == r.Run && q.To == r.From }); i >= 0 {
			s.Ranges[i].To = r.To
		} else {
			s.Ranges = append(s.Ranges, r)
		}
	}
}

// take removes a segment, and reports whether it was there.
func (s *segments) take(h segment.Header) bool {
	i := slices.IndexFunc(s.Ranges, func(r sequence) bool { return r.Run == h.Run && r.From <= h.Seq && h.Seq < r.To })
	if i < 0 {
		return false
	}
	r := s.Ranges[i]
	rest := []sequence{{r.Run, r.From, h.Seq}, {r.Run, h.Seq + uint64(h.Count), r.To}}
	s.Ranges = slices.Replace(s.Ranges, i, i+1, slices.DeleteFunc(rest, func(r sequence) bool { return r.From >= r.To })...)
	return true
}

func (s *segments) readings() (n int64) {
	for _, r := range s.Ranges {
		n += int64(r.To - r.From)
	}
	return n
}

// means sums up what decides whether a segment can be read. It hashes only public keys.
func (j Job) means() string {
	var parts []string
	if build, ok := debug.ReadBuildInfo(); ok {
		parts = append(parts, build.Main.Version)
	}
	for _, identity := range j.Identities {
		switch key := identity.(type) {
		case *age.X25519Identity:
			parts = append(parts, key.Recipient().String())
		case *age.HybridIdentity:
			parts = append(parts, key.Recipient().String())
		default: // it cannot be recognised, so it is tried in every run
			parts = append(parts, time.Now().String())
		}
	}
	slices.Sort(parts)
	return fmt.Sprintf("%.8x", sha256.Sum256(fmt.Append(nil, parts)))
}

// advance collects what the place lacks, and moves the place on. Without one it collects all.
func (j Job) advance(ctx context.Context, source Source, place *Place, w Writer) (Result, error) {
	if place == nil {
		return j.Run(ctx, source, w)
	}
	resumed, means := j, j.means()
	resumed.Resume, resumed.State = true, place.Delivered
	result, err := resumed.Run(ctx, source, w)
	if err != nil {
		return result, err
	}
	askedFor := func(o *owed) bool {
		return slices.ContainsFunc(result.Hubs, func(h report.Outcome) bool { return h.ID == o.Hub.ID })
	}
	for _, o := range place.Owed {
		if o.Tried != means && askedFor(o) {
			if err := j.retry(ctx, source, o, w, &result); err != nil {
				return result, err
			}
		}
	}
	place.Delivered = result.State
	place.Owed = slices.DeleteFunc(place.Owed, func(o *owed) bool { return len(o.Segments.Ranges) == 0 })
	for _, u := range result.Unread {
		place.owe(u, means)
	}
	result.Unread = nil
	for _, o := range place.Owed {
		if askedFor(o) {
			result.Unread = append(result.Unread, Unread{Hub: o.Hub, Readings: o.Segments.readings(), Sealed: o.Sealed, Err: errors.New(o.Why)})
		}
	}
	return result, nil
}

// retry fetches owed segments again. Those that still cannot be read join the result's Unread.
func (j Job) retry(ctx context.Context, source Source, o *owed, w Writer, result *Result) error {
	j.Hubs, j.wanted = []string{o.Hub.ID}, o.Segments.take
	if o.Segments.First.After(j.From) {
		j.From = o.Segments.First
	}
	if end := o.Segments.Last.Add(time.Second); j.To.IsZero() || end.Before(j.To) {
		j.To = end
	}
	again, err := j.Run(ctx, source, w)
	result.Written, result.Repeats = result.Written+again.Written, result.Repeats+again.Repeats
	result.FetchedBytes += again.FetchedBytes
	result.Complete = result.Complete && again.Complete
	result.Unread = append(result.Unread, again.Unread...)
	if i := slices.IndexFunc(result.Hubs, func(h report.Outcome) bool { return h.ID == o.Hub.ID }); i >= 0 {
		result.Hubs[i].Readings += again.Written + again.Repeats
	}
	result.AbsentMeters = slices.DeleteFunc(result.AbsentMeters, func(meter string) bool { return !slices.Contains(again.AbsentMeters, meter) })
	if gone := o.Segments.readings(); err == nil && again.Complete && gone > 0 {
		result.Notices = append(result.Notices, fmt.Sprintf("%s: %d of the readings that earlier runs could not read are no longer in the mesh", o.Hub.Name, gone))
		o.Segments.Ranges = nil
	}
	return err
}

func (p *Place) owe(u Unread, means string) {
	i := slices.IndexFunc(p.Owed, func(o *owed) bool { return o.Hub.ID == u.Hub.ID })
	if i < 0 {
		i, p.Owed = len(p.Owed), append(p.Owed, &owed{Hub: u.Hub, Sealed: u.Sealed, Tried: means})
	}
	o := p.Owed[i]
	if o.Tried != means {
		o.Tried = ""
	}
	o.Why = cmp.Or(o.Why, u.Err.Error())
	o.Segments.add(u.segments)
}
