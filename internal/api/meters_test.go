package api

import (
	"testing"

	"meshnode/node/report"
)

func TestThePageAndTheMetricsShareOneQuestionToTheMesh(t *testing.T) {
	f := serve(t, "", nil)
	f.change(func() {
		f.status.Hubs = make([]report.Hub, 200)
		f.table.Meters = []report.Meter{
			{Hub: "a", HubID: "A", Readings: 3, Flags: []report.Flag{report.FlagSealed}},
			{Hub: "a", HubID: "A", Readings: 4, Flags: []report.Flag{report.FlagUnlisted}},
		}
	})
	f.expect(t, "GET /v1/meters?nearby", "", 200, `"readings":3`)
	f.expect(t, "GET /metrics", "", 200, `meshnode_meter_readings{hub="a",hub_id="A",meter="(unlisted)"} 4`)
	f.expect(t, "GET /v1/meters", "", 200, `"readings":3`)
	f.change(func() {
		if f.asked != 2 {
			t.Errorf("the mesh was asked %d times, want once for the cache and once afresh", f.asked)
		}
	})
}
