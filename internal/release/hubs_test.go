package release

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshnode/internal/household"
	"meshnode/internal/ident"
	"meshnode/internal/testenv"
	"meshnode/mesh"
)

// A street is hubs on loopback, each a process of one build or the other.
type street struct {
	t     *testing.T
	dir   string
	hubs  []*hub
	put   []string // every reading so far, as readingLine writes it
	days  int
	flags []string // of run
}

type hub struct {
	build
	name, api, addr string
	peers           []*hub
	process         *exec.Cmd // nil while it is off
}

// status is the part of `status --json` that these tests act on.
type status struct {
	ID          string   `json:"id"`
	Addrs       []string `json:"addrs"`
	Neighbours  []string `json:"neighbours"`
	Settled     bool     `json:"settled"`
	Tolerates   int      `json:"tolerates"`
	Readings    int      `json:"readings"`
	ParityBytes int      `json:"parity_bytes"`

	DataBytes       int      `json:"data_bytes"`
	CopyBytes       int      `json:"copy_bytes"`
	AdoptedBytes    int      `json:"adopted_bytes"`
	AdoptedReadings int      `json:"adopted_readings"`
	HeldUpBy        []string `json:"held_up_by"`
	Problems        []string `json:"problems"`
}

// newStreet starts a hub of each build, in a ring with two neighbours on each side.
// Their ids rise with their numbers, so the first live one proposes and adopts.
func newStreet(t *testing.T, flags []string, of ...build) *street {
	s := &street{t: t, dir: t.TempDir(), flags: flags}
	_, err := run(s.dir, of[0].program, "keygen", "mesh.key")
	check(t, err)
	identities := risingIdentities(t, len(of))
	for i, b := range of {
		h := &hub{name: fmt.Sprint("n", i)}
		writeFiles(t, s.dir, map[string]string{h.name + "/identity.key": identities[i]})
		for j, other := range s.hubs {
			if min(i-j, len(of)+j-i) <= 2 {
				h.peers = append(h.peers, other)
			}
		}
		s.hubs = append(s.hubs, h)
		t.Cleanup(func() {
			if h.stop(syscall.SIGKILL); t.Failed() {
				log, _ := os.ReadFile(filepath.Join(s.dir, h.name+".log"))
				t.Logf("%s, of %s:\n%s", h.name, h.build.name, log)
			}
		})
		s.start(h, b)
	}
	s.settle()
	return s
}

// risingIdentities returns the texts of key files, in order of id.
func risingIdentities(t *testing.T, n int) (texts []string) {
	byID := map[ident.ID]string{}
	for range n {
		dir := t.TempDir()
		key, err := mesh.Identity(dir)
		check(t, err)
		text, err := os.ReadFile(filepath.Join(dir, "identity.key"))
		check(t, err)
		byID[ident.Of(key)] = string(text)
	}
	for _, id := range ident.Sorted(byID) {
		texts = append(texts, byID[id])
	}
	return texts
}

var apiAddress = regexp.MustCompile(`(127\.0\.0\.1:\d+)\D`)

// start runs a hub, at the address that it had if it has run before.
func (s *street) start(h *hub, b build) {
	listen := "/ip4/127.0.0.1/tcp/0"
	if h.addr != "" {
		listen, _, _ = strings.Cut(h.addr, "/p2p/")
	}
	log, err := os.Create(filepath.Join(s.dir, h.name+".log"))
	check(s.t, err)
	defer log.Close()
	h.build, h.process = b, exec.Command(b.program, "run", "--data", h.name, "--mesh-key", "mesh.key", "--name", h.name,
		"--listen", listen, "--api", "127.0.0.1:0", "--settle", "1s")
	for _, peer := range h.peers {
		h.process.Args = append(h.process.Args, "--peer", peer.addr)
	}
	h.process.Args = append(h.process.Args, s.flags...)
	h.process.Dir, h.process.Stderr = s.dir, log
	check(s.t, h.process.Start())
	testenv.Eventually(s.t, h.name+" tells its address", func() bool {
		text, _ := os.ReadFile(log.Name())
		found := apiAddress.FindSubmatch(text)
		if found != nil {
			h.api = string(found[1])
		}
		return found != nil
	})
	h.addr = s.status(h).Addrs[0]
}

func (h *hub) stop(signal syscall.Signal) {
	if h.process != nil {
		_ = h.process.Process.Signal(signal)
		_ = h.process.Wait()
		h.process = nil
	}
}

func (s *street) destroy(hubs ...*hub) {
	for _, h := range hubs {
		h.stop(syscall.SIGKILL)
	}
	for _, h := range hubs {
		check(s.t, os.RemoveAll(filepath.Join(s.dir, h.name)))
	}
}

func (s *street) status(h *hub) (st status) {
	out, err := run(s.dir, h.program, "status", "--json", "--api", h.api)
	check(s.t, errors.Join(err, json.Unmarshal([]byte(out), &st)))
	return st
}

func (s *street) await(what string, done func() bool) {
	s.t.Helper()
	testenv.Eventually(s.t, what, func() bool {
		if done() {
			return true
		}
		time.Sleep(200 * time.Millisecond) // each look starts a process
		return false
	})
}

func (s *street) settle() {
	for _, h := range slices.Concat(s.hubs, s.hubs) {
		s.await(h.name+" has settled", func() bool {
			st := s.status(h)
			return st.Settled && st.Tolerates == 2 && len(st.Neighbours) == 4
		})
	}
}

func (s *street) awaitNeighbours(count int, hubs ...*hub) {
	for _, h := range hubs {
		testenv.Eventually(s.t, h.name+" has its neighbours", func() bool { return len(s.status(h).Neighbours) == count })
	}
}

func readingLine(hub, meter, at, kwh string) string {
	return strings.Join([]string{hub, meter, at, kwh}, " ")
}

// write gives every hub further days of readings, and waits until they are protected.
func (s *street) write(days int) {
	from := time.Date(2026, 1, 1+s.days, 0, 0, 0, 0, time.UTC)
	s.days += days
	for i, h := range s.hubs {
		var file strings.Builder
		for r := range household.Readings(uint64(i), "meter-"+h.name, from, 30*time.Minute, 48*days) {
			at := r.Time.Format(time.RFC3339)
			s.put = append(s.put, readingLine(h.name, r.Meter, at, r.Values[0].Text))
			fmt.Fprintf(&file, `{"meter":%q,"time":%q,"values":{"kwh":%s}}`+"\n", r.Meter, at, r.Values[0].Text)
		}
		writeFiles(s.t, s.dir, map[string]string{"put.jsonl": file.String()})
		_, err := run(s.dir, h.program, "put", "--wait", "--timeout", "1m", "--api", h.api, "put.jsonl")
		check(s.t, err)
	}
}

// collect fails unless a collector exits 0 with exactly what was put.
func (s *street) collect(collector build, args ...string) error {
	out, failure := run(s.dir, collector.program, append([]string{"collect", "--format", "jsonl"}, args...)...)
	var got []string
	for line := range strings.Lines(out) {
		var r struct {
			Hub, Meter, Time string
			Values           struct{ KWh json.Number }
		}
		check(s.t, json.Unmarshal([]byte(line), &r))
		got = append(got, readingLine(r.Hub, r.Meter, r.Time, r.Values.KWh.String()))
	}
	if missing := lacking(s.put, got); len(missing) > 0 || len(got) != len(s.put) {
		return errors.Join(fmt.Errorf("%w: %d came for %d, and %d are missing", errDiffers, len(got), len(s.put), len(missing)), failure)
	}
	return failure
}

var errDiffers = errors.New("the readings differ")

// collectEveryWay uses each collector at each of the hubs, as a visitor and through the API.
func (s *street) collectEveryWay(collectors []build, at []*hub, args ...string) {
	s.t.Helper()
	for _, collector := range collectors {
		for _, h := range at {
			for _, way := range [][]string{{"--mesh-key", "mesh.key", "--peer", h.addr}, {"--api", h.api}} {
				if err := s.collect(collector, append(way, args...)...); err != nil {
					s.t.Fatalf("the collector of %s, at a hub of %s: %v", collector.name, h.build.name, err)
				}
			}
		}
	}
}
