package batch

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"meshnode/node/reading"
)

var errFull = errors.New("the disk is full")

// A disk keeps batches and the log.
type disk struct {
	mu      sync.Mutex
	full    bool
	slow    time.Duration
	batches [][]reading.Reading
	log     strings.Builder
}

func (d *disk) store(_ context.Context, rs []reading.Reading) error {
	time.Sleep(d.slow)
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.full {
		return errFull
	}
	d.batches = append(d.batches, rs)
	return nil
}

func (d *disk) start() *Batcher { return Start(d.store, 0, slog.New(slog.NewTextHandler(&d.log, nil))) }

// after lets virtual time pass, and returns the size of each batch.
func (d *disk) after(wait time.Duration) (sizes []int) {
	time.Sleep(wait)
	synctest.Wait()
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, b := range d.batches {
		sizes = append(sizes, len(b))
	}
	return sizes
}

func (d *disk) free() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.full = false
}

var padding = strings.Repeat("x", 32<<10)

func one(n, size int) []reading.Reading {
	return []reading.Reading{{Meter: "m", Time: time.Unix(int64(n), 0), Values: []reading.Value{{Name: "v", Kind: reading.Text, Text: padding[:size]}}}}
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func TestFlushes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, began := &disk{}, time.Now()
		b := d.start()
		stored, _ := b.Submit(t.Context(), one(0, 1))
		d.after(9 * time.Second)
		if b.Add(one(1, 1)); d.after(0) != nil || isClosed(stored) {
			t.Error("stored early")
		}
		if got := d.after(time.Second); !slices.Equal(got, []int{2}) || !isClosed(stored) || !d.batches[0][0].Received.Equal(began) {
			t.Errorf("after the interval: %v", d.batches)
		}
		d.after(time.Hour)
		b.Add(one(2, 1))
		if b.Hurry(); len(d.after(0)) != 2 {
			t.Error("it did not hurry")
		}
		for n := range fullBatch / len(padding) {
			b.Add(one(n, len(padding)))
		}
		if len(d.after(0)) != 3 {
			t.Error("a large batch waited")
		}
		b.Add(one(3, 1))
		if err := b.Close(); err != nil || len(d.after(0)) != 4 {
			t.Errorf("closing: %v, %v", err, d.after(0))
		}
		if _, err := b.Submit(t.Context(), one(4, 1)); !errors.Is(err, ErrClosed) {
			t.Errorf("after closing: %v", err)
		}
	})
}

func TestSlowStoreLosesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const total = 2000
		d := &disk{slow: time.Minute}
		b := d.start()
		for n := range total {
			b.Add(one(n, len(padding)))
		}
		err := b.Close()
		all := slices.Concat(d.batches...)
		if err != nil || len(all) != total || !slices.IsSortedFunc(all, func(a, b reading.Reading) int { return a.Time.Compare(b.Time) }) {
			t.Errorf("%d readings, %v", len(all), err)
		}
	})
}

func TestFullDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const total = 2000
		d := &disk{full: true}
		b := d.start()
		first, _ := b.Submit(t.Context(), one(0, 1))
		for n := range total {
			b.Add(one(n, len(padding)))
			d.after(time.Second)
		}
		kept := total - int(b.Dropped())
		if most := maxHeld / len(padding); kept > most || kept < most*9/10 || isClosed(first) {
			t.Errorf("kept %d readings", kept)
		}
		brief, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if _, err := b.Submit(brief, one(0, 1)); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("Submit did not wait: %v", err)
		}
		time.AfterFunc(time.Minute, d.free)
		if _, err := b.Submit(t.Context(), one(0, 1)); err != nil {
			t.Error(err)
		}
		if err := b.Close(); err != nil || !isClosed(first) || len(slices.Concat(d.batches...)) != kept+2 {
			t.Errorf("stored %v, %v", d.after(0), err)
		}
		if log := d.log.String(); strings.Count(log, "\n") > 15 || !strings.Contains(log, "dropping readings") {
			t.Error(log)
		}
	})
}

func TestLossesAreTold(t *testing.T) {
	b := (&disk{full: true}).start()
	b.Add([]reading.Reading{{Meter: "no values"}})
	stored, _ := b.Submit(t.Context(), one(0, 1))
	if err := b.Close(); !errors.Is(err, errFull) || !strings.Contains(err.Error(), "(1)") || b.Dropped() != 2 || isClosed(stored) {
		t.Errorf("%v, and %d dropped", err, b.Dropped())
	}
}

func TestAfterFollowsAClockThatIsPutBack(t *testing.T) {
	now := time.Unix(1e9, 0)
	if got := After(now, now); got.Sub(now) != time.Millisecond {
		t.Errorf("in a burst: %v", got)
	}
	if got := After(now.AddDate(1, 0, 0), now); !got.Equal(now) {
		t.Errorf("after a jump: %v", got)
	}
}
