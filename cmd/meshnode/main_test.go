package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/rogpeppe/go-internal/testscript"

	"meshnode/internal/ident"
	"meshnode/internal/segment"
	"meshnode/internal/testenv"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"meshnode": main, "meshnode-with-bugs": mainWithBugs})
}

// TestScripts runs the program as its users do, with real hubs on loopback.
func TestScripts(t *testing.T) { runScripts(t, "testdata/script") }

func TestScriptsWithABroker(t *testing.T) {
	mosquitto := testenv.Program(t, "mosquitto", "/usr/sbin/mosquitto")
	testenv.Program(t, "mosquitto_pub")
	runScripts(t, "testdata/broker", "mosquitto="+mosquitto, "now="+time.Now().UTC().Format(time.RFC3339))
}

func runScripts(t *testing.T, dir string, variables ...string) {
	testscript.Run(t, testscript.Params{
		Dir: dir,
		Setup: func(env *testscript.Env) error {
			env.Vars = append(append(env.Vars, variables...), "GORACE=atexit_sleep_ms=0")
			env.Values[processesKey{}] = processes{}
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"hub":        startHub,
			"start":      startProcess,
			"send":       sendToProcess,
			"signal":     signalProcess,
			"exits":      exits,
			"eventually": eventually,
			"readings":   sameReadings,
			"get":        get,
			"carve":      carve,
			"expand":     expand,
			"mode":       mode,
			"freeport":   freePort,
		},
	})
}

type (
	processesKey struct{}
	processes    map[string]*process
	process      struct {
		*exec.Cmd
		stdin io.Writer
		ended chan struct{}
	}
)

func processesOf(ts *testscript.TestScript) processes { return ts.Value(processesKey{}).(processes) }

// until waits for a condition. The limit only stops a test that hangs.
func until(ts *testscript.TestScript, what string, done func() bool) {
	for limit := time.Now().Add(2 * time.Minute); !done(); time.Sleep(25 * time.Millisecond) {
		if time.Now().After(limit) {
			ts.Fatalf("gave up waiting for %s", what)
		}
	}
}

// start NAME [VARIABLE=VALUE...] ARG... runs meshnode in the background, writing to NAME.log.
func startProcess(ts *testscript.TestScript, _ bool, args []string) {
	name, args := args[0], args[1:]
	var environ []string
	for strings.Contains(args[0], "=") {
		environ, args = append(environ, args[0]), args[1:]
	}
	log, err := os.Create(ts.MkAbs(name + ".log"))
	ts.Check(err)
	defer log.Close()
	p := &process{Cmd: exec.Command("meshnode", args...), ended: make(chan struct{})}
	p.Dir, p.Env, p.Stdout, p.Stderr = ts.MkAbs("."), append(environ, "GORACE=atexit_sleep_ms=0"), log, log
	p.stdin, err = p.StdinPipe()
	ts.Check(err)
	ts.Check(p.Start())
	go func() {
		_ = p.Wait()
		close(p.ended)
	}()
	processesOf(ts)[name] = p
	ts.Defer(func() {
		_ = p.Process.Kill()
		<-p.ended
		text, _ := os.ReadFile(log.Name())
		ts.Logf("%s.log:\n%s", name, text)
		if bytes.Contains(text, []byte("DATA RACE")) { // a killed process has no exit code to say so
			ts.Fatalf("%s has a data race", name)
		}
	})
}

// hub NAME [FLAG...] runs a hub on free ports, and sets NAME_id, NAME_api, NAME_addr and NAME_port.
func startHub(ts *testscript.TestScript, _ bool, args []string) {
	name := args[0]
	startProcess(ts, false, append([]string{name, "run", "--data", name, "--mesh-key", "mesh.key", "--name", name, "--settle", "100ms",
		"--api", "127.0.0.1:0", "--listen", "/ip4/127.0.0.1/tcp/0"}, args[1:]...))
	running := regexp.MustCompile(`id=(\S+) .*api=http://(\S+)\n(?s:.*?)msg=listening addr=(\S+/tcp/(\d+)\S+)\n`)
	until(ts, name+" to start", func() bool {
		select {
		case <-processesOf(ts)[name].ended:
			ts.Fatalf("%s ended: %s", name, ts.ReadFile(name+".log"))
		default:
		}
		found := running.FindStringSubmatch(ts.ReadFile(name + ".log"))
		for i, suffix := range []string{"_id", "_api", "_addr", "_port"} {
			if found != nil {
				ts.Setenv(name+suffix, found[i+1])
			}
		}
		return found != nil
	})
}

// send NAME FILE writes to a process's standard input, and leaves it open.
func sendToProcess(ts *testscript.TestScript, _ bool, args []string) {
	_, err := io.WriteString(processesOf(ts)[args[0]].stdin, ts.ReadFile(args[1]))
	ts.Check(err)
}

// signal NAME TERM|KILL|none [CODE] waits for a process's end, and checks its exit code.
func signalProcess(ts *testscript.TestScript, _ bool, args []string) {
	p := processesOf(ts)[args[0]]
	if signal, ok := map[string]syscall.Signal{"TERM": syscall.SIGTERM, "KILL": syscall.SIGKILL}[args[1]]; ok {
		ts.Check(p.Process.Signal(signal))
	}
	select {
	case <-p.ended:
	case <-time.After(2 * time.Minute):
		ts.Fatalf("%s did not end", args[0])
	}
	if code := strconv.Itoa(p.ProcessState.ExitCode()); len(args) > 2 && code != args[2] {
		ts.Fatalf("%s exited %s, not %s", args[0], code, args[2])
	}
}

// exits CODE ARG... runs meshnode.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	code := "0"
	err := ts.Exec("meshnode", args[1:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		code, err = strconv.Itoa(exit.ExitCode()), nil
	}
	if ts.Check(err); code != args[0] {
		ts.Fatalf("exited %s, not %s", code, args[0])
	}
}

// eventually PATTERN FILE|URL waits until the file or the page matches.
func eventually(ts *testscript.TestScript, _ bool, args []string) {
	pattern := regexp.MustCompile("(?m)" + args[0])
	until(ts, args[0], func() bool {
		if strings.HasPrefix(args[1], "http://") {
			return pattern.MatchString(fetch(args[1]))
		}
		return pattern.MatchString(ts.ReadFile(args[1]))
	})
}

func fetch(url string) string {
	response, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Get(url)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return err.Error()
	}
	return response.Status + "\n" + string(body)
}

// get URL prints the status and the body.
func get(ts *testscript.TestScript, _ bool, args []string) { fmt.Fprint(ts.Stdout(), fetch(args[0])) }

// readings GOT WANT... compares JSON Lines, in any order, by meter, time and the text of the values.
func sameReadings(ts *testscript.TestScript, _ bool, args []string) {
	load := func(files []string) (lines []string) {
		for _, file := range files {
			for line := range strings.Lines(ts.ReadFile(file)) {
				var r struct{ Meter, Time, Values json.RawMessage }
				ts.Check(json.Unmarshal([]byte(line), &r))
				lines = append(lines, fmt.Sprintf("%s %s %s\n", r.Meter, r.Time, r.Values))
			}
		}
		slices.Sort(lines)
		return lines
	}
	if got, want := load(args[:1]), load(args[1:]); !slices.Equal(got, want) {
		ts.Fatalf("got\n%swant\n%s", got, want)
	}
}

// mode OCTAL FILE checks a file's permissions.
func mode(ts *testscript.TestScript, _ bool, args []string) {
	info, err := os.Stat(ts.MkAbs(args[1]))
	if ts.Check(err); fmt.Sprintf("%o", info.Mode().Perm()) != args[0] {
		ts.Fatalf("%s has mode %o", args[1], info.Mode().Perm())
	}
}

// carve DIR ID TEXT does what a thief would with a card. Segments are compressed,
// so besides looking for the text it finds that hub's small segments, and
// prints what can be read of each.
func carve(ts *testscript.TestScript, _ bool, args []string) {
	id, err := peer.Decode(args[1])
	ts.Check(err)
	hub, err := ident.FromPeer(id)
	ts.Check(err)
	ts.Check(filepath.WalkDir(ts.MkAbs(args[0]), func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		disk, err := os.ReadFile(path)
		if bytes.Contains(disk, []byte(args[2])) {
			fmt.Fprintln(ts.Stdout(), "text", args[2])
		}
		const keyOffset = 2 // in a segment
		for len(disk) > keyOffset {
			at := bytes.Index(disk[keyOffset:], hub[:])
			if at < 0 {
				break
			}
			for size := range min(1024, len(disk)-at) {
				if s, err := segment.Parse(disk[at : at+size]); err == nil {
					rs, err := s.Readings(nil)
					fmt.Fprintln(ts.Stdout(), "segment", rs, err)
				}
			}
			disk = disk[at+1:]
		}
		return err
	}))
}

// freeport sets port to one on loopback that nothing listens at.
func freePort(ts *testscript.TestScript, _ bool, _ []string) {
	free, err := net.Listen("tcp", "127.0.0.1:0")
	ts.Check(err)
	ts.Setenv("port", strconv.Itoa(free.Addr().(*net.TCPAddr).Port))
	ts.Check(free.Close())
}

// expand FILE fills in the variables in a file.
func expand(ts *testscript.TestScript, _ bool, args []string) {
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(os.Expand(ts.ReadFile(args[0]), ts.Getenv)), 0o600))
}
