package main

import (
	"context"
	"fmt"
	"path/filepath"
	"time"

	"meshnode/internal/household"
	"meshnode/node/reading"
)

const (
	meshnode  = "meshnode"
	jetStream = "JetStream"
	// flush is meshnode's default.
	flush = 10 * time.Second
)

// A system is one of the two that are compared.
type system interface {
	// prepare returns a function that puts the readings, and waits until they are protected.
	prepare(load [hubs][]reading.Reading) (func(context.Context) error, error)
	telegram(hub int, text []byte) error
	// contents returns the readings held, and the bytes that they take with all their protection.
	contents(context.Context) (readings, bytes float64, err error)
	lose(context.Context) error
	collect(context.Context) (readings int, err error)
	pids() []int
	links() int
	// clientBytes is the part of the traffic so far that was not between hubs.
	clientBytes() float64
	close()
}

// A starter starts a system, ready for telegrams if there are meters.
type starter func(ctx context.Context, s settings, meters bool) (system, error)

func timePut(ctx context.Context, sys system, load [hubs][]reading.Reading) (seconds float64, err error) {
	put, err := sys.prepare(load)
	if err != nil {
		return 0, err
	}
	start := time.Now()
	err = put(ctx)
	return time.Since(start).Seconds(), err
}

func bulkTrial(ctx context.Context, s settings, start starter) (figures, error) {
	load, total, err := loadReadings(s.Readings)
	if err != nil {
		return nil, err
	}
	sys, err := start(ctx, s, false)
	if err != nil {
		return nil, err
	}
	defer sys.close()
	seconds, err := timePut(ctx, sys, load)
	if err != nil {
		return nil, err
	}
	held, bytes, err := sys.contents(ctx)
	if err != nil || int(held) != total {
		return nil, fmt.Errorf("%.0f of %d readings are held: %w", held, total, err)
	}
	_, allocated := onDisk(filepath.Join(s.Dir, "store"), "")
	f := figures{"bulk": held / seconds, "stored": bytes / held, "allocated": allocated / held}

	f["peak"] = mebibytes(sys.pids(), "VmHWM")
	if err := sys.lose(ctx); err != nil {
		return nil, err
	}
	began := time.Now()
	got, err := sys.collect(ctx)
	f["collect"], f["peak"] = float64(got)/time.Since(began).Seconds(), max(f["peak"], mebibytes(sys.pids(), "VmHWM"))
	if err != nil || got != total {
		return nil, fmt.Errorf("%d of %d readings were collected: %w", got, total, err)
	}
	return f, nil
}

func singleTrial(ctx context.Context, s settings, start starter) (figures, error) {
	sys, err := start(ctx, s, false)
	if err != nil {
		return nil, err
	}
	defer sys.close()
	var latencies []float64
	for r := range household.Readings(1, "single", epoch, time.Second, 201) {
		seconds, err := timePut(ctx, sys, [hubs][]reading.Reading{5: {r}})
		if err == nil {
			err = pause(ctx, 10*time.Millisecond)
		}
		if err != nil {
			return nil, err
		}
		latencies = append(latencies, 1000*seconds)
	}
	return figures{"latency": median(latencies)}, nil
}

// paceTrial gives every hub a telegram a second. The traffic includes what the
// system would spend idle, and the last flush.
func paceTrial(ctx context.Context, s settings, start starter) (figures, error) {
	telegrams, err := loadTelegrams(s.Telegrams, int(s.Pace/time.Second))
	if err != nil {
		return nil, err
	}
	sys, err := start(ctx, s, true)
	if err != nil {
		return nil, err
	}
	defer sys.close()
	if err := pause(ctx, 5*time.Second); err != nil {
		return nil, err
	}
	traffic, written := loopbackBytes()-sys.clientBytes(), bytesWritten(sys.pids())
	ticks := time.Tick(time.Second / hubs)
	for _, text := range telegrams {
		for hub := range hubs {
			if err := sys.telegram(hub, text); err != nil || ctx.Err() != nil {
				return nil, fmt.Errorf("feeding a telegram: %w", err)
			}
			<-ticks
		}
	}
	if err := pause(ctx, flush+time.Second); err != nil {
		return nil, err
	}
	n := float64(hubs * len(telegrams))
	f := figures{
		"traffic": (loopbackBytes() - sys.clientBytes() - traffic) / n,
		"written": (bytesWritten(sys.pids()) - written) / n * 86400 / 1e6,
	}
	held, bytes, err := sys.contents(ctx)
	if err != nil || held < n {
		return nil, fmt.Errorf("%.0f of %.0f telegrams are held: %w", held, n, err)
	}
	f["telegram"] = bytes / n
	return f, nil
}

func idleTrial(ctx context.Context, s settings, start starter) (figures, error) {
	sys, err := start(ctx, s, false)
	if err != nil {
		return nil, err
	}
	defer sys.close()
	if err := pause(ctx, 5*time.Second); err != nil {
		return nil, err
	}
	before := loopbackBytes() - sys.clientBytes()
	err = pause(ctx, s.Idle)
	return figures{
		"idle": (loopbackBytes() - sys.clientBytes() - before) / float64(sys.links()) / s.Idle.Hours() / 1e3,
		"rss":  mebibytes(sys.pids(), "VmRSS"),
	}, err
}
