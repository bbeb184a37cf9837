package simulation

import (
	"bufio"
	"bytes"
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed to run")
	runs      = flag.Uint64("runs", 0, "how many seeds to run; 0 is a quick set")
	plain     = flag.Bool("plain", false, "leave out cells, hubs of level 1, retiring and the check of space")
	celled    = flag.Bool("cells", false, "make every mesh a street of 14 to 30 hubs in small cells")
	traceTo   = flag.String("trace", "", "write a line for each event to this `FILE`")
	shrinks   = flag.Int64("shrink", 3, "how many failing schedules to shrink and print")
	scenarios = flag.String("scenarios", "testdata/*.scenario", "the `FILES` for TestScenarioFiles")
)

const goneBack = "this hub's disk has gone back in time; it is catching up with its neighbours"

// rarePaths are what hubs log where they do something seldom needed. A sweep
// that misses one has not tried it.
var rarePaths = []string{
	"refilling a holder",
	"announcing a gap",
	goneBack,
	"took forgotten readings back",
	"the scrub found damage",
	"took over what could be read of the damaged store",
	"adopted a lost hub's readings: adopter",
	"adopted a lost hub's readings: write-off",
	"adopted a lost hub's readings: handover",
	"dropped a plan's parity: healing",
	"relying on covered streams again",
	"gave adopted readings back",
	"vouching for an adoption",
	"asking the cell to move out of wasteful plans",
	"readings need not be put again after all",
	"founding a cell",
	"splitting a cell",
	"joining a neighbour's cell",
}

func TestMain(m *testing.M) {
	flag.Parse()
	// go test takes -trace for its own, and hands it on under another name.
	if own := flag.Lookup("test.trace").Value; own.String() != "" {
		*traceTo = own.String()
		_ = own.Set("") // any text will do
	}
	if flag.Lookup("test.memprofile").Value.String() == "" {
		runtime.MemProfileRate = 0
	}
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(800)
	}
	debug.SetMemoryLimit(6 << 30)
	os.Exit(m.Run())
}

func traceFile(t *testing.T) io.Writer {
	if *traceTo == "" {
		return nil
	}
	file, err := os.Create(*traceTo)
	if err != nil {
		t.Fatal(err)
	}
	out := bufio.NewWriter(file)
	t.Cleanup(func() {
		if err := out.Flush(); err != nil || file.Close() != nil {
			t.Errorf("writing the trace: %v", err)
		}
	})
	return out
}

// shrunk returns the few steps of a schedule that make it fail as it did.
func shrunk(s schedule, kind string, prepare func(*world)) schedule {
	return s.shrink(func(s schedule) bool {
		failures := play(s, nil, prepare).failures
		return len(failures) > 0 && failures[0].kind == kind
	})
}

func TestRandomFaults(t *testing.T) {
	n, workers, trace := *runs, runtime.GOMAXPROCS(0), traceFile(t)
	if n == 0 {
		n = 60
		if testing.Short() {
			n = 20
		}
	}
	if trace != nil {
		workers = 1
	}
	var next atomic.Uint64
	var failed atomic.Int64
	var mu sync.Mutex
	var group sync.WaitGroup
	paths, steps, began := map[string]int{}, 0, time.Now()
	var excused excuseCount
	for range workers {
		group.Go(func() {
			for i := next.Add(1) - 1; i < n; i = next.Add(1) - 1 {
				seed := *firstSeed + i
				s := randomSchedule(seed)
				w := play(s, trace, nil)
				if len(w.failures) > 0 {
					text := fmt.Sprintf("seed %d fails %s", seed, w.failures[0].text)
					if failed.Add(1) <= *shrinks {
						s = shrunk(s, w.failures[0].kind, nil)
						text += fmt.Sprintf("\nSaved as testdata/NAME.scenario, this fails too:\n# %s\n%v", play(s, nil, nil).failures[0].text, s)
					}
					t.Error(text)
				}
				mu.Lock()
				steps += w.steps
				excused.add(w)
				for path := range w.paths {
					paths[path]++
				}
				mu.Unlock()
			}
		})
	}
	group.Wait()
	var lines strings.Builder
	for _, path := range slices.Sorted(maps.Keys(paths)) {
		fmt.Fprintf(&lines, "\n%8d  %s", paths[path], path)
	}
	t.Logf("%d runs of %d events, %.0f an hour. The runs that reached each path:%s", n, steps/int(n), float64(n)/time.Since(began).Hours(), lines.String())
	excused.report(t)
	for _, path := range rarePaths {
		if n >= 400 && !*plain && !*celled && paths[path] == 0 {
			t.Errorf("no run reached %q", path)
		}
	}
}

// Each file is a schedule that once failed.
func TestScenarioFiles(t *testing.T) {
	files, _ := filepath.Glob(*scenarios)
	if len(files) == 0 {
		t.Fatalf("there is no %s", *scenarios)
	}
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		s, err := parseSchedule(string(text))
		if err != nil {
			t.Fatalf("%s: %v", file, err)
		}
		for _, f := range play(s, traceFile(t), nil).failures {
			t.Errorf("%s fails %s", file, f.text)
		}
	}
}

func TestASeedGivesTheSameTrace(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	for seed := *firstSeed; seed < *firstSeed+max(*runs, 6); seed++ {
		var traces [2]bytes.Buffer
		for i, cores := range []int{1, 4} {
			runtime.GOMAXPROCS(cores)
			play(randomSchedule(seed), &traces[i], nil)
		}
		a, b := strings.Split(traces[0].String(), "\n"), strings.Split(traces[1].String(), "\n")
		for i := range a {
			if i == len(b) || a[i] != b[i] {
				t.Fatalf("seed %d differs from line %d on:\n%s\n%s", seed, i+1, a[i], b[min(i, len(b)-1)])
			}
		}
		if len(a) < 100 || len(a) != len(b) {
			t.Fatalf("seed %d gave %d lines and %d", seed, len(a), len(b))
		}
	}
}
