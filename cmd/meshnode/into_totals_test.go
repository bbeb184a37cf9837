package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"meshnode/internal/testenv"
)

// startPgBouncer returns the URL of a pool in transaction mode, which gives every client the same session.
func startPgBouncer(t *testing.T, url string) string {
	program := testenv.Program(t, "pgbouncer", "/usr/sbin/pgbouncer")
	dir, err := os.MkdirTemp("", "meshnode-pgbouncer-")
	succeed(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	server, port := regexp.MustCompile(`:(\d+)/`).FindStringSubmatch(url)[1], unusedPort(t)
	succeed(t, os.WriteFile(dir+"/users", fmt.Appendf(nil, "%q %q\n", "me", databasePassword), 0o644))
	succeed(t, os.WriteFile(dir+"/ini", fmt.Appendf(nil, `[databases]
postgres = host=127.0.0.1 port=%s
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %s
unix_socket_dir =
auth_type = scram-sha-256
auth_file = users
pool_mode = transaction
default_pool_size = 1
`, server, port), 0o644))
	cmd := exec.Command(program, "ini")
	cmd.Dir, cmd.SysProcAttr = dir, unprivileged(t, dir)
	succeed(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	pooled := strings.Replace(url, server, port, 1)
	connectTo(t, pooled)
	return pooled
}

// guide returns the flags and the queries of the Grafana guide, with Grafana's macros written out.
func guide(t *testing.T) (flags, queries []string) {
	text, err := os.ReadFile(filepath.Join(testenv.Root(), "docs/grafana.md"))
	succeed(t, err)
	macros := strings.NewReplacer("$__timeFilter(time)", "time BETWEEN '2025-03-01T00:00:00Z' AND '2025-03-01T01:00:00Z'")
	for _, found := range regexp.MustCompile("(?s)```sql\n(.*?)```").FindAllSubmatch(text, -1) {
		queries = append(queries, macros.Replace(string(found[1])))
	}
	return strings.Fields(string(regexp.MustCompile(`meshnode collect (.*) --into`).FindSubmatch(text)[1])), queries
}

func TestTotalsIntoPostgreSQLBehindAPool(t *testing.T) {
	t.Parallel()
	direct := startPostgres(t)
	ask := connectTo(t, direct)
	url := startPgBouncer(t, direct)
	_, put, collector := hubInto(t, url)
	collect := func(args ...string) {
		t.Helper()
		if out, err := collector(args...).CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
	}
	expect := func(sql, want string) {
		t.Helper()
		if got := ask(sql); got != want {
			t.Errorf("%s gives %q, not %q", sql, got, want)
		}
	}

	const days = "SELECT string_agg(value::text, ' ' ORDER BY time) FROM days"
	for _, c := range []struct {
		hour         int
		values, want string
	}{
		{20, "100 101 102", "2"},
		{23, "103 104 99999", "4 99895"},
		{26, "106 107", "4 3"},
		{19, "98", "6 3"},
		{48, "0", "6 3"},
		{49, "130", "6 26"},
	} {
		put(hourly("flat", "gas_m3", c.hour, c.values))
		collect("--every", "1d", "--table", "days")
		expect(days, c.want)
	}
	if out, err := collector("--table", "days").CombinedOutput(); err == nil || !strings.Contains(string(out), "holds totals by --every 1d") {
		t.Errorf("readings are mixed with totals: %s", out)
	}

	many := []string{"--table", "many", "--meter", "flat"}
	for n := range 300 {
		many = append(many, "--meter", fmt.Sprintf("%0120x", uint64(n)*0x9e3779b97f4a7c15))
	}
	collect(many...)
	put(hourly("flat", "gas_m3", 50, "131"))
	collect(many...)
	expect("SELECT count(*) FROM many", "12")

	flags, queries := guide(t)
	put(hourly("p1", "power_import_kw", 0, "0.5") + hourly("sml", "power_net_w", 0, "250") + hourly("han", "power_import_w", 0, "1500"))
	follower := collector(append(flags, "--interval", "20ms")...)
	succeed(t, follower.Start())
	defer func() {
		_ = follower.Process.Kill()
		_ = follower.Wait()
	}()
	shows := func(query, want string) func() bool {
		return func() bool {
			return ask("SELECT string_agg(b || ' ' || c::float, ', ' ORDER BY b) FROM ("+query+") AS q (a, b, c)") == want
		}
	}
	testenv.Eventually(t, "the panel has every meter's power", shows(queries[0], "han 1.5, p1 0.5, sml 0.25"))
	put(hourly("p1", "energy_import_t1_kwh", 0, "10 11") + hourly("p1", "energy_import_t2_kwh", 0, "20 22") + hourly("sml", "energy_import_wh", 0, "9000 9500"))
	testenv.Eventually(t, "the panel has every meter's use", shows(queries[1], "p1 3, sml 0.5"))
	ask("SET enable_seqscan = off")
	for _, query := range queries {
		if plan := ask("EXPLAIN " + query); !strings.Contains(plan, "totals_name_time_idx") {
			t.Errorf("no index serves the query:\n%s", plan)
		}
	}
}
