package hub_test

import (
	"slices"
	"testing"
	"time"
)

func (s *street) settled() bool {
	return !slices.ContainsFunc(s.houses, func(h *house) bool { return !h.hub.Status().Settled })
}

// A plan of two hubs stores a copy's worth of parity, so a larger street moves out of it.
func TestAStreetIsNotSettledBeforeItHasMovedOutOfAWastefulPlan(t *testing.T) {
	s := newStreet(t, 5, 0)
	newcomers := s.houses[2:]
	for _, h := range newcomers {
		h.hub = nil
	}
	s.link()
	s.pass(2 * settle)
	for _, h := range s.houses[:2] {
		h.put(20000)
	}
	s.skip(10 * settle)
	for _, h := range newcomers {
		h.start()
	}
	s.link()
	s.pass(settle / 2)
	for start := s.now; !s.settled(); s.pass(100 * time.Millisecond) {
		if s.now.Sub(start) > 10*settle {
			t.Fatal("it does not settle")
		}
	}
	s.expect("^a deletes parity", "a deletes parity")
	s.pass(time.Hour)
	s.expect("parity|Push")
}
