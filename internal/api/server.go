package api

import (
	"context"
	"crypto/rand"
	"embed"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/net/netutil"

	"meshnode/internal/wording"
	"meshnode/node/report"
)

// Limits on what clients can make a hub hold.
const (
	maxConnections = 128
	maxPuts        = 4 // being read and stored at once; more wait their turn
	maxCollections = 2
	// maxSilence is how long one end waits for the other in mid-request.
	maxSilence = time.Minute
)

//go:embed page
var page embed.FS

// Config says where a server listens and whom it lets in.
type Config struct {
	Addr    string // HOST:PORT
	Token   string // if set, every request must carry it
	Version string
	Logger  *slog.Logger
}

// A Server serves one hub.
type Server struct {
	cfg      Config
	listener net.Listener
	hub      Hub
	serving  context.Context // ends when Serve does
	nearby   tableCache

	run         string        // tells this run's receipts from those of earlier ones
	lastPut     atomic.Uint64 // the largest in any receipt
	puts        turns
	collections turns
}

// ErrNeedsToken refuses to serve beyond loopback without a token.
var ErrNeedsToken = errors.New("is not a loopback address, so the API needs --api-token-file (meshnode keygen --token FILE makes one)")

// Listen takes the address, so that a port in use is found before the hub starts.
func Listen(cfg Config) (*Server, error) {
	addr, err := net.ResolveTCPAddr("tcp", cfg.Addr)
	if err != nil {
		return nil, fmt.Errorf("--api: %w", err)
	}
	if cfg.Token == "" && !addr.IP.IsLoopback() {
		return nil, fmt.Errorf("--api %s %w", cfg.Addr, ErrNeedsToken)
	}
	network := "tcp"
	if addr.IP.To4() != nil {
		network = "tcp4" // Go would take 0.0.0.0 to mean every IPv6 address too
	}
	listener, err := net.ListenTCP(network, addr)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("--api %s: the address is already in use; is another hub running?", cfg.Addr)
	} else if err != nil {
		return nil, fmt.Errorf("--api: %w", err)
	}
	return &Server{
		cfg:         cfg,
		listener:    netutil.LimitListener(listener, maxConnections),
		run:         rand.Text()[:10],
		puts:        make(turns, maxPuts),
		collections: make(turns, maxCollections),
	}, nil
}

// Addr returns the HOST:PORT that the server has taken.
func (s *Server) Addr() string { return s.listener.Addr().String() }

// Close gives the address back. Serve does that itself when it returns.
func (s *Server) Close() error { return s.listener.Close() }

// Serve answers until ctx ends, and then lets the requests under way finish.
func (s *Server) Serve(ctx context.Context, hub Hub) error {
	s.hub, s.serving = hub, ctx
	server := &http.Server{
		Handler:           guard(s.cfg.Token, s.routes()),
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       maxSilence, // uploads and long answers renew these two
		WriteTimeout:      maxSilence,
		IdleTimeout:       2 * maxSilence,
		MaxHeaderBytes:    32 << 10,
	}
	if s.cfg.Logger != nil {
		server.ErrorLog = slog.NewLogLogger(s.cfg.Logger.Handler(), slog.LevelWarn)
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(s.listener) }()
	select {
	case err := <-failed:
		return fmt.Errorf("serving the API: %w", err)
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 3*time.Second)
	defer cancel()
	if server.Shutdown(grace) != nil {
		return server.Close()
	}
	return nil
}

func (s *Server) routes() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, page, "page/index.html") })
	mux.Handle("GET /page/", http.FileServerFS(page))
	mux.HandleFunc("GET /healthz", s.health)
	mux.Handle("GET /metrics", s.metrics())
	mux.Handle("GET /v1/status", answer(s.status))
	mux.Handle("GET /v1/overview", answer(s.overview))
	mux.HandleFunc("GET /v1/meters", s.getMeters)
	mux.HandleFunc("GET /v1/use", s.getUse)
	mux.Handle("POST /v1/scrub", answer(s.hub.Scrub))
	mux.Handle("POST /v1/repair", answer(s.hub.Repair))
	mux.HandleFunc("POST /v1/retire", s.retire)
	mux.HandleFunc("POST /v1/readings", s.putText)
	mux.HandleFunc("GET /v1/readings", s.getText)
	mux.HandleFunc("POST /v1/batches", s.putBatch)
	mux.HandleFunc("GET /v1/own", s.getOwn)
	mux.HandleFunc("GET /v1/own/segments", s.streamOwn)
	mux.HandleFunc("GET /v1/receipts/{receipt}", s.getReceipt)
	mux.HandleFunc("POST /v1/collections", s.streamSegments)
	return mux
}

// answer serves the result of a call, however long the call takes, as JSON.
func answer[T any](call func(context.Context) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		out := patient(w)
		if v, err := call(r.Context()); err != nil {
			writeError(out, err)
		} else {
			writeJSON(out, http.StatusOK, v)
		}
	}
}

func (s *Server) status(context.Context) (report.Status, error) {
	status := s.hub.Status()
	// Scripts get [] for an empty list, never null.
	for _, list := range []*[]string{&status.Neighbours, &status.Addrs, &status.Silent, &status.HeldUpBy, &status.Problems} {
		if *list == nil {
			*list = []string{}
		}
	}
	return status, nil
}

func (s *Server) overview(ctx context.Context) (overview, error) {
	status, err := s.status(ctx)
	margin, level := wording.Margin(status)
	return overview{status, margin, level, wording.Notices(status), s.hub.Latest()}, err
}

// health needs no token, so it tells no more than whether readings are taken.
func (s *Server) health(w http.ResponseWriter, _ *http.Request) {
	if s.hub.Status().Refusing != "" {
		http.Error(w, "refusing new readings", http.StatusServiceUnavailable)
		return
	}
	_, _ = io.WriteString(w, "ok\n")
}

// turns lets a few requests run at once.
type turns chan struct{}

func (t turns) take(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, maxSilence/2)
	defer cancel()
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return &Error{http.StatusServiceUnavailable, fmt.Sprintf("the hub is busy with %d other such requests", cap(t))}
	}
}

func (t turns) release() { <-t }

// maxStall is how long a client may stop reading an answer, as a pager does.
const maxStall = 10 * time.Minute

// A patientWriter has a deadline for each write, and none for the whole answer.
type patientWriter struct{ http.ResponseWriter }

func patient(w http.ResponseWriter) patientWriter { return patientWriter{w} }

func (w patientWriter) Write(p []byte) (int, error) {
	_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(maxStall))
	return w.ResponseWriter.Write(p)
}

func (w patientWriter) Flush() { _ = http.NewResponseController(w.ResponseWriter).Flush() }

// limited returns the request's body, refusing at once one that says it is too large.
func limited(w http.ResponseWriter, r *http.Request, limit int64) (io.Reader, error) {
	if r.ContentLength > limit {
		return nil, &Error{http.StatusRequestEntityTooLarge, fmt.Sprintf("the request has %d bytes, and the limit is %d", r.ContentLength, limit)}
	}
	return &patientReader{body: http.MaxBytesReader(w, r.Body, limit), conn: http.NewResponseController(w)}, nil
}

// A patientReader has a deadline for each read, and none for the whole request.
type patientReader struct {
	body io.Reader
	conn *http.ResponseController
	err  error
}

func (r *patientReader) Read(p []byte) (n int, _ error) {
	// A deadline set after the body's end would cancel the request's context.
	if r.err == nil {
		_ = r.conn.SetReadDeadline(time.Now().Add(maxSilence))
		n, r.err = r.body.Read(p)
	}
	if large, ok := errors.AsType[*http.MaxBytesError](r.err); ok {
		r.err = &Error{http.StatusRequestEntityTooLarge, fmt.Sprintf("the request is over the limit of %d bytes", large.Limit)}
	}
	return n, r.err
}
