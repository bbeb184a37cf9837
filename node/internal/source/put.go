package source

import (
	"errors"
	"time"

	"meshnode/internal/segment"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/stripe"
)

// The open stream runs no further ahead of its mark than this.
const (
	windowBytes  = 1 << 20
	windowPlaces = 1024
)

// Put signs segments and commits them. It returns the sequence number after the last.
func (s *Source) Put(bodies []segment.Body) (uint64, error) {
	if err := s.Store.Room(); err != nil {
		return 0, err
	}
	var b store.Batch
	defer s.commit(&b)
	for _, body := range bodies {
		seg, err := segment.Parse(body.SignBy(s.Key, s.Run, s.next))
		if err != nil {
			return 0, err
		}
		s.next += uint64(seg.Count)
		s.shelve(&b, seg, needsProtection)
		if s.mayPlace() {
			s.place(&b, seg)
		}
		s.commitIfFull(&b)
	}
	return s.next, nil
}

// errNoRoom refuses adopted readings that would take the room which is kept for new ones.
var errNoRoom = errors.New("the adopter has no room left but that for new readings")

// Keep stores segments of earlier runs that turned up somewhere, and protects them.
func (s *Source) Keep(segments []segment.Segment) error { return s.keep(segments, needsProtection) }

// Adopt stores a lost hub's segments, and puts them in this hub's stream. It
// does that even with those it has: the streams that they lie in may be the
// very ones that the lost hub had covered.
func (s *Source) Adopt(segments []segment.Segment) error { return s.keep(segments, needsPuttingAgain) }

func (s *Source) keep(segments []segment.Segment, n need) error {
	var b store.Batch
	defer s.commit(&b)
	for _, seg := range segments {
		// A hub that is merely full still mends what it has.
		err := s.Store.Refusal()
		if !s.have.Has(store.SpanOf(seg)) {
			err = s.Store.Room()
			adopted := seg.Hub != s.self && n == needsPuttingAgain
			if adopted && s.Free() < uint64(b.Size()+len(seg.Bytes())) {
				err = errNoRoom
			}
		}
		if err != nil {
			return err
		}
		s.shelve(&b, seg, n)
		s.commitIfFull(&b)
	}
	return nil
}

// mayPlace holds the stream back until every holder has told its lengths.
func (s *Source) mayPlace() bool {
	st := s.open
	return s.usable && s.holdersKnown(st) && st.Length-st.Mark < windowBytes && len(st.tail) < windowPlaces
}

func (s *Source) place(b *store.Batch, seg segment.Segment) {
	st, sp := s.open, store.SpanOf(seg)
	pl := s.putPlace(b, st, st.Length, st.hash, sp, stripe.Frame(seg.Bytes()))
	st.tail, st.Length, st.hash = append(st.tail, pl), pl.To, pl.Hash
	s.flight.Add(sp)
	s.touchStream(st)
}

// placeWaiting lays stored segments in the open stream, the fresh ones first.
func (s *Source) placeWaiting() {
	if len(s.fresh)+len(s.again) == 0 || !s.mayPlace() {
		return
	}
	var b store.Batch
	lay := func(set span.Set, limit int, old bool) (laid int) {
		if set.Within(s.flight, s.damaged) {
			return 0
		}
		_, lacking := s.shelf.Each(set.Minus(s.flight, s.damaged), func(seg segment.Segment) bool {
			if !s.mayPlace() || laid >= limit {
				return false
			}
			if old {
				if taken := s.takeRoom(len(seg.Bytes()) + stripe.MaxFrameHeader); !taken {
					return false
				}
			}
			s.place(&b, seg)
			laid += len(seg.Bytes())
			return true
		})
		s.NoteDamage(lacking)
		return laid
	}
	laid := lay(s.fresh, windowBytes, false)
	if p := &s.pace; len(s.again) > 0 && p.stream == nil && s.Out.Reached(p.next) {
		p.bytes = lay(s.again, max(p.burst, minBurst), true)
		if p.bytes > 0 {
			p.stream, p.end, p.began, s.open.mixed = s.open, s.open.Length, s.Out.Now, true
		}
		laid += p.bytes
	}
	if laid > 0 {
		s.commit(&b)
	}
}

const (
	minBurst, maxBurst = 4 << 10, 256 << 10
	// againRate, in bytes a second, spares the card and the core on a fast radio.
	againRate = 512 << 10
)

// A pace leaves the radio to new readings while old ones are put again, however
// slow it is. Those go in bursts of about a second, with as long a rest after each.
type pace struct {
	stream       *stream // of the burst under way; nil if none is
	end          uint64
	bytes, burst int
	began, next  time.Time
}

func (p *pace) update(now time.Time) {
	if p.stream == nil || p.stream.Mark < p.end && !p.stream.Closed {
		return
	}
	took := now.Sub(p.began)
	if took < time.Second/2 {
		p.burst = min(4*max(p.burst, minBurst), maxBurst)
	} else if took > time.Second {
		p.burst /= 2
	}
	p.stream, p.next = nil, now.Add(max(min(took, time.Minute), time.Duration(p.bytes)*time.Second/againRate))
}

// Protected reports whether this run's readings below the sequence number are.
func (s *Source) Protected(below uint64) (bool, error) {
	series := span.Series{Hub: s.self, Run: s.Run}
	waiting := s.fresh[series].Minus(s.spared[series]).Intersect(span.Of(0, below))
	if len(waiting.Intersect(s.damaged[series]))+len(s.writtenOff[series].Intersect(span.Of(below-1, below))) > 0 {
		return false, errors.New("the disk damaged some readings before they were protected: run scrub, and put them again")
	}
	return len(waiting) == 0, nil
}

// ProtectedBelow returns the number of this run's first reading that is not protected, and of its next.
func (s *Source) ProtectedBelow() (first, next uint64) {
	series := span.Series{Hub: s.self, Run: s.Run}
	if waiting := s.fresh[series].Minus(s.spared[series]); len(waiting) > 0 {
		return waiting[0].From, s.next
	}
	return s.next, s.next
}
