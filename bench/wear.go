package main

import (
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"meshnode/internal/kv"
	"meshnode/node"
	"meshnode/node/reading"
	"meshnode/testnet"
)

func printWear(ctx context.Context, s settings, out io.Writer) error {
	return printSizes(ctx, s, "wear", "Flushes a hub", strconv.Itoa(s.Flushes), []column{
		{"MB written a day a hub", "written"}, {"Bytes between hubs a telegram, without idle traffic", "traffic"},
		{"MB kept a day, fullest hub", "day"}, {"GiB a year, fullest hub", "year"},
	}, out)
}

// wearTrial makes a day's flushes without the waits between them, so as to
// reach what a few minutes do not: large stripe units, and the moves into volumes.
func wearTrial(ctx context.Context, s settings, _ starter) (f figures, err error) {
	telegrams, err := loadTelegrams(s.Telegrams, 3600)
	if err != nil {
		return nil, err
	}
	readings := make([]reading.Reading, len(telegrams)/10*10)
	for i := range readings {
		if readings[i], err = electricity(telegrams[i]); err != nil {
			return nil, err
		}
	}
	if len(readings) == 0 {
		return nil, errors.New("it takes at least ten telegrams")
	}
	l, err := testnet.StartLocal(street(hubs), s.Dir, func(c *node.Config) { c.Live = true })
	if err != nil {
		return nil, err
	}
	defer l.Close()
	if err := l.Settle(ctx); err != nil {
		return nil, err
	}
	self := []int{os.Getpid()}
	written, traffic := bytesWritten(self), loopbackBytes()
	var group errgroup.Group
	for _, name := range l.Names() {
		group.Go(func() error {
			for n := range s.Flushes {
				batch := slices.Clone(readings[10*n%len(readings):][:10])
				for i := range batch {
					batch[i].Time = epoch.Add(time.Duration(10*n+i) * time.Second)
					batch[i].Received = batch[i].Time
				}
				receipt, err := l.Hub(name).Put(ctx, batch)
				if err == nil {
					err = l.Hub(name).WaitProtected(ctx, receipt)
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	days := float64(s.Flushes) * flush.Hours() / 24
	f = figures{"traffic": (loopbackBytes() - traffic) / float64(hubs*10*s.Flushes)}
	if err := l.Close(); err != nil {
		return nil, err
	}
	f["written"] = (bytesWritten(self) - written) / hubs / days / 1e6
	for _, name := range l.Names() {
		kept, err := compactedSize(l.Dir(name))
		if err != nil {
			return nil, err
		}
		f["day"] = max(f["day"], kept/days/1e6)
	}
	f["year"] = f["day"] * 365e6 / (1 << 30)
	return f, nil
}

// compactedSize leaves out old versions of records, which do not pile up over a year.
func compactedSize(dir string) (float64, error) {
	db, err := kv.Folder{Path: dir}.Open()
	if err != nil {
		return 0, err
	}
	err = errors.Join(db.Compact(), db.Close())
	tables, _ := onDisk(dir, ".sst")
	volumes, _ := onDisk(dir, ".vol")
	return tables + volumes, err
}
