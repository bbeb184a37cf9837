package main

import (
	"bytes"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dustin/go-humanize"

	"meshnode/internal/household"
	"meshnode/internal/testenv"
)

// collectCounting returns what collect writes, and the bytes that it says it fetched.
func collectCounting(t *testing.T, args ...string) (out string, fetched uint64) {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.Command("meshnode", append([]string{"collect"}, args...)...)
	cmd.Stderr = &stderr
	text, err := cmd.Output()
	size := regexp.MustCompile(`\((.+) fetched\)`).FindStringSubmatch(stderr.String())
	if err != nil || size == nil {
		t.Fatalf("collect %v: %v\n%s", args, err, &stderr)
	}
	if fetched, err = humanize.ParseBytes(size[1]); err != nil {
		t.Fatal(err)
	}
	return string(text), fetched
}

// rowsOf returns the meter, time, name and value of each row of a collection's CSV, sorted.
func rowsOf(csv string) (rows []string) {
	for _, line := range strings.Split(strings.TrimSpace(csv), "\n")[1:] {
		rows = append(rows, strings.Join(strings.Split(line, ",")[1:5], ","))
	}
	slices.Sort(rows)
	return rows
}

func TestADayOfALostMeterMovesUnderATenthOfTheBytes(t *testing.T) {
	if testing.Short() {
		t.Skip("puts two million readings")
	}
	// A segment is read whole, so the share depends on the step. At this one a
	// segment holds nearly two days, and days 5 and 30 lie in two segments.
	const days, step, day = 60, 20 * time.Second, 24 * time.Hour
	dir, epoch := t.TempDir(), time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	names, hubs, settled := startEight(t, dir)
	rows := map[string][]string{}
	for i, name := range names {
		file := []byte("meter,time,kwh\n")
		for r := range household.Readings(uint64(i), "meter-"+name, epoch, step, int(days*day/step)) {
			at := r.Time.Format(time.RFC3339)
			file = fmt.Appendf(file, "%s,%s,%s\n", r.Meter, at, r.Values[0].Text)
			if i <= 1 {
				rows[name] = append(rows[name], r.Meter+","+at+",kwh,"+r.Values[0].Text)
			}
		}
		runProgram(t, file, "put", "--wait", "--api", hubs[name].api, "-")
	}
	testenv.Eventually(t, "all is folded", settled)

	live, lost, entry := names[0], names[1], hubs[names[7]]
	drill := []string{"--api", entry.api, "--without", lost + "," + names[2]}
	_, everything := collectCounting(t, append(drill, "--out", "/dev/null")...)
	question := func(n int) (args, want []string) {
		date := func(n int) string { return epoch.AddDate(0, 0, n).Format(time.DateOnly) }
		return []string{"--meter", "meter-" + lost, "--from", date(n), "--to", date(n + 1)}, rows[lost][n*int(day/step):][:day/step]
	}
	// Chapters follow a put a little later, and no status tells of them.
	testenv.Eventually(t, "a drill is cheap", func() bool {
		args, _ := question(5)
		_, fetched := collectCounting(t, append(drill, args...)...)
		return 10*fetched < everything
	})
	hubs[lost].kill()
	hubs[names[2]].kill()

	for _, way := range [][]string{{"--api", entry.api}, {"--mesh-key", filepath.Join(dir, "key"), "--peer", entry.addr}} {
		ask := func(share uint64, want []string, args ...string) {
			out, fetched := collectCounting(t, append(way, args...)...)
			t.Logf("%s %v: %d bytes of %d", way[0], args, fetched, everything)
			if got := rowsOf(out); !slices.Equal(got, want) || share*fetched > everything {
				t.Errorf("%s %v: %d readings of %d, for more than 1/%d of the bytes or not those that were put", way[0], args, len(got), len(want), share)
			}
		}
		for _, n := range []int{0, 5, 30, days - 1} {
			args, want := question(n)
			ask(10, want, args...)
		}
		// With no period, only the meter narrows it: to one hub's readings of eight.
		ask(5, rows[live], "--meter", "meter-"+live)
	}

	_, want := question(5)
	status, body, _ := strings.Cut(fetch("http://"+entry.api+"/v1/readings?from=2026-01-06&to=2026-01-07&meter=meter-"+lost), "\n")
	if status != "200 OK" || !slices.Equal(rowsOf(body), want) {
		t.Errorf("the API gave %s, %.200s", status, body)
	}
}
