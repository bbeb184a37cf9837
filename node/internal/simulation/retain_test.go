package simulation

import (
	"slices"
	"strings"
	"testing"
	"time"
)

func TestAShorterRetentionWaitsAndCanBeUndone(t *testing.T) {
	scenario(t, 4, 2, row(4, 3), func(w *world) {
		s := w.sites[0]
		w.retainDelay = 4 * time.Hour
		restart := func(retain time.Duration) {
			s.retain = retain
			w.powerOn(s)
		}
		expect := func(readings int64, warning string) {
			got := s.hub().Status()
			i := slices.IndexFunc(got.Problems, func(line string) bool { return strings.HasPrefix(line, "--retain") })
			if got.Readings != readings || (i < 0) != (warning == "") || i >= 0 && !strings.Contains(got.Problems[i], warning) {
				w.fatalf("%d readings and the problems %q, not %d and %q", got.Readings, got.Problems, readings, warning)
			}
		}
		restart(48 * time.Hour) // which expires nothing so soon
		expect(300, "")

		restart(time.Minute)
		expect(300, "--retain 60s will delete stored readings, which were to be kept for 2d. It takes effect within 4h")
		w.sleep(3 * time.Hour)
		if said := w.sites[1].hub().View().Hubs[s.id]; said.Retain != 48*time.Hour || said.Floor > 0 {
			w.errorf("its neighbours were told of the retention %v and the floor %d", said.Retain, said.Floor)
		}
		restart(48 * time.Hour)
		w.sleep(2 * time.Hour)
		expect(300, "")
		w.survivesAny(2)

		// The wait starts afresh, and then goes on over a power cut, however long.
		restart(time.Minute)
		w.sleep(3*time.Hour + 30*time.Minute)
		w.powerOff(s)
		w.sleep(2 * time.Hour)
		w.powerOn(s)
		w.sleep(20 * time.Minute)
		expect(300, "It takes effect within")
		w.sleep(30 * time.Minute)
		expect(0, "")
	})
}
