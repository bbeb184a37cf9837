package release

import (
	"slices"
	"strings"
	"syscall"
	"testing"
)

// bytes returns what the hubs store, and how much of that is their own readings.
// The first release leaves out what it has adopted.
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
	s.await(adopter, "has adopted "+h.name, func(st status) bool { return st.AdoptedReadings >= readings })
	for _, other := range s.running() {
		s.await(other, "has its margin back", func(st status) bool { return st.Tolerates == 2 })
	}
}

func (s *street) awaitHoldouts(at *hub, names ...string) {
	s.t.Helper()
	s.await(at, "names the hubs that hold things up", func(st status) bool {
		return slices.Equal(st.HeldUpBy, names) &&
			strings.Contains(strings.Join(st.Problems, "\n"), strings.Join(names, ", "))
	})
}

// Only the first release holds space back: the hub of the second stays to the end.
func TestAMixedMeshHealsAndGivesSpaceBackAfterItsLastUpgrade(t *testing.T) {
	begin(t)
	s := newStreet(t, setup{reach: 2, flags: healSoon}, first, current, current, first, current, second)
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
		s.collectEveryWay(s.hubs[3:5], "--without", c.without)
		s.start(c.off, c.off.build)
		s.settle()
		s.write(1)
	}

	s.upgrade(s.hubs[3])
	s.settle()
	s.awaitHoldouts(s.hubs[4], "n0")
	stored, data = s.bytes()
	held := stored / data / fresh
	if held <= 1.3 {
		t.Fatalf("with an old hub left, the mesh stores only %.2f times what it did", held)
	}

	s.upgrade(s.hubs[0])
	s.awaitHoldouts(s.hubs[4])
	s.await(s.hubs[4], "is in a mesh whose space has come back", func(status) bool {
		stored, data = s.bytes()
		return stored/data <= 1.3*fresh
	})
	s.settle()
	t.Logf("%.2f times fresh before the last upgrade, and %.2f after", held, stored/data/fresh)
	s.collectEveryWay(s.hubs[4:5])
	s.collectEveryWay(s.hubs[4:5], "--without", "n0,n1")
}
