package release

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"meshnode/mesh"
)

func TestAMixedMeshLosesTwoHubsAndGivesEverythingBack(t *testing.T) {
	begin(t)
	// Every kind of link is there: each build to itself, and each dialling each of the others.
	s := newStreet(t, setup{reach: 2}, first, second, current, first, first, current, second, second, current)
	s.write(120)
	s.settle()
	s.write(1) // some readings are in parity now, and some only in copies
	// A plan may leave some hubs without parity, but not all three of a build.
	for _, b := range everyBuild {
		if !slices.ContainsFunc(s.hubs, func(h *hub) bool { return h.build == b && s.status(h).ParityBytes > 0 }) {
			t.Errorf("no hub of %s holds parity", b.name)
		}
	}
	s.destroy(s.hubs[2], s.hubs[3])
	s.collectEveryWay([]*hub{s.hubs[0], s.hubs[7], s.hubs[8]})

	// The check can fail: with all its neighbours gone too, a hub's readings are beyond rebuilding.
	s.destroy(s.hubs[0], s.hubs[1], s.hubs[4])
	if err := s.collect(current, "--api", s.hubs[7].api); !errors.Is(err, errDiffers) {
		t.Errorf("with five hubs lost the check says %v", err)
	}
}

func TestAnUpgradedHubKeepsEverything(t *testing.T) { forEachRelease(t, upgradeStores) }

func upgradeStores(t *testing.T, released build) {
	s := newStreet(t, setup{reach: 2}, released, released, released, released, released)
	s.write(120)
	s.settle()
	s.write(1)
	check(t, s.collect(released, "--api", s.hubs[0].api, "--state", "collect.state"))
	collected := len(s.put)
	slices.SortFunc(s.hubs, func(a, b *hub) int { return s.status(b).ParityBytes - s.status(a).ParityBytes })
	h := s.hubs[0]
	before := s.status(h)
	for i, other := range s.hubs {
		other.stop([]syscall.Signal{syscall.SIGKILL, syscall.SIGTERM}[i%2])
	}

	// Alone, it cannot fetch from its neighbours what it failed to read.
	s.start(h, current)
	if after := s.status(h); after.ID != before.ID || after.Readings != before.Readings || after.ParityBytes < before.ParityBytes {
		t.Fatalf("the release had %+v, and the same folder now gives %+v", before, after)
	}
	// Two upgraded hubs and an old one rebuild the other two from what the release stored.
	s.start(s.hubs[1], current)
	s.start(s.hubs[2], released)
	for _, h := range s.running() {
		s.await(h, "has its neighbours", func(st status) bool { return len(st.Neighbours) == 2 })
	}
	s.collectEveryWay(s.hubs[1:3])

	s.start(s.hubs[3], current)
	s.start(s.hubs[4], released)
	s.settle()
	s.write(2)
	s.collectEveryWay(s.hubs[3:], "--without", h.name+","+s.hubs[2].name)
	out, err := s.command(current, h, "scrub", "--json")
	var scrub struct{ Segments, Damaged int }
	check(t, errors.Join(err, json.Unmarshal([]byte(out), &scrub)))
	if scrub.Segments == 0 || scrub.Damaged > 0 {
		t.Errorf("a scrub of the release's store gives %s", out)
	}

	// Today's collector goes on from the release's state file.
	s.put = s.put[collected:]
	check(t, s.collect(current, "--api", h.api, "--state", "collect.state"))

	// The check can fail: alone and with only its identity, a hub has nothing.
	for _, other := range s.hubs {
		other.stop(syscall.SIGKILL)
	}
	identity, err := os.ReadFile(filepath.Join(s.dir, h.name, "identity.key"))
	check(t, err)
	s.destroy(h)
	writeFiles(t, s.dir, map[string]string{h.name + "/identity.key": string(identity)})
	s.start(h, current)
	if after := s.status(h); after.ID != before.ID || after.Readings != 0 {
		t.Errorf("an emptied folder gives %+v", after)
	}
}

func TestAVisitorEntersAtAReleasedHubWithoutItsID(t *testing.T) { forEachRelease(t, enterByAddress) }

func enterByAddress(t *testing.T, released build) {
	s := &street{t: t, dir: t.TempDir()}
	keyFile, h := filepath.Join(s.dir, "mesh.key"), &hub{name: "old"}
	check(t, mesh.WriteKey(keyFile))
	key, err := mesh.ReadKey(keyFile)
	check(t, err)
	defer h.stop(syscall.SIGKILL)
	s.start(h, released)

	parts := strings.Split(h.addr, "/") // of /ip4/HOST/tcp/PORT/p2p/ID
	visitor, err := mesh.New(mesh.Config{Visitor: true, Key: key, Peers: []string{parts[2] + ":" + parts[4]}})
	check(t, err)
	defer visitor.Close()
	entered, err := visitor.Enter(t.Context())
	if err != nil || entered[0].String() != s.status(h).ID {
		t.Fatal(entered, err)
	}
	if _, err := visitor.Call(t.Context(), entered, nil); !errors.As(err, new(*mesh.RemoteError)) {
		t.Fatalf("the hub should have refused an empty request, but: %v", err)
	}
}
