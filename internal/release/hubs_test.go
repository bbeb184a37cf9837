package release

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"meshnode/internal/ident"
	"meshnode/internal/testenv"
	"meshnode/mesh"
)

// A street is hubs on loopback, each a process of some build.
type street struct {
	setup
	t    *testing.T
	dir  string
	hubs []*hub
	put  []string // every reading so far, as readingLine writes it
	days int
}

// A setup says how a street's hubs are linked and run.
type setup struct {
	reach int                   // how many hubs on each side in the ring are neighbours
	flags func(h *hub) []string // of run; may be nil
}

// everyHub is a reach that links all hubs.
const everyHub = 100

type hub struct {
	build
	name, api, addr string
	peers           []*hub    // those that it dials
	process         *exec.Cmd // nil while it is off
}

// status is the part of a hub's status that these tests act on.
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
	WaitingFor      []string `json:"waiting_for"`
}

// newStreet starts a hub of each build, in a ring.
// Their ids rise with their numbers, so the first live one proposes and adopts.
func newStreet(t *testing.T, how setup, of ...build) *street {
	s := &street{t: t, dir: t.TempDir(), setup: how}
	_, err := run(s.dir, of[0].program(), "keygen", "mesh.key")
	check(t, err)
	identities := risingIdentities(t, len(of))
	for i, b := range of {
		h := &hub{name: fmt.Sprint("n", i)}
		writeFiles(t, s.dir, map[string]string{h.name + "/identity.key": identities[i]})
		for j, other := range s.hubs {
			if min(i-j, len(of)+j-i) <= s.reach {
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

var (
	apiAddress = regexp.MustCompile(`(127\.0\.0\.1:\d+)\D`)
	// Each hub has a loopback address of its own, so that no other takes its port while it is off.
	lastHost atomic.Int32
)

// start runs a hub, at the address that it had if it has run before.
func (s *street) start(h *hub, b build) {
	listen, _, _ := strings.Cut(h.addr, "/p2p/")
	if listen == "" {
		n := lastHost.Add(1)
		listen = fmt.Sprintf("/ip4/127.1.%d.%d/tcp/0", n/250, 1+n%250)
	}
	log, err := os.Create(filepath.Join(s.dir, h.name+".log"))
	check(s.t, err)
	defer log.Close()
	h.build, h.process = b, exec.Command(b.program(), "run", "--data", h.name, "--mesh-key", "mesh.key",
		"--name", h.name, "--listen", listen, "--api", "127.0.0.1:0", "--settle", "1s")
	for _, peer := range h.peers {
		h.process.Args = append(h.process.Args, "--peer", peer.addr)
	}
	if s.flags != nil {
		h.process.Args = append(h.process.Args, s.flags(h)...)
	}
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

// upgrade restarts a hub with today's program.
func (s *street) upgrade(h *hub) {
	h.stop(syscall.SIGTERM)
	s.start(h, current)
}

func (s *street) running() []*hub {
	return slices.DeleteFunc(slices.Clone(s.hubs), func(h *hub) bool { return h.process == nil })
}

// command runs a build's program against a hub's API.
func (s *street) command(client build, at *hub, args ...string) (string, error) {
	return run(s.dir, client.program(), append(slices.Clone(args), "--api", at.api)...)
}

// request returns a hub's answer, with its body read.
func (s *street) request(at *hub, method, path, body string) (code int, contentType, text string) {
	request, err := http.NewRequestWithContext(s.t.Context(), method, "http://"+at.api+path, strings.NewReader(body))
	check(s.t, err)
	response, err := http.DefaultClient.Do(request)
	check(s.t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	check(s.t, err)
	return response.StatusCode, response.Header.Get("Content-Type"), string(answer)
}

func (s *street) status(h *hub) (st status) {
	_, _, text := s.request(h, http.MethodGet, "/v1/status", "")
	check(s.t, json.Unmarshal([]byte(text), &st))
	return st
}

// await waits until a hub's status is as wanted.
func (s *street) await(h *hub, what string, wanted func(status) bool) {
	s.t.Helper()
	var last status
	done := false
	defer func() {
		if !done {
			s.t.Logf("the last status of %s: %+v", h.name, last)
		}
	}()
	testenv.Eventually(s.t, h.name+" "+what, func() bool {
		last = s.status(h)
		if done = wanted(last); !done {
			time.Sleep(100 * time.Millisecond) // the hubs need the processor more
		}
		return done
	})
}

// settle waits until the running hubs are all linked, have their margin, and have no work left.
func (s *street) settle() {
	s.t.Helper()
	running := s.running()
	for _, h := range slices.Concat(running, running) {
		neighbours := 0
		for _, other := range running {
			if slices.Contains(h.peers, other) || slices.Contains(other.peers, h) {
				neighbours++
			}
		}
		s.await(h, "has settled", func(st status) bool {
			return st.Settled && st.Tolerates == 2 && len(st.Neighbours) == neighbours
		})
	}
}

func readingLine(hub, meter, at, kwh string) string {
	return strings.Join([]string{hub, meter, at, kwh}, " ")
}

// write gives every running hub further days of readings, and waits until they are protected.
func (s *street) write(days int) { s.writeAt(s.running(), days) }

func (s *street) writeAt(hubs []*hub, days int) {
	from := time.Date(2026, 1, 1+s.days, 0, 0, 0, 0, time.UTC)
	s.days += days
	for i, h := range hubs {
		// Long random values fill columns with few readings, and every collection has to read them all.
		random := rand.New(rand.NewPCG(uint64(i), uint64(s.days)))
		var file strings.Builder
		for n := range 8 * days {
			meter, at := "meter-"+h.name, from.Add(time.Duration(n)*3*time.Hour).Format(time.RFC3339)
			kwh := fmt.Sprintf("%d.%012d", random.IntN(1000), random.Int64N(1e12))
			s.put = append(s.put, readingLine(h.name, meter, at, kwh))
			fmt.Fprintf(&file, `{"meter":%q,"time":%q,"values":{"kwh":%s}}`+"\n", meter, at, kwh)
		}
		writeFiles(s.t, s.dir, map[string]string{"put.jsonl": file.String()})
		_, err := s.command(h.build, h, "put", "--wait", "--timeout", "1m", "put.jsonl")
		check(s.t, err)
	}
}

// collect fails unless a collector exits 0 with exactly what was put.
func (s *street) collect(collector build, args ...string) error {
	out, failure := run(s.dir, collector.program(), append([]string{"collect", "--format", "jsonl"}, args...)...)
	var got []string
	for line := range strings.Lines(out) {
		var r struct {
			Hub, Meter, Time string
			Values           struct{ KWh json.Number }
		}
		if err := json.Unmarshal([]byte(line), &r); err != nil {
			return err
		}
		got = append(got, readingLine(r.Hub, r.Meter, r.Time, r.Values.KWh.String()))
	}
	if missing := lacking(s.put, got); len(missing) > 0 || len(got) != len(s.put) {
		return errors.Join(fmt.Errorf("%w: %d came for %d, and %d are missing", errDiffers, len(got), len(s.put), len(missing)), failure)
	}
	return failure
}

var errDiffers = errors.New("the readings differ")

// collectEveryWay uses each build's collector at each of the hubs, as a visitor and through the API.
func (s *street) collectEveryWay(at []*hub, args ...string) {
	s.t.Helper()
	var collecting sync.WaitGroup // each waits a while for the hubs that are gone
	for _, collector := range everyBuild {
		for _, h := range at {
			for _, way := range [][]string{{"--mesh-key", "mesh.key", "--peer", h.addr}, {"--api", h.api}} {
				collecting.Go(func() {
					if err := s.collect(collector, append(way, args...)...); err != nil {
						s.t.Errorf("the collector of %s, at a hub of %s: %v", collector.name, h.build.name, err)
					}
				})
			}
		}
	}
	if collecting.Wait(); s.t.Failed() {
		s.t.FailNow()
	}
}
