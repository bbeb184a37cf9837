package export

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"syscall"
	"testing"
	"time"

	"meshnode/internal/household"
	"meshnode/internal/output"
	"meshnode/internal/segment"
)

func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkRun collects four months of twelve households, from segments to text.
func BenchmarkRun(b *testing.B) {
	const meters, each = 12, 5760
	var m mesh
	for i := range meters {
		rs := slices.Collect(household.Readings(uint64(i), fmt.Sprint("MAC00000", i), second(0), 30*time.Minute, each))
		for i := range rs {
			rs[i].Received = second(0)
		}
		bodies, err := segment.Pack(rs, nil)
		must(b, err)
		s, err := segment.Parse(bodies[0].Sign(key, 1, 0))
		must(b, err)
		m.segments = append(m.segments, s)
	}
	for _, format := range []string{"csv", "jsonl", "influx"} {
		b.Run(format, func(b *testing.B) {
			b.ReportAllocs()
			before := cpuTime(b)
			for b.Loop() {
				w, err := output.New(io.Discard, format)
				must(b, err)
				_, err = Job{}.Run(b.Context(), m.collect, w)
				must(b, errors.Join(err, w.Close()))
			}
			b.ReportMetric(float64(cpuTime(b)-before)/float64(b.N)/meters/each, "cpu-ns/reading")
		})
	}
}
