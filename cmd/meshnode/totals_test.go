package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"meshnode/internal/testenv"
)

func TestTheCasesOfTotals(t *testing.T) {
	t.Parallel()
	folder := testenv.Shared(t, "cases/totals")
	text, err := os.ReadFile(filepath.Join(folder, "totals.json"))
	succeed(t, err)
	var cases []struct {
		File         string
		Put, Collect []string
		Want         [][4]string
	}
	succeed(t, json.Unmarshal(text, &cases))
	for _, c := range cases {
		t.Run(c.File, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			runProgram(t, nil, "keygen", filepath.Join(dir, "key"))
			hub := startHubProcess(t, dir, "a", nil)
			runProgram(t, nil, slices.Concat([]string{"put", "--api", hub.api}, c.Put, []string{filepath.Join(folder, c.File)})...)
			var got [][4]string
			for line := range bytes.Lines(runProgram(t, nil, append([]string{"collect", "--api", hub.api, "--format", "jsonl"}, c.Collect...)...)) {
				var row struct {
					Meter, Time string
					Values      map[string]json.Number
				}
				succeed(t, json.Unmarshal(line, &row))
				for name, value := range row.Values {
					got = append(got, [4]string{row.Meter, row.Time, name, value.String()})
				}
			}
			if !slices.Equal(got, c.Want) {
				t.Errorf("got %q, not %q", got, c.Want)
			}
		})
	}
}

// hourly returns a register's readings as JSON Lines, from that hour of March 2025 on.
func hourly(meter, name string, from int, values string) string {
	var lines strings.Builder
	for i, value := range strings.Fields(values) {
		hour := from + i
		fmt.Fprintf(&lines, `{"meter":%q,"time":"2025-03-%02dT%02d:00:00Z","values":{%q:%s}}`+"\n", meter, 1+hour/24, hour%24, name, value)
	}
	return lines.String()
}
