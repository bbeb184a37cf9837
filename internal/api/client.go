package api

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/url"
	"strings"
	"syscall"
	"time"

	"meshnode/internal/hostname"
	"meshnode/internal/input/feed"
	"meshnode/internal/output/export"
	"meshnode/node/reading"
	"meshnode/node/report"
)

// A Client calls one hub. It is safe for concurrent use.
type Client struct {
	addr, base, token string
	// A bare transport follows no redirect and uses no proxy, so readings and
	// the token go only where they were sent.
	transport *http.Transport
}

// NewClient returns a client of the hub at addr, which is HOST:PORT or a URL.
// The token may be empty.
func NewClient(addr, token string) (*Client, error) {
	base := addr
	if !strings.Contains(addr, "://") {
		base = "http://" + addr
	}
	u, err := url.Parse(base)
	if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" || base != addr && u.Port() == "" {
		return nil, fmt.Errorf("--api %q is not HOST:PORT", addr)
	}
	// A hub's own setting may say "every address", and that includes this one.
	if host := u.Hostname(); host == "" || host == "0.0.0.0" {
		u.Host = net.JoinHostPort("127.0.0.1", u.Port())
	}
	return &Client{addr: u.Host, base: strings.TrimSuffix(u.String(), "/"), token: token, transport: &http.Transport{
		DialContext:        dial,
		IdleConnTimeout:    maxSilence, // shorter than the server's, so that no put meets a closing connection
		DisableCompression: true,
	}}, nil
}

func dial(ctx context.Context, network, address string) (net.Conn, error) {
	return hostname.Dial(ctx, &net.Dialer{Timeout: 5 * time.Second}, network, address)
}

// Close drops the client's idle connections.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

// Status returns the hub's state.
func (c *Client) Status(ctx context.Context) (report.Status, error) {
	return call[report.Status](ctx, c, 15*time.Second, http.MethodGet, "/v1/status", nil)
}

// Ping returns nil if the hub is there and lets this client in.
func (c *Client) Ping(ctx context.Context) error {
	_, err := call[PutAnswer](ctx, c, maxSilence, http.MethodPost, "/v1/batches", encodeBatch(nil))
	return err
}

// Scrub has the hub check and mend its column, and waits for at most limit.
func (c *Client) Scrub(ctx context.Context, limit time.Duration) (report.Scrub, error) {
	return call[report.Scrub](ctx, c, limit, http.MethodPost, "/v1/scrub", nil)
}

// Repair has the mesh heal now, and waits for at most limit.
func (c *Client) Repair(ctx context.Context, limit time.Duration) (report.Repair, error) {
	return call[report.Repair](ctx, c, limit, http.MethodPost, "/v1/repair", nil)
}

// Put returns once any number of readings are stored. The hub sets Received.
func (c *Client) Put(ctx context.Context, rs []reading.Reading) (receipt Receipt, _ error) {
	for i := range rs {
		if err := rs[i].Validate(); err != nil {
			return "", fmt.Errorf("reading %d: %w", i+1, err)
		}
	}
	for len(rs) > 0 {
		var batch []reading.Reading
		batch, rs = feed.Cut(rs)
		a, err := call[PutAnswer](ctx, c, 2*maxSilence, http.MethodPost, "/v1/batches", encodeBatch(batch))
		if err != nil {
			return "", err
		}
		if a.Stored != int64(len(batch)) || a.Receipt == "" {
			return "", c.stranger()
		}
		receipt = a.Receipt
	}
	return receipt, nil
}

// WaitProtected returns once that put and all before it are protected, or fails
// after limit, unless that is zero. Every second until then it tells waiting
// the reason, unless that is nil.
func (c *Client) WaitProtected(ctx context.Context, receipt Receipt, limit time.Duration, waiting func(why string)) error {
	for start := time.Now(); receipt != ""; {
		turn := time.Second
		if limit > 0 {
			turn = min(turn, limit-time.Since(start))
		}
		path := "/v1/receipts/" + url.PathEscape(string(receipt)) + "?timeout=" + url.QueryEscape(turn.String())
		a, err := call[receiptAnswer](ctx, c, maxSilence, http.MethodGet, path, nil)
		switch {
		case err != nil || a.Protected:
			return err
		case limit > 0 && time.Since(start) >= limit:
			return fmt.Errorf("gave up after %v: %s", limit, a.Waiting)
		case waiting != nil:
			waiting(a.Waiting)
		}
	}
	return nil
}

// Collect is an export.Source that collects through the hub.
func (c *Client) Collect(ctx context.Context, query export.Query, sink export.Sink) (export.Answer, error) {
	body, err := json.Marshal(query)
	if err != nil {
		return export.Answer{}, err
	}
	// Meters go beside the query, in which a hub of the first release would refuse them.
	path := "/v1/collections"
	// They only spare fetching, so too many for a request's head are left out.
	const longest = 16 << 10
	if meters := (url.Values{"meter": query.OfMeters}).Encode(); meters != "" && len(meters) <= longest {
		path += "?" + meters
	}
	return c.stream(ctx, http.MethodPost, path, body, sink)
}

func (c *Client) stream(ctx context.Context, method, path string, body []byte, sink export.Sink) (export.Answer, error) {
	response, err := c.send(ctx, maxSilence, method, path, body)
	if err != nil {
		return export.Answer{}, err
	}
	defer response.Close()
	if response.contentType != streamType {
		return export.Answer{}, c.stranger()
	}
	return readStream(response, sink)
}

func call[T any](ctx context.Context, c *Client, patience time.Duration, method, path string, body []byte) (v T, _ error) {
	response, err := c.send(ctx, patience, method, path, body)
	if err != nil {
		return v, err
	}
	defer response.Close()
	text, err := io.ReadAll(io.LimitReader(response, maxFrameBytes))
	if err != nil {
		return v, err
	}
	if json.Unmarshal(text, &v) != nil {
		return v, c.stranger()
	}
	return v, nil
}

func (c *Client) stranger() error {
	return fmt.Errorf("what answers at %s is not a meshnode hub's API, or not of this version", c.addr)
}

// send gives up whenever the hub has been silent for as long as patience, unless that is zero.
func (c *Client) send(ctx context.Context, patience time.Duration, method, path string, body []byte) (*response, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	request, err := http.NewRequestWithContext(ctx, method, c.base+path, bytes.NewReader(body))
	if err != nil {
		cancel(nil)
		return nil, err
	}
	if c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	patience = cmp.Or(patience, math.MaxInt64)
	r := &response{ctx: ctx, cancel: cancel, patience: patience}
	r.timer = time.AfterFunc(patience, func() { cancel(fmt.Errorf("the hub at %s has not answered for %v", c.addr, patience)) })
	got, err := c.transport.RoundTrip(request) //nolint:bodyclose // response.Close does
	r.timer.Stop()
	if err != nil {
		defer cancel(nil)
		return nil, c.unreachable(ctx, err)
	}
	r.body, r.contentType = got.Body, got.Header.Get("Content-Type")
	if got.StatusCode == http.StatusOK {
		return r, nil
	}
	defer r.Close()
	refusal := &Error{Code: got.StatusCode}
	if json.NewDecoder(io.LimitReader(r, 64<<10)).Decode(refusal) != nil || refusal.Message == "" {
		return nil, fmt.Errorf("%w (HTTP %d)", c.stranger(), got.StatusCode)
	}
	if refusal.Code == http.StatusUnauthorized {
		refusal.Message += ": give the hub's with --api-token-file"
	}
	return nil, refusal
}

func (c *Client) unreachable(ctx context.Context, err error) error {
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("no hub is running at %s: start one with meshnode run, or name another with --api", c.addr)
	case strings.Contains(err.Error(), "malformed HTTP"):
		return fmt.Errorf("%w; a hub's --api port is not its --listen port", c.stranger())
	}
	return fmt.Errorf("no answer from a hub at %s: %w", c.addr, err)
}

// A response counts only the time spent waiting for the hub against its
// patience, not that which its reader takes.
type response struct {
	ctx         context.Context
	cancel      context.CancelCauseFunc
	body        io.ReadCloser
	contentType string
	timer       *time.Timer
	patience    time.Duration
}

func (r *response) Read(p []byte) (int, error) {
	r.timer.Reset(r.patience)
	defer r.timer.Stop()
	n, err := r.body.Read(p)
	if err != nil && r.ctx.Err() != nil {
		err = context.Cause(r.ctx)
	}
	return n, err
}

func (r *response) Close() {
	r.body.Close()
	r.cancel(nil)
}
