package api

import (
	"context"
	"net/http"
	"sync"
	"time"

	"meshnode/node/report"
)

const (
	// The page and the metrics ask the mesh again after this long for each hub in
	// it, so that watching a town takes no more of the radio than watching a street.
	tableLifePerHub = 10 * time.Second
	// tablePatience is how long they wait for a new table, before they make do with the last.
	tablePatience = 3 * time.Second
)

// A tableCache holds the neighbourhood's meters. It asks only when it is asked.
type tableCache struct {
	mu      sync.Mutex
	table   report.Meters
	expires time.Time
	asking  chan struct{} // nil unless a question is under way
}

func (s *Server) nearbyMeters(ctx context.Context) report.Meters {
	c := &s.nearby
	c.mu.Lock()
	if c.asking == nil && time.Now().After(c.expires) {
		c.asking = make(chan struct{})
		go s.askNearby()
	}
	asking := c.asking
	c.mu.Unlock()
	if asking != nil {
		select {
		case <-asking:
		case <-time.After(tablePatience):
		case <-ctx.Done():
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.table.Meters == nil {
		return report.Meters{Meters: []report.Meter{}, Notices: []string{"the hubs have yet to answer"}}
	}
	return c.table
}

func (s *Server) askNearby() {
	ctx, cancel := context.WithTimeout(s.serving, 10*time.Minute)
	defer cancel()
	table, err := s.hub.NearbyMeters(ctx)
	life := tableLifePerHub * time.Duration(max(len(s.hub.Status().Hubs), 1))
	c := &s.nearby
	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil {
		c.table = table
	}
	close(c.asking)
	c.asking, c.expires = nil, time.Now().Add(life)
}

func (s *Server) getMeters(w http.ResponseWriter, r *http.Request) {
	p := paramsOf(r)
	nearby := p.flag("nearby")
	switch err := p.done(); {
	case err != nil:
		writeError(w, err)
	case nearby:
		writeJSON(w, http.StatusOK, s.nearbyMeters(r.Context()))
	default:
		answer(s.hub.Meters)(w, r)
	}
}

// Meters lists every meter of the mesh.
func (c *Client) Meters(ctx context.Context) (report.Meters, error) {
	return call[report.Meters](ctx, c, 10*time.Minute, http.MethodGet, "/v1/meters", nil)
}
