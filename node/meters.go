package node

import (
	"context"
	"time"

	"meshnode/mesh"
	"meshnode/node/report"
)

// Meters lists every meter of the mesh, those of lost hubs too. It fetches no reading.
func (h *Hub) Meters(ctx context.Context) (report.Meters, error) {
	survey, err := h.driver.Hub.Collector(h.driver).Survey(ctx)
	if err != nil {
		return report.Meters{}, err
	}
	return survey.Meters(ctx, wallClock{})
}

// NearbyMeters is Meters, but in a town it keeps to the hubs of Status.
func (h *Hub) NearbyMeters(ctx context.Context) (report.Meters, error) {
	ctx = mesh.Background(ctx)
	survey, err := h.driver.Hub.SurveyNearby(ctx, h.driver)
	if err != nil {
		return report.Meters{}, err
	}
	return survey.Meters(ctx, wallClock{})
}

// OwnMeters gives the names, counts and first and last times of the meters that this hub stored itself.
// It asks no other hub, and waits for a moment if the hub has yet to count its latest readings.
func (h *Hub) OwnMeters(ctx context.Context) report.Meters {
	const patience, pause = time.Second, 10 * time.Millisecond
	for table := (report.Meters{Asked: time.Now()}); ; (wallClock{}).Sleep(ctx, pause) {
		h.driver.Look(func() { table.Meters, table.Complete = h.driver.Hub.OwnMeters() })
		if table.Complete || ctx.Err() != nil || time.Since(table.Asked) > patience {
			return table
		}
	}
}

// VisitMeters is Hub.Meters for a visitor, who enters as in Visit.
func VisitMeters(ctx context.Context, key mesh.Key, peers []string) (report.Meters, error) {
	m, collector, err := enter(ctx, key, peers)
	if err != nil {
		return report.Meters{}, err
	}
	defer m.Close()
	problems := m.Problems()
	survey, err := collector.Survey(ctx)
	if err != nil {
		return report.Meters{}, err
	}
	out, err := survey.Meters(ctx, wallClock{})
	out.Notices = append(out.Notices, problems...)
	return out, err
}

type wallClock struct{}

func (wallClock) Now() time.Time { return time.Now() }

func (wallClock) Sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}
