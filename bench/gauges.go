package main

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// gauge returns the first number after a label in a file of /proc, or 0 once
// that process has gone.
func gauge(path, label string) float64 {
	text, _ := os.ReadFile(path)
	_, rest, _ := strings.Cut(string(text), label)
	if fields := strings.Fields(rest); len(fields) > 0 {
		n, _ := strconv.ParseFloat(fields[0], 64)
		return n
	}
	return 0
}

// loopbackBytes counts each packet once, with its IP and TCP headers.
func loopbackBytes() float64 { return gauge("/proc/self/net/dev", "lo:") }

// mebibytes returns the largest among the processes of a line of their status.
func mebibytes(pids []int, label string) (most float64) {
	for _, pid := range pids {
		most = max(most, gauge(fmt.Sprintf("/proc/%d/status", pid), label+":")/1024)
	}
	return most
}

// bytesWritten is what the processes have sent to the disk, without the file system's journal.
func bytesWritten(pids []int) (sum float64) {
	for _, pid := range pids {
		sum += gauge(fmt.Sprintf("/proc/%d/io", pid), "\nwrite_bytes:")
	}
	return sum
}

// onDisk sums the files whose names end in suffix.
func onDisk(dir, suffix string) (length, allocated float64) {
	_ = filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		var st syscall.Stat_t
		if err == nil && !d.IsDir() && strings.HasSuffix(path, suffix) && syscall.Stat(path, &st) == nil {
			length, allocated = length+float64(st.Size), allocated+float64(st.Blocks*512)
		}
		return nil
	})
	return length, allocated
}

// watchHeap samples anonymous memory, which holds the heap, until the result is called.
func watchHeap(pids []int) (peak func() float64) {
	stop, result := make(chan struct{}), make(chan float64)
	go func() {
		most := 0.0
		for ticks := time.Tick(20 * time.Millisecond); ; {
			select {
			case <-ticks:
				most = max(most, mebibytes(pids, "RssAnon"))
			case <-stop:
				result <- most
				return
			}
		}
	}()
	return func() float64 {
		close(stop)
		return <-result
	}
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err()
}

// until repeats an attempt for up to two minutes.
func until(ctx context.Context, attempt func() error) (err error) {
	for limit := time.Now().Add(2 * time.Minute); ; {
		if err = attempt(); err == nil || time.Now().After(limit) || pause(ctx, 10*time.Millisecond) != nil {
			return err
		}
	}
}
