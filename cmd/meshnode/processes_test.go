package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"meshnode/internal/household"
	"meshnode/internal/testenv"
	"meshnode/node/report"
	"meshnode/topology"
)

type hubProcess struct {
	*exec.Cmd
	api, addr string
}

func runProgram(t *testing.T, stdin []byte, args ...string) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.Command("meshnode", args...)
	cmd.Stdin, cmd.Stderr = bytes.NewReader(stdin), &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("meshnode %v: %v\n%s", args, err, &stderr)
	}
	return out
}

func (h *hubProcess) status(t *testing.T) (s report.Status) {
	t.Helper()
	if err := json.Unmarshal(runProgram(t, nil, "status", "--json", "--api", h.api), &s); err != nil {
		t.Fatal(err)
	}
	return s
}

func (h *hubProcess) kill() {
	_ = h.Process.Kill()
	_ = h.Wait()
}

func startHubProcess(t *testing.T, dir, name string, peers []string) *hubProcess {
	log, err := os.Create(filepath.Join(dir, name+".log"))
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	h := &hubProcess{Cmd: exec.Command("meshnode", "run", "--data", filepath.Join(dir, name), "--mesh-key", filepath.Join(dir, "key"),
		"--name", name, "--listen", "/ip4/127.0.0.1/tcp/0", "--api", "127.0.0.1:0", "--settle", "1s")}
	for _, peer := range peers {
		h.Args = append(h.Args, "--peer", peer)
	}
	h.Stderr = log
	if err := h.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(h.kill)
	testenv.Eventually(t, name+" tells its address", func() bool {
		text, _ := os.ReadFile(log.Name())
		if found := regexp.MustCompile(`(127\.0\.0\.1:\d+)\D`).FindSubmatch(text); found != nil {
			h.api = string(found[1])
		}
		return h.api != ""
	})
	h.addr = h.status(t).Addrs[0]
	return h
}

// startEight runs the paper's eight hubs, with their key and folders in dir.
func startEight(t *testing.T, dir string) (names []string, hubs map[string]*hubProcess, settled func() bool) {
	g, err := topology.ReadFile(testenv.Shared(t, "topologies/paper/pairs-8.edges"))
	if err != nil {
		t.Fatal(err)
	}
	names, hubs = g.Hubs(), map[string]*hubProcess{}
	runProgram(t, nil, "keygen", filepath.Join(dir, "key"))
	for _, name := range names {
		var peers []string
		for _, other := range g.Neighbours(name) {
			if hubs[other] != nil {
				peers = append(peers, hubs[other].addr)
			}
		}
		hubs[name] = startHubProcess(t, dir, name, peers)
	}
	settled = func() bool {
		return !slices.ContainsFunc(names, func(name string) bool {
			s := hubs[name].status(t)
			return !s.Settled || len(s.Neighbours) != 6
		})
	}
	testenv.Eventually(t, "the mesh has settled", settled)
	return names, hubs, settled
}

func TestEightProcessesLoseAnyPair(t *testing.T) {
	dir := t.TempDir()
	key := filepath.Join(dir, "key")
	names, hubs, settled := startEight(t, dir)

	var want []string
	for i, name := range names {
		var file bytes.Buffer
		for r := range household.Readings(uint64(i), "meter-"+name, time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC), 30*time.Minute, 10000) {
			line := fmt.Sprintf(`{"hub":%q,"meter":%q,"time":%q,"values":{"kwh":%s}}`, name, r.Meter, r.Time.Format(time.RFC3339), r.Values[0].Text)
			want = append(want, line)
			fmt.Fprintln(&file, line)
		}
		runProgram(t, file.Bytes(), "put", "--wait", "--api", hubs[name].api, "-")
	}
	slices.Sort(want)
	testenv.Eventually(t, "all is folded", settled)
	var data, extra int64
	for _, name := range names {
		s := hubs[name].status(t)
		data, extra = data+s.DataBytes, extra+s.ParityBytes+s.CopyBytes
	}
	overhead := float64(extra) / float64(data)
	if t.Logf("%.3f bytes of parity and copies for each of %d bytes", overhead, data); overhead > 0.42 || overhead < 1.0/3 {
		t.Errorf("the overhead is %.3f", overhead)
	}

	collectsAll := func(entry string, args ...string) {
		out := runProgram(t, nil, append([]string{"collect", "--format", "jsonl", "--mesh-key", key, "--peer", hubs[entry].addr}, args...)...)
		got := strings.Split(strings.TrimSpace(string(out)), "\n")
		for i, line := range got {
			for _, field := range []string{`,"hub_id":"`, `,"received":"`} {
				before, after, _ := strings.Cut(line, field)
				line = before + after[strings.IndexByte(after, '"')+1:]
			}
			got[i] = line
		}
		if slices.Sort(got); !slices.Equal(got, want) {
			t.Fatalf("%v: %d readings of %d, the first being %s", args, len(got), len(want), got[0])
		}
	}
	for i, a := range names {
		for _, b := range names[:i] {
			if entry := slices.IndexFunc(names, func(name string) bool { return name != a && name != b }); !testing.Short() {
				collectsAll(names[entry], "--without", a+","+b)
			}
		}
	}
	for _, name := range names[1:3] {
		hubs[name].kill()
		if err := os.RemoveAll(filepath.Join(dir, name)); err != nil {
			t.Fatal(err)
		}
	}
	collectsAll(names[0])
}
