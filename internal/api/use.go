package api

import (
	"cmp"
	"fmt"
	"net/http"
	"strconv"

	"meshnode/internal/api/usage"
	"meshnode/internal/output/table"
)

// getUse serves the page's totals, and their download.
func (s *Server) getUse(w http.ResponseWriter, r *http.Request) {
	p := paramsOf(r)
	back, err := strconv.Atoi(cmp.Or(p.text("back"), "0"))
	p.fail("back", err)
	question := usage.Question{Meter: p.text("meter"), By: cmp.Or(p.text("by"), "day"), Stat: table.Stat(p.text("stat")), Back: back}
	format := cmp.Or(p.text("format"), "json")
	if format != "json" && format != "csv" {
		p.fail("format", fmt.Errorf("%q is not json or csv", format))
	}
	if err := p.done(); err != nil {
		writeError(w, err)
		return
	}
	page, err := s.hub.Use(r.Context(), question)
	switch {
	case err != nil:
		writeError(w, badRequest(err))
	case format == "json":
		writeJSON(w, http.StatusOK, page)
	case page.Counting: // a file could not say so
		writeError(w, &Error{http.StatusServiceUnavailable, "the hub is still counting its readings"})
	default:
		w.Header().Set("Content-Type", "text/csv; charset=utf-8")
		w.Header().Set("Content-Disposition", `attachment; filename="use-by-`+question.By+`.csv"`)
		_, _ = w.Write(page.CSV())
	}
}
