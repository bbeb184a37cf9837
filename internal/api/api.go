// Package api is a hub's local HTTP interface, both ends of it: the routes that
// the commands use, plain ones for curl, the status page and the metrics.
// docs/api.md describes them.
package api

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"

	"meshnode/internal/api/recent"
	"meshnode/internal/api/usage"
	"meshnode/internal/input/feed"
	"meshnode/internal/input/live"
	"meshnode/internal/output/export"
	"meshnode/internal/wording"
	"meshnode/node/reading"
	"meshnode/node/report"
)

// DefaultAddr is where a hub serves unless it is told otherwise.
const DefaultAddr = "127.0.0.1:4880"

// Hub is what the server serves. Its methods are called concurrently.
type Hub interface {
	// Put returns once the readings are stored. A later put has a larger number.
	Put(context.Context, []reading.Reading) (uint64, error)
	// WaitProtected returns once that put and all before it are protected.
	WaitProtected(ctx context.Context, put uint64) error
	Status() report.Status
	Scrub(context.Context) (report.Scrub, error)
	Repair(context.Context) (report.Repair, error)
	Retire(ctx context.Context, hubs []string, writeOff bool) (report.Retirement, error)
	Collect(context.Context, export.Query, export.Sink) (export.Answer, error)
	Meters(context.Context) (report.Meters, error)
	NearbyMeters(context.Context) (report.Meters, error)
	// Latest is the last few minutes of the hub's own meters.
	Latest() []recent.Meter
	// Use fails only for a question that is wrong.
	Use(context.Context, usage.Question) (usage.Page, error)
	Inputs() []*live.Input
}

// A Receipt names a put for as long as the hub runs.
type Receipt string

// PutAnswer says what became of a put.
type PutAnswer struct {
	feed.Result
	Receipt   Receipt `json:"receipt,omitempty"`
	Protected bool    `json:"protected"`
	// Notices say how the readings sit with the hub's zone, and with those that it had.
	Notices []string `json:"notices,omitempty"`
	Error   string   `json:"error,omitempty"`
}

// overview is all that the page shows.
type overview struct {
	Status  report.Status  `json:"status"`
	Margin  string         `json:"margin"`
	Level   wording.Level  `json:"level"`
	Notices []string       `json:"notices"`
	Meters  []recent.Meter `json:"meters"`
}

// An Error is a refusal, with the HTTP status that it travels under.
type Error struct {
	Code    int    `json:"-"`
	Message string `json:"error"`
}

func (e *Error) Error() string { return e.Message }

// Full marks an error of Hub.Put as a refusal for want of space.
func Full(err error) error { return &Error{http.StatusInsufficientStorage, err.Error()} }

var errStopping = &Error{http.StatusServiceUnavailable, "the hub is stopping"}

func badRequest(err error) error { return &Error{http.StatusBadRequest, err.Error()} }

func codeOf(err error) int {
	if refusal, ok := errors.AsType[*Error](err); ok {
		return refusal.Code
	}
	switch {
	case errors.As(err, new(feed.InputError)):
		return http.StatusBadRequest
	case errors.Is(err, context.Canceled):
		return http.StatusServiceUnavailable
	}
	return http.StatusInternalServerError
}

func writeError(w http.ResponseWriter, err error) {
	writeJSON(w, codeOf(err), Error{Message: err.Error()})
}

func writeJSON[T any](w http.ResponseWriter, code int, v T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(v) // fails only if the client has gone
}
