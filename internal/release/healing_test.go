package release

import (
	"strings"
	"testing"
)

// healSoon gives --repair-after alone, as a script written for a release does.
func healSoon(*hub) []string { return []string{"--repair-after", "3s"} }

// lose destroys a hub, and waits until the adopter alone has taken on all that it had.
func (s *street) lose(h, adopter *hub) {
	s.t.Helper()
	lost := s.status(h)
	want := s.status(adopter).AdoptedReadings + lost.Readings + lost.AdoptedReadings
	s.destroy(h)
	s.await(adopter, "has adopted "+h.name, func(st status) bool { return st.AdoptedReadings == want })
	s.settle()
	for _, other := range s.running() {
		if st := s.status(other); other != adopter && st.AdoptedReadings > 0 {
			s.t.Fatalf("%s, of %s, has adopted %d readings too", other.name, other.build.name, st.AdoptedReadings)
		}
	}
}

// retire takes hubs out with the program of the hub that is asked.
func (s *street) retire(at *hub, names ...string) error {
	_, err := s.command(at.build, at, append([]string{"retire", "--timeout", "1m"}, names...)...)
	return err
}

// healedStreet starts n0 of the second release, n1 and n2 of today, and the others, all linked.
// Then n2 is lost and adopted by n0, and n0 is lost and adopted by n1.
func healedStreet(t *testing.T, others ...build) *street {
	s := newStreet(t, setup{reach: everyHub, flags: healSoon}, append([]build{second, current, current}, others...)...)
	s.write(120)
	s.settle()
	// The releases pick an adopter by its id, and so must today's hubs while one of those is among them.
	// By its load, n1 would come last.
	s.writeAt(s.hubs[1:2], 400)
	s.write(1)
	s.lose(s.hubs[2], s.hubs[0])
	s.collectEveryWay(s.hubs[3:4], "--without", "n0,n1")
	s.lose(s.hubs[0], s.hubs[1])
	s.write(1)
	return s
}

func TestHubsOfEveryBuildHealEachOther(t *testing.T) {
	begin(t)
	s := healedStreet(t, first, first, second, current)
	adopter, ofFirst, ofSecond := s.hubs[1], s.hubs[4], s.hubs[5]
	s.lose(s.hubs[3], adopter)
	s.collectEveryWay([]*hub{adopter, ofFirst, ofSecond})
	s.collectEveryWay([]*hub{ofFirst, ofSecond}, "--without", "n1,n6")

	// Nobody can be retired while a hub of the first release runs.
	for _, at := range []*hub{adopter, ofSecond} {
		if err := s.retire(at, "n6"); err == nil || !strings.Contains(err.Error(), ofFirst.name) {
			t.Fatalf("retiring at a hub of %s gave %v", at.build.name, err)
		}
	}
	s.upgrade(ofFirst)
	s.settle()
	check(t, s.retire(ofSecond, "n0", "n2", "n3"))
	s.awaitHoldouts(adopter)
	s.settle()
	s.collectEveryWay([]*hub{ofSecond}, "--without", "n1,n6")
}

func TestHubsOfTheSecondReleaseAndOfTodayRetireEachOther(t *testing.T) {
	begin(t)
	s := healedStreet(t, second, current, second, current)
	for _, c := range []struct{ at, leaving *hub }{{s.hubs[3], s.hubs[6]}, {s.hubs[4], s.hubs[5]}} {
		check(t, s.retire(c.at, c.leaving.name))
		s.destroy(c.leaving)
		s.settle()
	}
	s.write(1)
	s.collectEveryWay(s.hubs[3:5])
	s.collectEveryWay(s.hubs[3:4], "--without", "n1,n4")

	// With the last old hub go the old rules, and what was healed under them stays whole.
	s.upgrade(s.hubs[3])
	s.settle()
	s.collectEveryWay(s.hubs[3:4], "--without", "n1,n4")
}

// Today's hubs keep their defaults here, so they would wait far longer than the release's.
func TestAReleasedHubAdoptsAmongHubsThatWait(t *testing.T) { forEachRelease(t, adoptEarly) }

func adoptEarly(t *testing.T, released build) {
	flags := func(h *hub) []string {
		if h.build == current {
			return nil
		}
		return healSoon(h)
	}
	s := newStreet(t, setup{reach: everyHub, flags: flags}, released, current, current, released, current)
	s.write(120)
	s.settle()
	adopter, readings := s.hubs[0], s.status(s.hubs[2]).Readings
	s.destroy(s.hubs[2])
	s.await(adopter, "has adopted n2", func(st status) bool { return st.AdoptedReadings == readings })
	s.write(1)
	s.collectEveryWay(s.hubs[3:], "--without", "n0")

	_, err := s.command(current, s.hubs[1], "repair", "--timeout", "1m")
	check(t, err)
	s.settle()

	// The adopter's store opens with what it has adopted.
	s.upgrade(adopter)
	if st := s.status(adopter); st.AdoptedReadings != readings {
		t.Errorf("the release had adopted %d readings, and the same folder now gives %+v", readings, st)
	}
	s.settle()
	s.collectEveryWay(s.hubs[3:], "--without", "n0,n1")
}
