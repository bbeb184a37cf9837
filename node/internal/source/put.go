package source

import (
	"context"
	"errors"
	"time"

	"meshnode/internal/segment"
	"meshnode/node/internal/span"
	"meshnode/node/internal/store"
	"meshnode/node/internal/stripe"
)

const (
	// The open stream runs no further ahead of its mark than this.
	windowBytes  = 1 << 20
	windowPlaces = 1024
	// againRate, in bytes a second, leaves the radio to new readings while old
	// ones are put again.
	againRate = 512 << 10
)

// Put signs and stores segments. It returns the sequence number after the last.
func (s *Source) Put(bodies []segment.Body) (uint64, error) {
	if err := s.Store.Room(); err != nil {
		return 0, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return 0, errors.New("the hub is stopping")
	}
	defer s.dispatch()
	var c change
	for _, body := range bodies {
		seg, err := segment.Parse(body.Sign(s.Key, s.Run, s.next))
		if err != nil {
			return 0, errors.Join(err, s.commit(&c))
		}
		// Even a failed commit may have reached the disk, so numbers are not reused.
		s.next += uint64(seg.Count)
		s.shelve(&c, seg, needsProtection)
		if s.mayPlace() {
			s.place(&c, seg)
		}
		if c.size >= fullChange {
			if err := s.commit(&c); err != nil {
				return 0, err
			}
		}
	}
	return s.next, s.commit(&c)
}

// Keep stores segments of earlier runs that turned up somewhere, and protects them.
func (s *Source) Keep(segments []segment.Segment) error { return s.keep(segments, needsProtection) }

// Adopt stores a lost hub's segments, and puts them in this hub's stream. It
// does that even with those it has: the streams that they lie in may be the
// very ones that the lost hub had covered.
func (s *Source) Adopt(segments []segment.Segment) error {
	if err := s.Store.Room(); err != nil {
		return err
	}
	return s.keep(segments, needsPuttingAgain)
}

func (s *Source) keep(segments []segment.Segment, n need) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.dispatch()
	var c change
	for _, seg := range segments {
		// A lost hub may have adopted this one's readings, which have expired since.
		if n == needsPuttingAgain && seg.Hub == s.self && s.outlived.Has(store.SpanOf(seg)) {
			continue
		}
		if s.shelve(&c, seg, n); c.size >= fullChange {
			if err := s.commit(&c); err != nil {
				return err
			}
		}
	}
	return s.commit(&c)
}

// mayPlace holds the stream back until every holder has told its lengths.
func (s *Source) mayPlace() bool {
	st := s.open
	return s.usable && s.holdersKnown(st) && st.Length-st.Mark < windowBytes && len(st.tail) < windowPlaces
}

func (s *Source) place(c *change, seg segment.Segment) {
	st, sp, hash := s.open, store.SpanOf(seg), s.open.hash
	s.editStream(c, st)
	c.undo = append(c.undo, func() { s.flight.Remove(sp); st.hash = hash })
	pl := s.putPlace(c, st, st.Length, st.hash, sp, stripe.Frame(seg.Bytes()))
	st.tail, st.Length, st.hash = append(st.tail, pl), pl.To, pl.Hash
	s.flight.Add(sp)
}

// placeWaiting lays stored segments in the open stream, the fresh ones first.
func (s *Source) placeWaiting() {
	if !s.mayPlace() {
		return
	}
	var c change
	lay := func(set span.Set, limit int) (laid int) {
		_, lacking := s.shelf.Each(set.Minus(s.flight, s.damaged), func(seg segment.Segment) bool {
			if !s.mayPlace() || laid >= limit {
				return false
			}
			s.place(&c, seg)
			laid += len(seg.Bytes())
			return true
		})
		s.noteDamage(lacking)
		return laid
	}
	laid := lay(s.fresh, windowBytes)
	if len(s.again) > 0 && !time.Now().Before(s.paced) {
		n := lay(s.again, againRate/2)
		s.paced = time.Now().Add(time.Duration(n) * time.Second / againRate)
		laid += n
	}
	if laid > 0 {
		_ = s.commit(&c) // undone, and tried again at the next update
	}
}

// WaitProtected returns once this run's readings below the sequence number are protected.
func (s *Source) WaitProtected(ctx context.Context, below uint64) error {
	series := span.Series{Hub: s.self, Run: s.Run}
	for {
		s.mu.Lock()
		waiting := s.fresh[series].Minus(s.spared[series]).Intersect(span.Of(0, below))
		lost := len(waiting.Intersect(s.damaged[series]))+len(s.writtenOff[series].Intersect(span.Of(below-1, below))) > 0
		progress := s.progress
		s.mu.Unlock()
		if lost {
			return errors.New("the disk damaged some readings before they were protected: run scrub, and put them again")
		}
		if len(waiting) == 0 {
			return nil
		}
		select {
		case <-progress:
		case <-ctx.Done():
			return ctx.Err()
		case <-s.ctx.Done():
			return errors.New("the hub is stopping")
		}
	}
}
