package hub_test

import (
	"testing"
	"time"
)

// planned is a street under its first plan, with readings in parity.
func planned(t *testing.T, hubs int, retain time.Duration) *street {
	s := newStreet(t, hubs, retain)
	s.link()
	s.pass(2 * settle)
	for _, h := range s.houses {
		h.put(100)
	}
	s.skip(settle)
	return s
}

func TestAHubAnnouncesOnlyOnceItHasReadANeighboursRoster(t *testing.T) {
	s := newStreet(t, 2, 0)
	s.pass(time.Minute)
	s.expect("announces|calls")

	s.link()
	s.pass(settle / 2)
	s.expect("^a (announces|calls b: (List|Exchange))",
		"a calls b: Exchange", // which level?
		"a calls b: List",
		"a announces links [b]",
		"a calls b: Exchange")

	s.houses[1].hub = nil
	s.link()
	s.pass(settle)
	s.expect("announces", "a announces links [], silent [b]")
}

func TestTheLowestHubProposesOnceTheGraphIsQuiet(t *testing.T) {
	s := newStreet(t, 4, 0)
	s.link()
	s.pass(settle - time.Second)
	s.expect("proposes")
	s.pass(settle)
	s.expect("proposes", "a proposes plan 1 for [a b c d]")
	s.skip(settle)
	s.pass(10 * time.Minute)
	s.expect("proposes|announces")

	s.houses[0].hub = nil
	s.link()
	s.pass(settle - time.Second)
	s.expect("proposes")
	s.pass(settle)
	s.expect("proposes", "b proposes plan 2 for [b c d]")
}

func TestALostHubIsAdoptedAndTakesItsReadingsBack(t *testing.T) {
	s := planned(t, 4, 0)
	a, d := s.houses[0], s.houses[3]
	d.hub = nil
	s.link()
	s.pass(repairAfter - time.Second)
	s.expect("segments|covers|deletes")

	s.pass(time.Minute)
	s.expect("segments|covers|deletes", "a commits segments", "a covers d, whole: true")
	if st := a.hub.Status(); st.AdoptedReadings != 100 || st.Tolerates != 1 {
		t.Errorf("%+v", st)
	}

	// Its old parity is good again, so nothing is fetched.
	d.start()
	s.link()
	s.pass(10 * time.Minute)
	s.expect("segments|^d .*covers void", "d announces links [a b c], covers void", "a deletes segments")
	if st := a.hub.Status(); st.AdoptedBytes != 0 {
		t.Errorf("%+v", st)
	}
}

func TestReadingsAreDeletedAfterTheParityThatCoversThem(t *testing.T) {
	const retain = 4 * time.Hour
	s := planned(t, 2, retain)
	s.pass(retain / 2)
	s.expect("proposes|deletes", "a proposes plan 2 for [a b]")
	s.pass(retain / 2)
	s.expect("floor|deletes")

	s.pass(retain / 2)
	s.expect("floor|deletes",
		"a announces links [b], floor 2", "b announces links [a], floor 2",
		"a deletes parity", "b deletes parity",
		"a deletes segments", "b deletes segments")
	for _, h := range s.houses {
		if st := h.hub.Status(); st.DataBytes+st.ParityBytes != 0 {
			t.Errorf("%+v", st)
		}
	}
}
