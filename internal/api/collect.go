package api

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"time"

	"meshnode/internal/output"
	"meshnode/internal/output/export"
	"meshnode/internal/wording"
)

// streamSegments collects for a client that decodes for itself, so that the
// keys to sealed segments never reach a hub.
func (s *Server) streamSegments(w http.ResponseWriter, r *http.Request) {
	query, err := readQuery(w, r)
	if err == nil {
		err = s.collections.take(r.Context())
	}
	if err != nil {
		writeError(w, err)
		return
	}
	defer s.collections.release()
	query.OfMeters = r.URL.Query()["meter"]
	writeStream(w, r, s.hub.Collect, query)
}

func writeStream(w http.ResponseWriter, r *http.Request, source export.Source, query export.Query) {
	w.Header().Set("Content-Type", streamType)
	out := patient(w)
	stream := &streamWriter{w: out, flush: out.Flush}
	stop := stream.keepAlive(time.Second)
	answer, err := source(r.Context(), query, stream.segment)
	stop()
	if err != nil && r.Context().Err() != nil {
		err = errStopping
	}
	stream.end(answer, err)
}

func readQuery(w http.ResponseWriter, r *http.Request) (query export.Query, _ error) {
	body, err := limited(w, r, export.MaxStateBytes)
	if err != nil {
		return query, err
	}
	text, err := io.ReadAll(body)
	if err != nil {
		return query, err
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&query); err != nil {
		return query, badRequest(fmt.Errorf("the query: %w", err))
	}
	if rest := bytes.TrimSpace(text[decoder.InputOffset():]); len(rest) > 0 {
		return query, badRequest(fmt.Errorf("the query: %.40q follows its JSON object", rest))
	}
	return query, nil
}

var contentTypes = map[string]string{"csv": "text/csv", "jsonl": "application/jsonl", "influx": "text/plain"}

// getText collects and decodes in the hub, for clients such as curl.
func (s *Server) getText(w http.ResponseWriter, r *http.Request) {
	p := paramsOf(r)
	zone := p.zone("tz")
	job := export.Job{
		Query:  export.Query{Hubs: p.list("hub"), Without: p.list("without"), From: p.time("from", zone), To: p.time("to", zone)},
		Meters: p.all("meter"),
	}
	format, partial := cmp.Or(p.text("format"), "csv"), p.flag("partial")
	if err := p.done(); err != nil {
		writeError(w, err)
		return
	}
	out := &watchedWriter{patientWriter: patient(w)}
	w.Header().Set("Content-Type", contentTypes[format]+"; charset=utf-8")
	w.Header().Set("Trailer", "Meshnode-Incomplete")
	result, err := s.writeText(r.Context(), job, format, out, partial)
	switch {
	case err == nil:
		if short := wording.Shortfall(result); short != nil {
			w.Header().Set("Meshnode-Incomplete", short.Error())
		}
	case !out.begun:
		writeError(out, err)
	default:
		// It is too late for a status, and few clients read trailers. A cut
		// answer is the one sign that none takes for success.
		out.Flush()
		panic(http.ErrAbortHandler)
	}
}

func (s *Server) writeText(ctx context.Context, job export.Job, format string, out io.Writer, partial bool) (result export.Result, _ error) {
	w, err := output.New(out, format)
	if err != nil {
		return result, badRequest(fmt.Errorf("parameter format: %q is not csv, jsonl or influx", format))
	}
	if err := s.collections.take(ctx); err != nil {
		return result, err
	}
	defer s.collections.release()
	if result, err = job.Run(ctx, s.hub.Collect, w); err != nil {
		return result, err
	}
	if short := wording.Shortfall(result); short != nil && !partial {
		return result, &Error{http.StatusBadGateway, short.Error() + "; add partial=true to get the rest"}
	}
	return result, w.Close()
}

type watchedWriter struct {
	patientWriter
	begun bool
}

func (w *watchedWriter) Write(p []byte) (int, error) {
	w.begun = true
	return w.patientWriter.Write(p)
}
