package release

import (
	"slices"
	"strings"
	"syscall"
	"testing"
)

// bytes returns what the hubs store, and how much of that is their own readings.
// The release leaves out what it has adopted.
func (s *street) bytes() (stored, data float64) {
	for _, h := range s.hubs {
		st := s.status(h)
		stored, data = stored+float64(st.DataBytes+st.AdoptedBytes+st.ParityBytes+st.CopyBytes), data+float64(st.DataBytes)
	}
	return stored, data
}

// outage switches a hub off until the adopter has its readings and the margin is back.
func (s *street) outage(h, adopter *hub) {
	readings := s.status(h).Readings
	h.stop(syscall.SIGKILL)
	s.await(adopter.name+" has adopted "+h.name, func() bool { return s.status(adopter).AdoptedReadings >= readings })
	for _, other := range s.hubs {
		s.await(other.name+" has its margin back", func() bool { return other == h || s.status(other).Tolerates == 2 })
	}
}

func (s *street) awaitHoldouts(at *hub, names ...string) {
	s.await(at.name+" names the hubs that hold things up", func() bool {
		st := s.status(at)
		return slices.Equal(st.HeldUpBy, names) &&
			(len(names) == 0 || strings.Contains(strings.Join(st.Problems, "\n"), strings.Join(names, ", ")))
	})
}

func TestAMixedMeshHealsAndGivesSpaceBackAfterItsLastUpgrade(t *testing.T) {
	released, current := builds(t)
	both := []build{released, current}
	s := newStreet(t, []string{"--repair-after", "3s"}, released, current, current, released, current, current)
	s.write(160)
	s.settle()
	stored, data := s.bytes()
	fresh := stored / data
	s.awaitHoldouts(s.hubs[4], "n0", "n3")

	// An old hub plans without a new one and adopts it, and then the other way round.
	for _, c := range []struct {
		off, adopter *hub
		without      string
	}{{s.hubs[1], s.hubs[0], "n0,n2"}, {s.hubs[0], s.hubs[1], "n1,n2"}} {
		s.outage(c.off, c.adopter)
		s.collectEveryWay(both, s.hubs[3:5], "--without", c.without)
		s.start(c.off, c.off.build)
		s.settle()
		s.write(1)
	}
	if _, err := run(s.dir, current.program, "retire", "--api", s.hubs[4].api, "n5"); err == nil || !strings.Contains(err.Error(), "n0, n3") {
		t.Fatalf("retiring among old hubs gave %v", err)
	}

	s.hubs[3].stop(syscall.SIGTERM)
	s.start(s.hubs[3], current)
	s.settle()
	s.awaitHoldouts(s.hubs[4], "n0")
	stored, data = s.bytes()
	held := stored / data / fresh
	if held <= 1.3 {
		t.Fatalf("with an old hub left, the mesh stores only %.2f times what it did", held)
	}

	s.hubs[0].stop(syscall.SIGTERM)
	s.start(s.hubs[0], current)
	s.awaitHoldouts(s.hubs[4])
	s.await("space has come back", func() bool {
		stored, data = s.bytes()
		return stored/data <= 1.3*fresh
	})
	s.settle()
	t.Logf("%.2f times fresh before the last upgrade, and %.2f after", held, stored/data/fresh)
	s.collectEveryWay(both, s.hubs[4:5])
	s.collectEveryWay(both, s.hubs[4:5], "--without", "n0,n1")
}
