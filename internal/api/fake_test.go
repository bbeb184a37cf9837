package api

import (
	"context"
	"io"
	"math"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"meshnode/internal/api/recent"
	"meshnode/internal/api/usage"
	"meshnode/internal/input/live"
	"meshnode/internal/output/export"
	"meshnode/internal/output/table"
	"meshnode/node/reading"
	"meshnode/node/report"
)

// fakeHub lets a test choose a hub's state. The scripts in cmd/meshnode use real ones.
type fakeHub struct {
	recent.Log
	protect chan struct{} // closed once puts are protected
	collect export.Source
	use     *usage.Book

	mu      sync.Mutex
	status  report.Status
	stored  []reading.Reading
	refusal error
	table   report.Meters
	asked   int // for the table
}

func (h *fakeHub) change(f func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	f()
}

func (h *fakeHub) readings() (rs []reading.Reading) {
	h.change(func() { rs = slices.Clone(h.stored) })
	return rs
}

func (h *fakeHub) Put(_ context.Context, rs []reading.Reading) (uint64, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.refusal == nil {
		h.stored = append(h.stored, rs...)
		h.Add(rs)
	}
	return uint64(len(h.stored)), h.refusal
}

func (h *fakeHub) WaitProtected(ctx context.Context, _ uint64) error {
	select {
	case <-h.protect:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (h *fakeHub) Status() (s report.Status) {
	h.change(func() { s = h.status })
	return s
}

func (h *fakeHub) Scrub(context.Context) (report.Scrub, error)   { return report.Scrub{}, nil }
func (h *fakeHub) Repair(context.Context) (report.Repair, error) { return report.Repair{}, nil }

func (h *fakeHub) Retire(_ context.Context, hubs []string, _ bool) (report.Retirement, error) {
	return report.Retirement{Retired: hubs}, nil
}

func (h *fakeHub) Latest() []recent.Meter { return h.Log.Meters() }

func (h *fakeHub) NearbyMeters(ctx context.Context) (report.Meters, error) { return h.Meters(ctx) }

func (h *fakeHub) Meters(context.Context) (table report.Meters, _ error) {
	h.change(func() { table, h.asked = h.table, h.asked+1 })
	return table, nil
}

func (h *fakeHub) Inputs() []*live.Input {
	port := &live.Input{Kind: "p1", Source: "/dev/ttyUSB0"}
	port.Bad.Add(1)
	return []*live.Input{port}
}

func (h *fakeHub) Collect(ctx context.Context, q export.Query, sink export.Sink) (export.Answer, error) {
	return h.collect(ctx, q, sink)
}

func (h *fakeHub) Use(ctx context.Context, q usage.Question) (usage.Page, error) {
	return h.use.Page(ctx, q)
}

type fixture struct {
	*fakeHub
	client *Client
	url    string
	stop   func()
}

func serve(t testing.TB, token string, collect export.Source) fixture {
	hub := &fakeHub{protect: make(chan struct{}), collect: collect, status: report.Status{Name: "a", Tolerate: 2}}
	server, err := Listen(Config{Addr: "127.0.0.1:0", Token: token})
	must(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error)
	hub.use = usage.New(usage.Config{Own: collect, Stored: func() int64 { return math.MaxInt64 }, Zone: time.UTC, Usual: func(string) table.Stat { return "" }})
	go hub.use.Keep(ctx)
	go func() { served <- server.Serve(ctx, hub) }()
	client, err := NewClient(server.Addr(), token)
	must(t, err)
	stop := sync.OnceFunc(func() {
		cancel()
		must(t, <-served)
		client.Close()
	})
	t.Cleanup(stop)
	return fixture{hub, client, "http://" + server.Addr(), stop}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// curl sends a request such as "GET /healthz", with headers such as "Host: x".
func (f fixture) curl(t *testing.T, request, body string, headers ...string) (code int, answer string, readErr error) {
	t.Helper()
	method, path, _ := strings.Cut(request, " ")
	r, err := http.NewRequest(method, f.url+path, strings.NewReader(body))
	must(t, err)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		if r.Header.Set(name, value); name == "Host" {
			r.Host = value
		}
	}
	response, err := f.client.transport.RoundTrip(r)
	must(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return response.StatusCode, string(text), err
}

func (f fixture) expect(t *testing.T, request, body string, code int, part string, headers ...string) {
	t.Helper()
	if got, answer, err := f.curl(t, request, body, headers...); got != code || err != nil || !strings.Contains(answer, part) {
		t.Errorf("%s %q: got %d %.300s, %v; want %d with %s", request, headers, got, answer, err, code, part)
	}
}
