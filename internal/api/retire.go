package api

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"meshnode/node/report"
)

// Retiring asks for hubs, given by name or id, to be taken out of the mesh.
type Retiring struct {
	Hubs     []string
	WriteOff bool
}

func (s *Server) retire(w http.ResponseWriter, r *http.Request) {
	p := paramsOf(r)
	hubs, writeOff := p.list("hub"), p.flag("write-off")
	if len(hubs) == 0 {
		p.fail("hub", errors.New("give the name or id of a hub to retire"))
	}
	if err := p.done(); err != nil {
		writeError(w, err)
		return
	}
	answer(func(ctx context.Context) (report.Retirement, error) { return s.hub.Retire(ctx, hubs, writeOff) })(w, r)
}

// Retire takes hubs out of the mesh, and waits for at most limit.
func (c *Client) Retire(ctx context.Context, r Retiring, limit time.Duration) (report.Retirement, error) {
	query := url.Values{"hub": r.Hubs, "write-off": {strconv.FormatBool(r.WriteOff)}}
	return call[report.Retirement](ctx, c, limit, http.MethodPost, "/v1/retire?"+query.Encode(), nil)
}
