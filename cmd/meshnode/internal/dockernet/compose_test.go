package dockernet_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"meshnode/cmd/meshnode/internal/dockernet"
	"meshnode/internal/testenv"
	"meshnode/node/report"
)

func testCompose(t *testing.T) {
	binary, name := build(t)
	dir := t.TempDir()
	must(t, "cp", binary, dir)
	for _, file := range []string{"Dockerfile", "compose.yaml"} {
		must(t, "cp", filepath.Join(testenv.Root(), "docker", file), dir)
	}
	program, base := "docker", []string{"compose"}
	if _, err := run("", "docker", "compose", "version"); err != nil {
		program, base = testenv.Program(t, "docker-compose"), nil
	}
	compose := func(args ...string) []string {
		return slices.Concat(base, []string{"-p", name, "-f", filepath.Join(dir, "compose.yaml")}, args)
	}
	t.Cleanup(func() { must(t, program, compose("down", "--volumes", "--rmi=local")...) })
	must(t, program, compose("up", "-d", "--build")...)

	testenv.Eventually(t, "n0 has its two neighbours and a plan", func() bool {
		out, _ := run("", program, compose("exec", "-T", "n0", "meshnode", "status", "--json")...)
		var status report.Status
		return json.Unmarshal([]byte(out), &status) == nil && status.Settled &&
			slices.Equal(slices.Sorted(slices.Values(status.Neighbours)), []string{"n1", "n3"}) && len(status.Links) == 4
	})
	const reading = `{"meter":"m","time":"2026-01-01T00:00:00Z","values":{"kwh":234.840}}`
	if _, err := run(reading, program, compose("exec", "-T", "n0", "meshnode", "put", "--wait", "--timeout=1m", "-")...); err != nil {
		t.Fatal(err)
	}
	must(t, program, compose("kill", "n0", "n1")...)
	wantReadings(t, must(t, program, compose("exec", "-T", "n2", "meshnode", "collect", "--format=jsonl")...), []string{reading})
}

func TestWithoutDockerTheErrorPointsToTheDemo(t *testing.T) {
	t.Setenv("PATH", os.DevNull)
	if _, err := dockernet.Open(t.Context(), "x"); err == nil || !strings.Contains(err.Error(), "meshnode demo") {
		t.Fatal(err)
	}
}
