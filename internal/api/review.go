package api

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"meshnode/internal/api/overlap"
	"meshnode/internal/input/file"
	"meshnode/internal/output/export"
	"meshnode/node/report"
)

// A Keeper is a Hub that can say what it has stored itself, without asking the mesh.
type Keeper interface {
	// Zone is nil if the hub was given none.
	Zone() *time.Location
	OwnMeters(context.Context) report.Meters
	CollectOwn(context.Context, export.Query, export.Sink) (export.Answer, error)
}

// ownAnswer is what a hub has before a put.
type ownAnswer struct {
	Zone  string        `json:"zone,omitempty"` // unless it is UTC
	Table report.Meters `json:"table"`
}

var errNoKeeper = &Error{http.StatusNotFound, "this hub does not list its own readings"}

func (s *Server) own(ctx context.Context) (a ownAnswer, _ error) {
	keeper, ok := s.hub.(Keeper)
	if !ok {
		return a, errNoKeeper
	}
	if zone := keeper.Zone(); zone != nil && differsFromUTC(zone) {
		a.Zone = zone.String()
	}
	a.Table = keeper.OwnMeters(ctx)
	return a, nil
}

func differsFromUTC(zone *time.Location) bool {
	now := time.Now().In(zone)
	_, offset := now.Zone()
	_, otherSeason := now.AddDate(0, 6, 0).Zone()
	return offset != 0 || otherSeason != 0
}

func (s *Server) collectOwn(ctx context.Context, q export.Query, sink export.Sink) (export.Answer, error) {
	keeper, ok := s.hub.(Keeper)
	if !ok {
		return export.Answer{}, errNoKeeper
	}
	if err := s.collections.take(ctx); err != nil {
		return export.Answer{}, err
	}
	defer s.collections.release()
	return keeper.CollectOwn(ctx, q, sink)
}

func (s *Server) getOwn(w http.ResponseWriter, r *http.Request) { answer(s.own)(w, r) }

func (s *Server) streamOwn(w http.ResponseWriter, r *http.Request) {
	p := paramsOf(r)
	query := export.Query{From: p.time("from", time.UTC), To: p.time("to", time.UTC)}
	if err := p.done(); err != nil {
		writeError(w, err)
		return
	}
	writeStream(w, r, s.collectOwn, query)
}

func (c *Client) collectOwn(ctx context.Context, q export.Query, sink export.Sink) (export.Answer, error) {
	period := url.Values{"from": {q.From.UTC().Format(time.RFC3339Nano)}, "to": {q.To.UTC().Format(time.RFC3339Nano)}}
	return c.stream(ctx, http.MethodGet, "/v1/own/segments?"+period.Encode(), nil, sink)
}

// A Review holds a put against the hub's zone and its earlier readings. It never fails the put.
type Review struct {
	*overlap.Check
	zone   string
	source export.Source
}

// Review is called before a put. A hub of an earlier release gives one that finds nothing.
func (c *Client) Review(ctx context.Context) *Review {
	own, err := call[ownAnswer](ctx, c, maxSilence, http.MethodGet, "/v1/own", nil)
	return newReview(own, err, c.collectOwn)
}

func (s *Server) review(ctx context.Context) *Review {
	own, err := s.own(ctx)
	return newReview(own, err, s.collectOwn)
}

func newReview(own ownAnswer, err error, source export.Source) *Review {
	if err != nil {
		own = ownAnswer{Table: report.Meters{Complete: true}}
	}
	return &Review{Check: overlap.New(own.Table), zone: own.Zone, source: source}
}

// OfZone needs only the file's start, and may be called beside Add.
func (r *Review) OfZone(summary *file.Summary) (notices []string) {
	if r.zone != "" && summary.AssumedUTC() && summary.Readings > 0 {
		notices = append(notices, fmt.Sprintf("the file's times have no zone and were taken as UTC, but the hub is in %s; "+
			"local times need --tz %[1]s", r.zone))
	}
	return notices
}

// Notices is called once all of the file is stored.
func (r *Review) Notices(ctx context.Context, summary *file.Summary) []string {
	found, err := r.Find(ctx, r.source)
	if err != nil {
		found = append(found, "the readings could not be compared with those stored before: "+err.Error())
	}
	return append(r.OfZone(summary), found...)
}
