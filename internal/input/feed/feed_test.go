package feed

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"meshnode/internal/input/file"
	"meshnode/node/reading"
)

func jsonLines(from, to int) string {
	var b strings.Builder
	for i := from; i < to; i++ {
		fmt.Fprintf(&b, `{"meter":"m","time":"2024-03-01T06:00:00Z","values":{"n":%d}}`+"\n", i)
	}
	return b.String()
}

// inOrder checks that readings come once and in order, and notes the batches' sizes.
func inOrder(t *testing.T, sizes chan<- int) func(context.Context, []reading.Reading) error {
	next := 0
	return func(ctx context.Context, rs []reading.Reading) error {
		for _, r := range rs {
			if r.Values[0].Text != strconv.Itoa(next) {
				t.Errorf("reading %d is %s", next, r.Values[0].Text)
			}
			next++
		}
		sizes <- len(rs)
		return ctx.Err()
	}
}

func TestAFileGoesInFullBatches(t *testing.T) {
	const n = 2*batchReadings + 5
	var badLines []int
	sizes := make(chan int, 10)
	job := Job{Flush: time.Hour, Store: inOrder(t, sizes), BadRow: func(e *file.RowError) { badLines = append(badLines, e.Line) }}
	result, err := job.Run(t.Context(), strings.NewReader(jsonLines(0, 7)+"{oops\n"+jsonLines(7, n)))
	if err != nil || result.Stored != n || result.Summary.BadRows != 1 || fmt.Sprint(badLines) != "[8]" || len(sizes) != 3 {
		t.Errorf("got %+v, %v, bad lines %v, %d batches", result, err, badLines, len(sizes))
	}
}

func TestASlowPipeIsStoredAsItComesAndAtAnInterruption(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, w := io.Pipe()
		defer w.Close()
		ctx, interrupt := context.WithCancel(t.Context())
		sizes := make(chan int, 10)
		go func() {
			start := time.Now()
			_, _ = io.WriteString(w, jsonLines(0, 2))
			if n := <-sizes; n != 2 || time.Since(start) != time.Second {
				t.Errorf("%d readings were stored after %v", n, time.Since(start))
			}
			_, _ = io.WriteString(w, jsonLines(2, 5))
			synctest.Wait()
			interrupt()
		}()
		result, err := Job{Flush: time.Second, Store: inOrder(t, sizes)}.Run(ctx, r)
		if !errors.Is(err, context.Canceled) || result.Stored != 5 {
			t.Errorf("got %+v, %v", result, err)
		}
	})
}

func TestWhatPrecedesAFailedReadIsStored(t *testing.T) {
	broken := errors.New("unplugged")
	input := io.MultiReader(strings.NewReader(jsonLines(0, 3)), iotest.ErrReader(broken))
	result, err := Job{Flush: time.Hour, Store: inOrder(t, make(chan int, 1))}.Run(t.Context(), input)
	if !errors.Is(err, broken) || !errors.As(err, new(InputError)) || result.Stored != 3 {
		t.Errorf("got %+v, %v", result, err)
	}
}

func TestARefusalEndsTheJobAndItsReader(t *testing.T) {
	input := strings.NewReader(jsonLines(0, 3*batchReadings))
	synctest.Test(t, func(t *testing.T) { // fails if a goroutine is left blocked
		refusal := errors.New("full")
		result, err := Job{Flush: time.Hour, Store: func(context.Context, []reading.Reading) error { return refusal }}.Run(t.Context(), input)
		if !errors.Is(err, refusal) || result.Stored != 0 {
			t.Errorf("got %+v, %v", result, err)
		}
	})
}
