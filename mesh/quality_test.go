package mesh

import (
	"math"
	"testing"

	"meshnode/mesh/internal/tcp"
)

func TestALinkIsJudgedByWholeWindowsAndCountersMayWrap(t *testing.T) {
	now := tcp.Stats{Known: true, Sent: math.MaxUint32 - 100, Resent: math.MaxUint32 - 20}
	meter := lossMeter{older: now, previous: now}
	for i, step := range []struct {
		sent, resent    uint32
		lossy, tooLossy bool
	}{
		{70, 0, false, false},
		{10, 9, true, false}, // a fade, and too few to judge by
		{60, 0, true, false},
		{70, 14, true, false},
		{70, 35, true, true},
		{70, 0, false, false},
	} {
		now.Sent, now.Resent = now.Sent+step.sent, now.Resent+step.resent
		if tooLossy, lossy := meter.tooLossy(now), meter.lossy(now); lossy != step.lossy || tooLossy != step.tooLossy {
			t.Errorf("step %d: lossy %t, too lossy %t", i, lossy, tooLossy)
		}
	}
	now.Resent, now.Retries = now.Resent+5, 4
	if meter.lossy(now) {
		t.Error("the repeats of a silence count as loss before it")
	}
}
