package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"meshnode/internal/household"
	"meshnode/node/reading"
)

// A column is a figure of a trial that is run at several sizes.
type column struct{ label, figure string }

func printSizes(ctx context.Context, s settings, trial, heading, sizes string, columns []column, out io.Writer) error {
	fmt.Fprintf(out, "\n| %s |", heading)
	for _, c := range columns {
		fmt.Fprintf(out, " %s |", c.label)
	}
	fmt.Fprintf(out, "\n|%s\n", strings.Repeat("--:|", 1+len(columns)))
	for size := range strings.SplitSeq(sizes, ",") {
		var err error
		if s.Size, err = strconv.Atoi(size); err != nil || s.Size < 8 {
			return fmt.Errorf("the size %q is not a number from 8", size)
		}
		f, err := try(ctx, s, trial, meshnode)
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "| %d |", s.Size)
		for _, c := range columns {
			fmt.Fprintf(out, " %s |", rounded(f[c.figure]))
		}
		fmt.Fprintln(out)
	}
	return nil
}

func printGrowth(ctx context.Context, s settings, sizes string, out io.Writer) error {
	return printSizes(ctx, s, "growth", "Readings a hub", sizes, []column{
		{"Put, s", "put"}, {"Collect without two hubs, s", "collect"}, {"Hub, MiB", "hub"}, {"Collector, MiB", "collector"},
		{"Restart after a kill, s", "restart"}, {"Disk allocated a reading, bytes", "allocated"},
		{"First night, kB", "first"}, {"Next night, kB", "next"},
	}, out)
}

// fill gives each hub n more half-minutely readings, a batch at a time.
func (m *meshSystem) fill(ctx context.Context, from time.Time, n int) error {
	var group errgroup.Group
	for hub := range hubs {
		group.Go(func() error {
			var batch []reading.Reading
			for r := range household.Readings(uint64(hub), fmt.Sprint("house-", hub), from, 30*time.Second, n) {
				if batch = append(batch, r); len(batch) == 16000 {
					if _, err := m.hubs[hub].client.Put(ctx, batch[:len(batch)-1]); err != nil {
						return err
					}
					batch = append(batch[:0], r)
				}
			}
			return m.put(ctx, hub, batch)
		})
	}
	return group.Wait()
}

type lineCounter int

func (c *lineCounter) Write(p []byte) (int, error) {
	*c += lineCounter(strings.Count(string(p), "\n"))
	return len(p), nil
}

// night runs the collect command with a state, and returns its memory and the traffic.
func (m *meshSystem) night(ctx context.Context, want int) (heap, kB float64, err error) {
	cmd := command(ctx, m.Program, "collect", "--format", "jsonl", "--mesh-key", m.keyFile(), "--peer", m.hubs[0].addr,
		"--without", "n10,n11", "--state", filepath.Join(m.Dir, "state"))
	var lines lineCounter
	var notices strings.Builder
	cmd.Stdout, cmd.Stderr, cmd.Env = &lines, &notices, append(os.Environ(), "TMPDIR="+m.Dir)
	before := loopbackBytes()
	if err := cmd.Start(); err != nil {
		return 0, 0, err
	}
	peak := watchHeap([]int{cmd.Process.Pid})
	err = cmd.Wait()
	if heap = peak(); err != nil || int(lines) != want {
		return 0, 0, fmt.Errorf("%d of %d readings were collected: %w\n%s", lines, want, err, &notices)
	}
	return heap, (loopbackBytes() - before) / 1e3, nil
}

func growthTrial(ctx context.Context, s settings, _ starter) (f figures, err error) {
	sys, err := startMesh(ctx, s, false)
	if err != nil {
		return nil, err
	}
	defer sys.close()
	m, f := sys.(*meshSystem), figures{}
	peak, began := watchHeap(m.pids()), time.Now()
	if err := m.fill(ctx, epoch, s.Size); err != nil {
		return nil, err
	}
	f["put"] = time.Since(began).Seconds()
	if err := m.settle(ctx); err != nil {
		return nil, err
	}
	_, allocated := onDisk(filepath.Join(s.Dir, "store"), "")
	began = time.Now()
	if f["collector"], f["first"], err = m.night(ctx, hubs*s.Size); err != nil {
		return nil, err
	}
	f["collect"], f["hub"], f["allocated"] = time.Since(began).Seconds(), peak(), allocated/float64(hubs*s.Size)

	var restarts []float64
	for _, h := range m.hubs[4:7] {
		h.stop(syscall.SIGKILL)
		began = time.Now()
		if err := m.start(ctx, h); err != nil {
			return nil, err
		}
		restarts = append(restarts, time.Since(began).Seconds())
	}
	f["restart"] = slices.Max(restarts)

	const day = 2880
	if err := m.settle(ctx); err != nil {
		return nil, err
	}
	if err := m.fill(ctx, epoch.Add(time.Duration(s.Size)*30*time.Second), day); err != nil {
		return nil, err
	}
	if err := m.settle(ctx); err != nil {
		return nil, err
	}
	_, f["next"], err = m.night(ctx, hubs*day)
	return f, err
}
