package api

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"meshnode/internal/input/feed"
	"meshnode/internal/input/file"
	"meshnode/internal/wording"
	"meshnode/node/reading"
)

// maxTextBytes bounds a file that is posted whole. `put` sends batches, and has no limit.
const maxTextBytes = 1 << 30

// How long a request waits for protection.
const (
	defaultWait = 30 * time.Second
	maxWait     = 10 * time.Minute
)

func (s *Server) store(ctx context.Context, rs []reading.Reading) (Receipt, error) {
	// Stamped in place, which spares the hub a copy of the batch.
	now := time.Now()
	for i := range rs {
		rs[i].Received = now
	}
	put, err := s.hub.Put(ctx, rs)
	if err != nil {
		return "", err
	}
	for last := s.lastPut.Load(); put > last && !s.lastPut.CompareAndSwap(last, put); {
		last = s.lastPut.Load()
	}
	return Receipt(s.run + "-" + strconv.FormatUint(put, 10)), nil
}

// protected waits for at most limit.
func (s *Server) protected(ctx context.Context, receipt Receipt, limit time.Duration) (bool, error) {
	run, number, _ := strings.Cut(string(receipt), "-")
	put, err := strconv.ParseUint(number, 10, 64)
	if err != nil || run != s.run || put > s.lastPut.Load() {
		return false, &Error{http.StatusNotFound, "the receipt is not from this run of the hub; its status tells whether any reading is unprotected"}
	}
	wait, cancel := context.WithTimeout(ctx, min(max(limit, 10*time.Millisecond), maxWait))
	defer cancel()
	err = s.hub.WaitProtected(wait, put)
	switch {
	case err == nil:
		return true, nil
	case ctx.Err() != nil:
		return false, errStopping
	case wait.Err() != nil:
		return false, nil
	}
	return false, err
}

func (s *Server) getReceipt(w http.ResponseWriter, r *http.Request) {
	p := paramsOf(r)
	limit := p.duration("timeout", 0)
	answer(func(ctx context.Context) (a receiptAnswer, err error) {
		if err = p.done(); err == nil {
			a.Protected, err = s.protected(ctx, Receipt(r.PathValue("receipt")), limit)
		}
		if err == nil && !a.Protected {
			a.Waiting = wording.Waiting(s.hub.Status())
		}
		return a, err
	})(w, r)
}

type receiptAnswer struct {
	Protected bool   `json:"protected"`
	Waiting   string `json:"waiting,omitempty"` // why not
}

func (s *Server) putBatch(w http.ResponseWriter, r *http.Request) {
	answer(func(ctx context.Context) (a PutAnswer, _ error) {
		body, err := limited(w, r, maxBatchBytes)
		if err != nil {
			return a, err
		}
		if err := s.puts.take(ctx); err != nil {
			return a, err
		}
		defer s.puts.release()
		encoded := bytes.NewBuffer(make([]byte, 0, max(r.ContentLength, 0)+bytes.MinRead))
		if _, err := encoded.ReadFrom(body); err != nil {
			return a, err
		}
		rs, err := decodeBatch(encoded.Bytes())
		if err != nil {
			return a, badRequest(err)
		}
		a.Stored = int64(len(rs))
		if len(rs) > 0 {
			a.Receipt, err = s.store(ctx, rs)
		}
		return a, err
	})(w, r)
}

// putText takes a file as `put` does, but parses it in the hub.
func (s *Server) putText(w http.ResponseWriter, r *http.Request) {
	p := paramsOf(r)
	options := file.Options{
		Format: p.text("format"), Meter: p.text("meter"), Zone: p.zone("tz"),
		TimeColumn: p.text("time-column"), DateColumn: p.text("date-column"), MeterColumn: p.text("meter-column"),
		ValueColumns: p.all("value-column"), Parts: p.all("part"),
		DateOrder: p.text("date-order"), Delimiter: p.text("delimiter"), Decimal: p.text("decimal"), Encoding: p.text("encoding"),
	}
	wait, limit, dryRun := p.flag("wait"), p.duration("timeout", defaultWait), p.flag("dry-run")
	if err := p.done(); err != nil {
		writeError(w, err)
		return
	}
	a, err := s.storeText(w, r, options, dryRun)
	if err != nil {
		w.Header().Set("Connection", "close") // the rest of the body is not wanted
	} else if wait && a.Receipt != "" {
		if a.Protected, err = s.protected(r.Context(), a.Receipt, limit); err == nil && !a.Protected {
			err = &Error{http.StatusGatewayTimeout, "stored, but not yet protected: " + wording.Waiting(s.hub.Status())}
		}
	}
	if err == nil && a.Summary.BadRows > 0 {
		err = &Error{http.StatusUnprocessableEntity, fmt.Sprintf("%s could not be read", wording.Count(a.Summary.BadRows, "row"))}
	}
	code := http.StatusOK
	if err != nil {
		code, a.Error = codeOf(err), err.Error()
	}
	writeJSON(patient(w), code, a)
}

func (s *Server) storeText(w http.ResponseWriter, r *http.Request, options file.Options, dryRun bool) (a PutAnswer, _ error) {
	if strings.HasPrefix(r.Header.Get("Content-Type"), "multipart/") {
		return a, badRequest(errors.New("send the file itself as the body, not a form: curl --data-binary @FILE"))
	}
	body, err := limited(w, r, maxTextBytes)
	if err != nil {
		return a, err
	}
	if err := s.puts.take(r.Context()); err != nil {
		return a, err
	}
	defer s.puts.release()
	job := feed.Job{Options: options, Flush: feed.DefaultFlush}
	review := s.review(r.Context())
	if !dryRun {
		job.Store = func(ctx context.Context, rs []reading.Reading) error {
			receipt, err := s.store(ctx, rs)
			if err == nil {
				a.Receipt = receipt
				review.Add(rs)
			}
			return err
		}
	}
	if a.Result, err = job.Run(r.Context(), body); err == nil {
		a.Notices = review.Notices(r.Context(), a.Summary)
	}
	return a, err
}
