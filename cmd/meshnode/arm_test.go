package main

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"flag"
	"fmt"
	"hash/fnv"
	"io"
	"maps"
	"math/rand/v2"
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
	"meshnode/internal/testenv"
	"meshnode/node/report"
)

var withPis = flag.Bool("pi", false, "run the trials of ARMv6 hubs, under qemu")

// A piTrial is a mesh of processes, some of them 32-bit. The commands that talk to them are native.
type piTrial struct {
	*testing.T
	dir  string
	pi   []string // the command line of a 32-bit meshnode
	hubs map[string]*piHub
}

type piHub struct {
	*exec.Cmd
	api, addr string
}

func newPiTrial(t *testing.T) *piTrial {
	if !*withPis {
		t.Skip("needs -pi")
	}
	p := &piTrial{T: t, dir: t.TempDir(), hubs: map[string]*piHub{}}
	p.pi = []string{testenv.Program(t, "qemu-arm"), "-cpu", "arm1176", p.path("meshnode32")}
	build := exec.Command("go", "build", "-o", p.path("meshnode32"), ".")
	build.Env = append(os.Environ(), "CGO_ENABLED=0", "GOARCH=arm", "GOARM=6")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	p.run(nil, io.Discard, "keygen", p.path("key"))
	return p
}

func (p *piTrial) path(name string) string { return filepath.Join(p.dir, name) }

func (p *piTrial) must(err error) {
	if p.Helper(); err != nil {
		p.Fatal(err)
	}
}

func (p *piTrial) run(in io.Reader, out io.Writer, args ...string) {
	p.Helper()
	var stderr bytes.Buffer
	cmd := exec.Command("meshnode", args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = in, out, &stderr
	if err := cmd.Run(); err != nil {
		p.Fatalf("meshnode %v: %v\n%s", args, err, &stderr)
	}
}

// start runs a hub, or runs it again, linked to those of its neighbours that have been started.
func (p *piTrial) start(name string, program []string, neighbours ...string) {
	args := slices.Concat(program, []string{"run", "--data", p.path(name), "--mesh-key", p.path("key"), "--name", name,
		"--listen", "/ip4/127.0.0.1/tcp/0", "--api", "127.0.0.1:0", "--settle", "2s"})
	for _, other := range neighbours {
		if p.hubs[other] != nil {
			args = append(args, "--peer", p.hubs[other].addr)
		}
	}
	log, err := os.Create(p.path(name + ".log"))
	p.must(err)
	defer log.Close()
	h := &piHub{Cmd: exec.Command(args[0], args[1:]...)}
	h.Stderr, p.hubs[name] = log, h
	p.must(h.Start())
	p.Cleanup(func() {
		_, _ = h.Process.Kill(), h.Wait()
		if text, _ := os.ReadFile(log.Name()); p.Failed() {
			p.Logf("%s:\n%.4000s", name, text)
		}
	})
	running := regexp.MustCompile(`api=http://(\S+)\n(?s:.*?)msg=listening addr=(\S+)\n`)
	testenv.Eventually(p, name+" runs", func() bool {
		text, _ := os.ReadFile(log.Name())
		if found := running.FindSubmatch(text); found != nil {
			h.api, h.addr = string(found[1]), string(found[2])
		}
		return h.api != ""
	})
}

func (p *piTrial) stop(name string, signal syscall.Signal) {
	p.Helper()
	p.must(p.hubs[name].Process.Signal(signal))
	if err := p.hubs[name].Wait(); signal == syscall.SIGTERM {
		p.must(err)
	}
}

func (p *piTrial) status(name string) (s report.Status) {
	var out bytes.Buffer
	p.run(nil, &out, "status", "--json", "--api", p.hubs[name].api)
	p.must(json.Unmarshal(out.Bytes(), &s))
	return s
}

func (p *piTrial) settle(links int) {
	for name := range p.hubs {
		testenv.Eventually(p, name+" has settled", func() bool {
			time.Sleep(200 * time.Millisecond) // asking costs an emulated hub much
			s := p.status(name)
			return s.Settled && len(s.Neighbours) == links && s.Tolerates == 2
		})
	}
}

// A lineSum stands for lines in any order.
type lineSum struct {
	count int
	sum   uint64
}

func (s *lineSum) add(line []byte) {
	hash := fnv.New64a()
	hash.Write(line)
	s.count, s.sum = s.count+1, s.sum+hash.Sum64()
}

// collect has a hub collect, and visits each reading's line of JSON.
func (p *piTrial) collect(name string, visit func(line []byte)) {
	p.Helper()
	file, err := os.Create(p.path("collected"))
	p.must(err)
	defer file.Close()
	p.run(nil, file, "collect", "--format", "jsonl", "--api", p.hubs[name].api)
	lines := bufio.NewScanner(io.NewSectionReader(file, 0, 1<<40))
	for lines.Scan() {
		visit(lines.Bytes())
	}
	p.must(lines.Err())
}

func TestPiKeepsItsStore(t *testing.T) {
	p, random, when := newPiTrial(t), rand.New(rand.NewPCG(1, 1)), time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	var want, got lineSum
	// Each part is 4 MB that do not compress. The first becomes a table, the second
	// moves both into volumes, and its end is read back from the log.
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL, syscall.SIGTERM} {
		p.start("pi", p.pi)
		var file bytes.Buffer
		for range 200_000 {
			var values []string
			for _, name := range "abcde" {
				values = append(values, fmt.Sprintf(`"%c":%d`, name, 1e8+random.IntN(9e8)))
			}
			when = when.Add(time.Second)
			stamp, object := when.Format(time.RFC3339), "{"+strings.Join(values, ",")+"}"
			fmt.Fprintf(&file, "{\"meter\":\"m\",\"time\":%q,\"values\":%s}\n", stamp, object)
			want.add([]byte(stamp + object))
		}
		p.run(&file, io.Discard, "put", "--api", p.hubs["pi"].api, "-")
		p.stop("pi", signal)
	}
	p.start("pi", p.pi)
	p.collect("pi", func(line []byte) {
		var r struct {
			Time   string
			Values json.RawMessage
		}
		p.must(json.Unmarshal(line, &r))
		got.add(append([]byte(r.Time), r.Values...))
	})
	volumes, _ := filepath.Glob(p.path("pi/volumes/*.vol"))
	if wrecks, _ := filepath.Glob(p.path("pi/*damaged*")); got != want || len(wrecks) > 0 || len(volumes) == 0 {
		t.Errorf("%d of %d readings came back, or some differ; it has the volumes %v and the wrecks %v", got.count, want.count, volumes, wrecks)
	}
}

func TestPisInAMeshLoseTwoHolders(t *testing.T) {
	const week, londonReadings = 7 * 24 * 3600, 69_115
	p, london := newPiTrial(t), testenv.Shared(t, "readings/lcl-12-households-2013-jan-apr.csv")
	// A ring, in which each hub reaches two on either side.
	names := []string{"pc0", "pi1", "pc2", "pi3", "pc4", "pi5"}
	isPi := func(name string) bool { return strings.HasPrefix(name, "pi") }
	start := func(name string) {
		i, program := slices.Index(names, name), []string{"meshnode"}
		if isPi(name) {
			program = p.pi
		}
		p.start(name, program, names[(i+1)%6], names[(i+2)%6], names[(i+4)%6], names[(i+5)%6])
	}
	for _, name := range names {
		start(name)
	}
	p.settle(4)

	// Both files go to hubs that will be lost. Telegrams are too slow to read under emulation.
	symbols := map[string]int{}
	for _, h := range p.status("pc0").Hubs {
		symbols[h.Name] = h.ParitySymbols
	}
	byParity := slices.SortedStableFunc(slices.Values(names), func(a, b string) int { return cmp.Compare(symbols[b], symbols[a]) })
	pc, pi := byParity[slices.IndexFunc(byParity, func(name string) bool { return !isPi(name) })], byParity[slices.IndexFunc(byParity, isPi)]
	for _, name := range names {
		if name != pc {
			p.run(nil, io.Discard, "put", "--wait", "--api", p.hubs[name].api, london)
		}
	}
	telegrams, sink := io.Pipe()
	defer telegrams.Close()
	go func() {
		out, n := bufio.NewWriter(sink), 0
		for telegram := range household.Telegrams(1, time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)) {
			if _, err := out.Write(telegram); err != nil || n == week-1 {
				break
			}
			n++
		}
		sink.CloseWithError(out.Flush())
	}()
	p.run(telegrams, io.Discard, "put", "--wait", "--api", p.hubs[pc].api, "-")
	p.settle(4)

	var want, got lineSum
	inLondon := 0
	p.collect(pc, func(line []byte) {
		if want.add(line); bytes.Contains(line, []byte(`"meter":"MAC`)) {
			inLondon++
		}
	})
	// A telegram is a reading of electricity, and now and then one of gas.
	if others := want.count - inLondon; inLondon != 5*londonReadings || others < week || others > week+week/100 {
		t.Fatalf("the mesh has %d readings from London, and %d from telegrams", inLondon, others)
	}

	for _, name := range names {
		p.stop(name, syscall.SIGTERM)
	}
	clear(p.hubs)
	for _, name := range names {
		start(name)
	}
	p.settle(4)
	for _, name := range []string{pc, pi} {
		if p.status(name).ParityBytes == 0 {
			t.Fatalf("%s holds no parity; the plan has %v", name, symbols)
		}
	}
	for _, name := range []string{pc, pi} {
		p.stop(name, syscall.SIGKILL)
		p.must(os.RemoveAll(p.path(name)))
		delete(p.hubs, name)
	}
	left := slices.Sorted(maps.Keys(p.hubs))
	if p.collect(left[slices.IndexFunc(left, isPi)], got.add); got != want {
		t.Errorf("without %s and %s, %d of %d readings came back, or some differ", pc, pi, got.count, want.count)
	}
}
