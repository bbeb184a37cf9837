package main

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"meshnode/internal/testenv"
)

const databasePassword = "correct-horse"

// startPostgres returns the URL, without its password, of a new server.
func startPostgres(t *testing.T) string {
	debian, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	bin := filepath.Dir(testenv.Program(t, append([]string{"initdb"}, debian...)...))
	dir, err := os.MkdirTemp("", "meshnode-postgres-") // the test's own folder is closed to other users
	succeed(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	succeed(t, os.WriteFile(dir+"/password", []byte(databasePassword), 0o644))
	as := unprivileged(t, dir)
	command := func(name string, args ...string) *exec.Cmd {
		cmd := exec.Command(filepath.Join(bin, name), append([]string{"-D", dir + "/data"}, args...)...)
		cmd.Dir, cmd.SysProcAttr = dir, as
		return cmd
	}
	if out, err := command("initdb", "-U", "me", "-A", "scram-sha-256", "--pwfile", "password", "-E", "UTF8", "--no-locale", "--no-sync").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	port := unusedPort(t)
	server := command("postgres", "-h", "127.0.0.1", "-p", port, "-k", "", "-F")
	succeed(t, server.Start())
	t.Cleanup(func() {
		_ = server.Process.Signal(syscall.SIGQUIT)
		_ = server.Wait()
	})
	return "postgres://me@127.0.0.1:" + port + "/postgres"
}

func unprivileged(t *testing.T, dir string) *syscall.SysProcAttr {
	as := new(syscall.SysProcAttr)
	if os.Getuid() == 0 { // as whom the server will not run
		nobody, err := user.Lookup("nobody")
		succeed(t, err)
		uid, _ := strconv.Atoi(nobody.Uid)
		gid, _ := strconv.Atoi(nobody.Gid)
		succeed(t, os.Chown(dir, uid, gid))
		as.Credential = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	}
	return as
}

func unusedPort(t *testing.T) string {
	free, err := net.Listen("tcp", "127.0.0.1:0")
	succeed(t, err)
	defer free.Close()
	_, port, _ := net.SplitHostPort(free.Addr().String())
	return port
}

// connectTo returns what gives a statement's rows as text, or its error.
func connectTo(t *testing.T, url string) (ask func(sql string) string) {
	var conn *pgconn.PgConn
	testenv.Eventually(t, "PostgreSQL answers", func() bool {
		conn, _ = pgconn.Connect(t.Context(), url+"?password="+databasePassword)
		return conn != nil
	})
	t.Cleanup(func() { conn.Close(context.Background()) })
	return func(sql string) string {
		result := conn.ExecParams(t.Context(), sql, nil, nil, nil, nil).Read()
		if result.Err != nil {
			return result.Err.Error()
		}
		var rows []string
		for _, row := range result.Rows {
			rows = append(rows, string(bytes.Join(row, []byte("|"))))
		}
		return strings.Join(rows, "\n")
	}
}

// hubInto starts a hub, and returns what puts text there and what collects from it into a database.
func hubInto(t *testing.T, url string) (*hubProcess, func(string), func(...string) *exec.Cmd) {
	dir := t.TempDir()
	runProgram(t, nil, "keygen", filepath.Join(dir, "key"))
	hub := startHubProcess(t, dir, "a", nil)
	put := func(text string) { runProgram(t, []byte(text), "put", "--api", hub.api, "-") }
	collector := func(args ...string) *exec.Cmd {
		cmd := exec.Command("meshnode", append([]string{"collect", "--api", hub.api, "--into", url}, args...)...)
		cmd.Env = append(os.Environ(), "PGPASSWORD="+databasePassword)
		return cmd
	}
	return hub, put, collector
}

func succeed(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestCollectingIntoPostgreSQL(t *testing.T) {
	t.Parallel()
	url := startPostgres(t)
	ask := connectTo(t, url)
	expect := func(sql, want string) {
		t.Helper()
		if got := ask(sql); got != want {
			t.Errorf("%s gives %q, not %q", sql, got, want)
		}
	}
	hub, put, collector := hubInto(t, url)
	collect := func(want string, args ...string) {
		t.Helper()
		if out, _ := collector(args...).CombinedOutput(); !strings.Contains(string(out), want) {
			t.Errorf("collect %q says %q, not %q", args, out, want)
		}
	}

	const awkward = `{"meter":"it's\t\\","time":"2024-03-01T06:00:00.123456789Z","values":{"long":12345678901234567890.500,"huge":1e999999,"say":"a\u0000\n","on":true,"none":null}}` + "\n"
	put(awkward)
	collect("collected 1 reading")
	collect("collected 0 readings")
	put(awkward)
	collect("collected 1 reading")
	expect(`SELECT meter, time AT TIME ZONE 'UTC', nanos, string_agg(concat(name, '=', value, '/', text), ' ' ORDER BY part) FROM readings GROUP BY 1, 2, 3`,
		"it's\t\\|2024-03-01 06:00:00.123456|789|long=12345678901234567890.500/ huge=/1e999999 say=/a\u2400\n on=/true none=/")

	// A place that cannot be stored takes its rows with it.
	put(`{"meter":"late","time":"2024-03-01T06:00:00Z","values":{"kwh":1}}` + "\n")
	ask("ALTER TABLE meshnode_places ADD CONSTRAINT stuck CHECK (place = '') NOT VALID")
	collect("stuck")
	expect("SELECT count(*) FROM readings WHERE meter = 'late'", "0")
	ask("ALTER TABLE meshnode_places DROP CONSTRAINT stuck")

	// Without the key, only the place keeps a follower that is killed from repeating.
	ask("ALTER TABLE readings DROP CONSTRAINT readings_pkey")
	const rounds, each = 8, 500
	rng := rand.New(rand.NewPCG(1, 2))
	putRound := func(round int) {
		var text strings.Builder
		for i := range each {
			fmt.Fprintf(&text, `{"meter":"m","time":%q,"values":{"kwh":0.1}}`+"\n", time.Unix(int64(1709272800+round*each+i), 0).UTC().Format(time.RFC3339))
		}
		put(text.String())
	}
	follow := func() (kill func()) {
		cmd := collector("--follow", "--interval", "20ms")
		succeed(t, cmd.Start())
		return func() {
			_ = cmd.Process.Kill()
			_ = cmd.Wait()
		}
	}
	for round := range rounds {
		putRound(round)
		kill := follow()
		time.Sleep(time.Duration(rng.IntN(200)) * time.Millisecond) // any instant must do
		kill()
	}
	defer follow()()
	holds := func(rounds int) func() bool {
		return func() bool {
			return ask("SELECT count(DISTINCT time) FROM readings WHERE meter = 'm'") == strconv.Itoa(rounds*each)
		}
	}
	testenv.Eventually(t, "the follower has caught up", holds(rounds))
	ask("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'meshnode'")
	putRound(rounds)
	testenv.Eventually(t, "the follower has connected again", holds(rounds+1))
	expect("SELECT sum(value) FROM readings WHERE name = 'kwh'", "451.0")

	collect("collected 1 reading", "--meter", "late", "--table", `a"; b`)
	ask(`DROP TABLE "a""; b"`)
	collect("collected 1 reading", "--meter", "late", "--table", `a"; b`)
	ask("CREATE TABLE mine (x int)")
	collect("name another with --table", "--table", "mine")

	for _, rest := range []string{"hunter2@%s", "hunter2@%s?sslmode=bogus", "hunter2/x@%s", "1/hunter2@%s", "hunter2%%@%s"} {
		cmd := exec.Command("meshnode", "collect", "--api", hub.api)
		cmd.Env = append(os.Environ(), "MESHNODE_COLLECT_INTO=postgres://127.0.0.1:"+fmt.Sprintf(rest, strings.TrimPrefix(url, "postgres://me@")))
		if out, err := cmd.CombinedOutput(); err == nil || bytes.Contains(out, []byte("hunter2")) {
			t.Errorf("%s gave %v: %s", rest, err, out)
		}
	}
}
