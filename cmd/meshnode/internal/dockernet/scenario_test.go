package dockernet_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"meshnode/cmd/meshnode/internal/dockernet"
	"meshnode/internal/testenv"
	"meshnode/topology"
)

// run returns a program's output, or an error with its complaints.
func run(stdin, program string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.Command(program, args...)
	cmd.Stdin, cmd.Stderr = strings.NewReader(stdin), &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s %q: %w\n%s", program, args, err, &stderr)
	}
	return string(out), err
}

func must(t *testing.T, program string, args ...string) string {
	t.Helper()
	out, err := run("", program, args...)
	if err != nil {
		t.Fatal(err)
	}
	return out
}

// build returns a static meshnode and a name for what the test makes in Docker.
func build(t *testing.T) (binary, name string) {
	if testing.Short() {
		t.Skip("runs containers for minutes")
	}
	name = "meshnode-test-" + strings.ToLower(rand.Text()[:6])
	if _, err := dockernet.Open(context.Background(), name); err != nil {
		testenv.Lacks(t, "Docker")
	}
	binary, err := buildOnce()
	if err != nil {
		t.Fatal(err)
	}
	return binary, name
}

var buildDir string

var buildOnce = sync.OnceValues(func() (string, error) {
	binary := filepath.Join(buildDir, "meshnode")
	_, err := run("", "env", "CGO_ENABLED=0", "go", "build", "-ldflags=-s -w", "-o", binary, "meshnode/cmd/meshnode")
	return binary, err
})

func TestMain(m *testing.M) {
	var err error
	if buildDir, err = os.MkdirTemp("", "meshnode-test-"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(buildDir)
	m.Run()
}

// scenario drives a testnet through the command line, and remembers what it fed.
type scenario struct {
	*testing.T
	binary, name string
	graph        *topology.Graph
	began        time.Time
	fed          []string
}

func (s *scenario) try(args ...string) (string, error) {
	return run("", s.binary, append([]string{"testnet", "--name", s.name}, args...)...)
}

func (s *scenario) do(args ...string) string {
	s.Helper()
	out, err := s.try(args...)
	if err != nil {
		status, _ := s.try("status")
		s.Fatal(err, status)
	}
	s.Logf("%3.0f s: %s", time.Since(s.began).Seconds(), args[0])
	return out
}

func (s *scenario) states() map[string]dockernet.State {
	s.Helper()
	var list []dockernet.State
	if err := json.Unmarshal([]byte(s.do("status", "--json")), &list); err != nil {
		s.Fatal(err)
	}
	states := map[string]dockernet.State{}
	for _, state := range list {
		states[state.Name] = state
	}
	return states
}

// wantNeighbours holds every hub to the graph file, less the links that are cut.
func (s *scenario) wantNeighbours(cut func(a, b string) bool) map[string]dockernet.State {
	s.Helper()
	states := s.states()
	for _, hub := range s.graph.Hubs() {
		want := slices.DeleteFunc(slices.Sorted(slices.Values(s.graph.Neighbours(hub))), func(other string) bool {
			return cut(hub, other) || cut(other, hub)
		})
		if status := states[hub].Status; status == nil || !slices.Equal(slices.Sorted(slices.Values(status.Neighbours)), want) {
			s.Fatalf("%s should have neighbours %v: %+v", hub, want, status)
		}
	}
	return states
}

// feed gives each hub a meter's next 500 readings.
func (s *scenario) feed() {
	s.Helper()
	var lines []string
	for hub := range s.graph.Hubs() {
		for range 500 {
			i := len(s.fed) + len(lines)
			lines = append(lines, fmt.Sprintf(`{"meter":"at-n%d","time":%q,"values":{"kwh":%d.%03d}}`,
				hub, time.Unix(1.7e9+int64(i), 0).UTC().Format(time.RFC3339), i*i%97, i*31%1000))
		}
	}
	path := filepath.Join(s.TempDir(), "readings.jsonl")
	if err := os.WriteFile(path, []byte(strings.Join(lines, "\n")), 0o600); err != nil {
		s.Fatal(err)
	}
	s.do("feed", "--readings", path)
	s.fed = append(s.fed, lines...)
}

// wantReadings compares a collection with the lines fed, and returns who had which meter.
func wantReadings(t *testing.T, collected string, fed []string) (hubOf map[string]string) {
	t.Helper()
	var got []string
	hubOf = map[string]string{}
	for line := range strings.Lines(collected) {
		var r struct {
			Hub, Meter, Time string
			Values           json.RawMessage
		}
		if err := json.Unmarshal([]byte(line), &r); err != nil {
			t.Fatal(err)
		}
		hubOf[r.Meter] = r.Hub
		got = append(got, fmt.Sprintf(`{"meter":%q,"time":%q,"values":%s}`, r.Meter, r.Time, r.Values))
	}
	if slices.Sort(got); !slices.Equal(got, slices.Sorted(slices.Values(fed))) {
		t.Fatalf("the %d readings collected are not the %d fed", len(got), len(fed))
	}
	return hubOf
}

func (s *scenario) wantConfinement() {
	s.Helper()
	for kind, want := range map[string][2]string{"container": {"{{.Config.User}}", "65532:65532"}, "network": {"{{.Internal}}", "true"}} {
		ids := strings.Fields(must(s.T, "docker", kind, "ls", "-q", "--filter", "label=meshnode.testnet="+s.name))
		got := strings.Fields(must(s.T, "docker", append([]string{kind, "inspect", "--format", want[0]}, ids...)...))
		if !slices.Equal(slices.Compact(got), want[1:]) {
			s.Errorf("%ss have %s %v", kind, want[0], got)
		}
	}
}

// wantReach checks that only the network stands between far hubs: a visitor in
// n0's container has the key, and is given every address of the other hub.
func (s *scenario) wantReach(hub dockernet.State, want bool) {
	s.Helper()
	reached := make(chan bool)
	addrs := slices.DeleteFunc(slices.Clone(hub.Status.Addrs), func(addr string) bool { return !strings.HasPrefix(addr, "/ip4/10.") })
	for _, addr := range addrs {
		go func() {
			_, err := s.try("exec", "n0", "collect", "--mesh-key=/key/mesh.key", "--peer", addr)
			exit, failed := errors.AsType[*exec.ExitError](err)
			reached <- !failed || exit.ExitCode() == 3 // a split mesh is collected in part
		}()
	}
	some := false
	for range addrs {
		some = <-reached || some
	}
	if some != want || len(addrs) == 0 {
		s.Errorf("n0 reaches %s at one of %v: %t", hub.Name, addrs, some)
	}
}

func TestAStreetFormsByDiscoveryAndOutlivesACutAPartitionAndTwoWipes(t *testing.T) {
	t.Parallel()
	path := testenv.Shared(t, "topologies/shapes/street-12.edges")
	graph, err := topology.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	binary, name := build(t)
	s := &scenario{T: t, binary: binary, name: name, graph: graph, began: time.Now()}
	t.Cleanup(func() {
		s.do("down")
		for _, list := range [][]string{{"ps", "--all"}, {"network", "ls"}, {"volume", "ls"}, {"images"}} {
			if left := must(t, "docker", list...); strings.Contains(left, name) {
				t.Errorf("left behind:\n%s", left)
			}
		}
	})

	s.do("up", "--topology", path)
	formed := s.wantNeighbours(func(_, _ string) bool { return false })
	s.wantReach(formed["n1"], true)
	s.feed()

	s.do("cut", "n0", "n1")
	s.feed()

	west, east := []string{"n0", "n1", "n2", "n3", "n4", "n5"}, []string{"n6", "n7", "n8", "n9", "n10", "n11"}
	s.do("cut", strings.Join(west, ","), strings.Join(east, ","))
	s.feed()
	// These fill the minute that the west takes to notice. It keeps its addresses,
	// and n0 and n5 still share neighbours.
	s.wantConfinement()
	s.wantReach(formed["n5"], false)
	s.do("wait")
	s.wantNeighbours(func(a, b string) bool {
		return a == "n0" && b == "n1" || slices.Contains(west, a) && slices.Contains(east, b)
	})
	s.feed()

	s.do("restore", strings.Join(west, ","), strings.Join(east, ","))
	s.do("wait")
	s.wantNeighbours(func(a, b string) bool { return a == "n0" && b == "n1" })
	s.feed()

	s.do("wipe", "n5", "n7")
	hubOf := wantReadings(t, s.do("collect", "--via=n0", "--format=jsonl"), s.fed)
	for meter := range hubOf {
		if meter != "at-"+hubOf[meter] {
			t.Errorf("meter %s came from %s", meter, hubOf[meter])
		}
	}
}

// These share a turn, so that on two cores the street never waits for them.
func TestSmallTestnets(t *testing.T) {
	t.Parallel()
	t.Run("up fails with the last words of a hub that cannot start", testFailedStart)
	t.Run("the Compose file makes a ring that outlives two hubs", testCompose)
}

func testFailedStart(t *testing.T) {
	binary, name := build(t)
	s := &scenario{T: t, binary: binary, name: name, began: time.Now()}
	t.Cleanup(func() { s.do("down") })
	path := filepath.Join(t.TempDir(), "pair.edges")
	if err := os.WriteFile(path, []byte("a b\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err := s.try("up", "--topology", path, "--tolerate=1", "--", "--bogus")
	if err == nil || !strings.Contains(err.Error(), "stopped: meshnode: unknown flag: --bogus") {
		t.Fatal(err)
	}
}
