package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"meshnode/internal/household"
	"meshnode/internal/input/file"
	"meshnode/internal/wording"
	"meshnode/node"
	"meshnode/node/report"
)

// maxReadings bounds what the demo holds in memory to compare with.
const maxReadings = 2_000_000

// loadFor shares readings out among the hubs, and says where they are from.
func loadFor(hubs []string, o file.Options) (load map[string][]node.Reading, origin string, err error) {
	load = map[string][]node.Reading{}
	if o.Name == "" {
		const days = 120
		start := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
		for i, hub := range hubs {
			load[hub] = slices.Collect(household.Readings(uint64(i+1), fmt.Sprint("house-", i+1), start, 30*time.Minute, days*48))
		}
		return load, fmt.Sprintf("%s readings of simulated households, one a hub, half-hourly for %d days", humanize.Comma(int64(len(hubs)*days*48)), days), nil
	}
	readings, bad, err := readFile(o)
	if err != nil {
		return nil, "", err
	}
	meters := map[string]int{}
	for _, r := range readings {
		if _, ok := meters[r.Meter]; !ok {
			meters[r.Meter] = len(meters)
		}
	}
	how := "each meter at one hub"
	for i, r := range readings {
		hub := meters[r.Meter] % len(hubs)
		if len(meters) < len(hubs) {
			// Or the hubs to be destroyed might have nothing to lose.
			hub, how = i/((len(readings)+len(hubs)-1)/len(hubs)), "cut into a part for each hub"
		}
		load[hubs[hub]] = append(load[hubs[hub]], r)
	}
	origin = fmt.Sprintf("%s of %s from %s, %s", wording.Count(len(readings), "reading"), wording.Count(len(meters), "meter"), o.Name, how)
	if len(bad) > 0 {
		origin += fmt.Sprintf(", leaving out %s (%v)", wording.Count(len(bad), "bad row"), bad[0])
	}
	return load, origin, nil
}

func readFile(o file.Options) (readings []node.Reading, bad []error, err error) {
	f, err := os.Open(o.Name)
	if err != nil {
		return nil, nil, err
	}
	defer f.Close()
	in, err := file.Open(f, o)
	if err != nil {
		return nil, nil, err
	}
	defer in.Close()
	for len(readings)+len(bad) <= maxReadings {
		switch r, err := in.Next(); {
		case err == nil:
			readings = append(readings, r)
		case errors.As(err, new(*file.RowError)):
			bad = append(bad, err)
		case !errors.Is(err, io.EOF):
			return nil, nil, err
		case len(readings) == 0:
			return nil, nil, fmt.Errorf("%s has no readings", o.Name)
		default:
			return readings, bad, nil
		}
	}
	return nil, nil, fmt.Errorf("%s has more than the %s rows that the demo takes", o.Name, humanize.Comma(maxReadings))
}

// A tally counts readings in, and out again.
type tally map[string]int

func (t tally) add(hub string, readings []node.Reading, n int) {
	for _, r := range readings {
		var key strings.Builder
		fmt.Fprintf(&key, "%s %q %s", hub, r.Meter, r.Time.UTC().Format(time.RFC3339Nano))
		for _, v := range r.Values {
			fmt.Fprintf(&key, " %q=%d%q", v.Name, v.Kind, v.Text)
		}
		t[key.String()] += n
		if t[key.String()] == 0 {
			delete(t, key.String())
		}
	}
}

// difference is nil if as many of each reading came out as went in.
func (t tally) difference() error {
	var missing, strange int
	var example string
	for key, n := range t {
		missing, strange, example = missing+max(n, 0), strange+max(-n, 0), key
	}
	if len(t) == 0 {
		return nil
	}
	return fmt.Errorf("%d readings did not come back, and %d came that were not put; one is %s", missing, strange, example)
}

func (d *demo) collect(ctx context.Context, load map[string][]node.Reading, victims []string) error {
	entries := d.parts(victims)
	var peers []string
	for _, name := range entries {
		peers = append(peers, d.mesh.Hub(name).Status().Addrs[0])
	}
	d.say("\n5. Collecting as a visitor at %s, hop by hop.", strings.Join(entries, " and "))
	balance, total := tally{}, 0
	for hub, readings := range load {
		balance.add(hub, readings, 1)
		total += len(readings)
	}
	result, err := node.Visit(ctx, d.mesh.Key(), peers, node.CollectOptions{}, func(from node.Origin, seg node.Segment) error {
		readings, err := seg.Readings(nil)
		balance.add(from.Name, readings, -1)
		return err
	})
	if err != nil {
		return err
	}
	for _, o := range result.Hubs {
		switch o.Source {
		case report.Rebuilt:
			d.say("   %s: %s readings rebuilt from parity", o.Name, humanize.Comma(o.Readings))
		case report.Missing:
			d.say("   %s: missing: %s", o.Name, o.Detail)
		}
	}
	if err := balance.difference(); err != nil {
		return err
	}
	if !result.Complete {
		return fmt.Errorf("the collector could not vouch for having everything: %s", strings.Join(result.Notices, "; "))
	}
	d.say("\nAll %s readings came back, digit for digit.", humanize.Comma(int64(total)))
	return nil
}
