package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"math"
	"os"
	"slices"
	"sync"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"
)

// A row is one measure, and meshnode's target for it.
type row struct {
	label, figure, target string
	met                   func(ours, theirs float64) bool // nil if there is no target
}

func atMost(limit float64) func(float64, float64) bool {
	return func(ours, _ float64) bool { return ours <= limit }
}

func atLeast(limit float64) func(float64, float64) bool {
	return func(ours, _ float64) bool { return ours >= limit }
}

func times(factor float64) func(float64, float64) bool {
	return func(ours, theirs float64) bool { return ours >= factor*theirs }
}

var rows = []row{
	{"Bytes stored a reading, all hubs together", "stored", "3.9", atMost(3.9)},
	{"The same, as disk really allocated", "allocated", "", nil},
	{"Bytes stored a telegram, all hubs together", "telegram", "", nil},
	{"Bytes between hubs a telegram", "traffic", "150, and a tenth", func(ours, theirs float64) bool { return ours <= min(150, theirs/10) }},
	{"Idle kB an hour a link", "idle", "150", atMost(150)},
	{"MB written to disk a day a meter, at a telegram a second", "written", "250", atMost(250)},
	{"Bulk readings a second, until protected", "bulk", "10 times", times(10)},
	{"Readings a second collected (two hubs lost; no server lost)", "collect", "5 times", times(5)},
	{"One reading put and protected, median ms", "latency", "within 3 times", func(ours, theirs float64) bool { return ours <= 3*theirs }},
	{"Largest RSS when idle, MiB", "rss", "35", atMost(35)},
	{"Largest RSS at the peak, MiB", "peak", "55", atMost(55)},
	{"Fold at 64 KiB, a term at a time, % of reedsolomon's encode", "fold", "70", atLeast(70)},
	{"The same, % of its shard-at-a-time encode", "foldByShard", "", nil},
	{"A whole row at once, % of its encode", "combine", "70", atLeast(70)},
	{"Decode of two symbols, each alone, % of its reconstruct", "decode", "70", atLeast(70)},
	{"Decode of both at once, solution kept, % of its reconstruct", "decodeBoth", "70", atLeast(70)},
}

// printTable runs one trial by its name, or all for "table".
func printTable(ctx context.Context, s settings, part string, systems []string, out io.Writer) (err error) {
	chosen := func(trials ...string) []string {
		return slices.DeleteFunc(trials, func(trial string) bool { return part != "table" && part != trial })
	}
	results := map[string]figures{meshnode: {}, jetStream: {}}
	if part == "table" {
		if results[meshnode], err = measureKernels(); err != nil {
			return err
		}
	}
	// The timed trials take turns and have the machine to themselves.
	rounds := map[[2]string][]float64{}
	for range s.Rounds {
		for _, trial := range chosen("bulk", "single") {
			for _, system := range systems {
				f, err := try(ctx, s, trial, system)
				if err != nil {
					return err
				}
				for _, name := range slices.Sorted(maps.Keys(f)) {
					key := [2]string{system, name}
					rounds[key] = append(rounds[key], f[name])
					results[system][name] = median(rounds[key])
					fmt.Fprintf(os.Stderr, "  %s %s", name, rounded(f[name]))
				}
				fmt.Fprintln(os.Stderr)
			}
		}
	}
	// Those that count bytes mostly wait, and so run together.
	var mu sync.Mutex
	group, counting := errgroup.WithContext(ctx)
	for _, system := range systems {
		for _, trial := range chosen("pace", "idle") {
			group.Go(func() error {
				f, err := try(counting, s, trial, system)
				mu.Lock()
				defer mu.Unlock()
				maps.Copy(results[system], f)
				return err
			})
		}
	}
	if err := group.Wait(); err != nil {
		return err
	}
	fmt.Fprintf(out, "Readings: %s. Telegrams: %s.\n\n", cmp.Or(s.Readings, "simulated"), cmp.Or(s.Telegrams, "simulated"))
	writeTable(out, results[meshnode], results[jetStream])
	return nil
}

func writeTable(out io.Writer, ours, theirs figures) {
	fmt.Fprintln(out, "| Measure | meshnode | JetStream | Target | |\n|---|--:|--:|---|---|")
	for _, r := range rows {
		if _, measured := ours[r.figure]; !measured {
			continue
		}
		verdict, other := "", ""
		if r.met != nil && len(theirs) > 0 {
			verdict = map[bool]string{true: "met", false: "missed"}[r.met(ours[r.figure], theirs[r.figure])]
		}
		if value, ok := theirs[r.figure]; ok {
			other = rounded(value)
		}
		fmt.Fprintf(out, "| %s | %s | %s | %s | %s |\n", r.label, rounded(ours[r.figure]), other, r.target, verdict)
	}
}

// rounded keeps three figures.
func rounded(x float64) string {
	if x <= 0 {
		return "0"
	}
	digits := int(math.Floor(math.Log10(x))) + 1
	if digits < 3 {
		return fmt.Sprintf("%.*f", 3-digits, x)
	}
	unit := math.Pow10(digits - 3)
	return humanize.Comma(int64(math.Round(x/unit) * unit))
}
