package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"meshnode/internal/household"
	"meshnode/internal/input/file"
	"meshnode/internal/input/p1"
	"meshnode/node/reading"
	"meshnode/topology"
)

const hubs = 12

var epoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

func hubName(i int) string { return fmt.Sprint("n", i) }

// street is two rows of houses. Each hears two doors along and one door across.
func street(houses int) *topology.Graph {
	g := topology.NewGraph()
	for a := range houses {
		for b := a + 1; b < houses; b++ {
			if doors := b/2 - a/2; doors <= 1 || doors == 2 && a%2 == b%2 {
				_ = g.AddLink(hubName(a), hubName(b)) // the names are sound and differ
			}
		}
	}
	return g
}

// loadReadings gives each meter to one hub.
func loadReadings(path string) (load [hubs][]reading.Reading, total int, err error) {
	if path == "" {
		for i := range load {
			load[i] = slices.Collect(household.Readings(uint64(i), fmt.Sprint("house-", i), epoch, 30*time.Minute, 5760))
		}
		return load, hubs * 5760, nil
	}
	f, err := os.Open(path)
	if err != nil {
		return load, 0, err
	}
	defer f.Close()
	in, err := file.Open(f, file.Options{Name: path})
	if err != nil {
		return load, 0, err
	}
	defer in.Close()
	for meters := map[string]int{}; ; total++ {
		r, err := in.Next()
		if errors.Is(err, io.EOF) && total > 0 {
			return load, total, nil
		} else if err != nil {
			return load, 0, fmt.Errorf("%s: %w", path, err)
		}
		if _, ok := meters[r.Meter]; !ok {
			meters[r.Meter] = len(meters) % hubs
		}
		load[meters[r.Meter]] = append(load[meters[r.Meter]], r)
	}
}

// loadTelegrams returns up to n whole telegrams.
func loadTelegrams(path string, n int) (telegrams [][]byte, err error) {
	if path == "" {
		for t := range household.Telegrams(1, epoch) {
			if telegrams = append(telegrams, bytes.Clone(t)); len(telegrams) >= n {
				break
			}
		}
		return telegrams, nil
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	for _, part := range bytes.Split(append([]byte("\n"), text...), []byte("\n/"))[1:] {
		if t := slices.Concat([]byte("/"), part, []byte("\n")); len(telegrams) < n && bytes.Contains(t, []byte("\n!")) {
			telegrams = append(telegrams, t)
		}
	}
	if len(telegrams) == 0 {
		return nil, fmt.Errorf("%s has no telegram", path)
	}
	return telegrams, nil
}

// electricity returns the reading that every telegram has anew.
func electricity(telegram []byte) (reading.Reading, error) {
	readings, err := p1.NewDecoder(bytes.NewReader(telegram), p1.Options{}).Next()
	if err != nil {
		return reading.Reading{}, err
	}
	return readings[0], nil
}
