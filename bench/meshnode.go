package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/creack/pty"
	"golang.org/x/sync/errgroup"

	"meshnode/internal/api"
	"meshnode/internal/ident"
	"meshnode/internal/output"
	"meshnode/internal/output/export"
	"meshnode/internal/segment"
	"meshnode/mesh"
	"meshnode/node"
	"meshnode/node/reading"
)

// A meshSystem is a street of hubs, each a process of the real program.
type meshSystem struct {
	settings
	hubs  [hubs]*hubProcess
	edges int
}

type hubProcess struct {
	args   []string
	addr   string
	cmd    *exec.Cmd
	client *api.Client
	port   *os.File // the meter's end of its P1 port
}

func (m *meshSystem) keyFile() string { return filepath.Join(m.Dir, "mesh.key") }

func startMesh(ctx context.Context, s settings, meters bool) (system, error) {
	m, g := &meshSystem{settings: s}, street(hubs)
	if err := mesh.WriteKey(m.keyFile()); err != nil {
		return nil, err
	}
	for i := range m.hubs {
		dir, listen, apiAddr := filepath.Join(s.Dir, "store", hubName(i)), fmt.Sprint("/ip4/127.0.0.1/tcp/", 4000+i), fmt.Sprint("127.0.0.1:", 5000+i)
		key, err := mesh.Identity(dir)
		if err != nil {
			return nil, err
		}
		h := &hubProcess{addr: listen + "/p2p/" + ident.Of(key).String(), args: []string{
			"run", "--data", dir, "--mesh-key", m.keyFile(), "--name", hubName(i), "--listen", listen, "--api", apiAddr, "--log-level", "error",
			"--settle", "5s",
		}}
		for j, other := range m.hubs[:i] {
			if g.Linked(hubName(i), hubName(j)) {
				h.args, m.edges = append(h.args, "--peer", other.addr), m.edges+1
			}
		}
		if meters {
			var hubEnd *os.File
			if h.port, hubEnd, err = pty.Open(); err != nil {
				return nil, err
			}
			defer hubEnd.Close()
			h.args = append(h.args, "--p1", hubEnd.Name(), "--p1-baud", "115200")
		}
		if h.client, err = api.NewClient(apiAddr, ""); err != nil {
			return nil, err
		}
		m.hubs[i] = h
		if err := m.start(ctx, h); err != nil {
			return nil, err
		}
	}
	return m, m.settle(ctx)
}

func (m *meshSystem) start(ctx context.Context, h *hubProcess) error {
	h.cmd = command(ctx, m.Program, h.args...)
	h.cmd.Stderr = os.Stderr
	if err := h.cmd.Start(); err != nil {
		return err
	}
	return until(ctx, func() error { return h.client.Ping(ctx) })
}

func (h *hubProcess) stop(signal syscall.Signal) {
	if h.cmd != nil {
		_ = h.cmd.Process.Signal(signal)
		_ = h.cmd.Wait()
		h.cmd = nil
	}
}

// settle also hangs up, so that the API's connections add nothing to the traffic.
func (m *meshSystem) settle(ctx context.Context) error {
	for _, h := range slices.Concat(m.hubs[:], m.hubs[:]) {
		err := until(ctx, func() error {
			s, err := h.client.Status(ctx)
			if err == nil && !s.Settled {
				err = fmt.Errorf("%s does not settle: %q", s.Name, s.Problems)
			}
			return err
		})
		if h.client.Close(); err != nil {
			return err
		}
	}
	return nil
}

func (m *meshSystem) prepare(load [hubs][]reading.Reading) (func(context.Context) error, error) {
	return func(ctx context.Context) error {
		var group errgroup.Group
		for i, readings := range load {
			if len(readings) == 1 {
				group.Go(func() error { return m.post(ctx, i, readings[0]) })
			} else if len(readings) > 0 {
				group.Go(func() error { return m.put(ctx, i, readings) })
			}
		}
		return group.Wait()
	}, nil
}

func (m *meshSystem) put(ctx context.Context, hub int, readings []reading.Reading) error {
	receipt, err := m.hubs[hub].client.Put(ctx, readings)
	if err != nil {
		return err
	}
	return m.hubs[hub].client.WaitProtected(ctx, receipt, 0, func(string) {})
}

// post stores and waits in one request, as a program with one reading would.
func (m *meshSystem) post(ctx context.Context, hub int, r reading.Reading) error {
	url := fmt.Sprintf("http://127.0.0.1:%d/v1/readings?format=jsonl&wait=true", 5000+hub)
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(message(r)))
	if err != nil {
		return err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	var answer api.PutAnswer
	if err = errors.Join(err, json.Unmarshal(text, &answer)); err != nil || !answer.Protected {
		return fmt.Errorf("the hub answered %s: %w", text, err)
	}
	return nil
}

func (m *meshSystem) telegram(hub int, text []byte) error {
	_, err := m.hubs[hub].port.Write(text)
	return err
}

func (m *meshSystem) contents(ctx context.Context) (readings, size float64, err error) {
	if err := m.settle(ctx); err != nil {
		return 0, 0, err
	}
	for _, h := range m.hubs {
		s, err := h.client.Status(ctx)
		if err != nil {
			return 0, 0, err
		}
		readings, size = readings+float64(s.Readings), size+float64(s.DataBytes+s.ParityBytes+s.CopyBytes)
	}
	return readings, size, nil
}

// lose kills the two hubs furthest from where the collector enters.
func (m *meshSystem) lose(ctx context.Context) error {
	for _, h := range m.hubs[hubs-2:] {
		h.stop(syscall.SIGKILL)
	}
	return pause(ctx, 2*time.Second) // for the others to have told each other
}

// collect is what the collect command does, from dialling to JSON Lines.
func (m *meshSystem) collect(ctx context.Context) (int, error) {
	key, err := mesh.ReadKey(m.keyFile())
	if err != nil {
		return 0, err
	}
	w, err := output.New(io.Discard, "jsonl")
	if err != nil {
		return 0, err
	}
	result, err := export.Job{TempDir: m.Dir}.Run(ctx, func(ctx context.Context, _ export.Query, sink export.Sink) (export.Answer, error) {
		c, err := node.Visit(ctx, key, []string{m.hubs[0].addr}, node.CollectOptions{}, func(from node.Origin, s node.Segment) error {
			parsed, err := segment.Parse(s.Bytes())
			if err != nil {
				return err
			}
			return sink(from, parsed)
		})
		return export.Answer{Collection: c}, err
	}, w)
	if err == nil && !result.Whole() {
		err = fmt.Errorf("the collection is not whole: %+v", result)
	}
	return int(result.Written + result.Repeats), errors.Join(err, w.Close())
}

func (m *meshSystem) pids() (pids []int) {
	for _, h := range m.hubs {
		if h.cmd != nil {
			pids = append(pids, h.cmd.Process.Pid)
		}
	}
	return pids
}

func (m *meshSystem) links() int           { return m.edges }
func (m *meshSystem) clientBytes() float64 { return 0 } // a P1 port is no network

func (m *meshSystem) close() {
	for _, h := range m.hubs {
		h.stop(syscall.SIGTERM)
	}
}
