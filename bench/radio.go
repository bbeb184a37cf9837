package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"

	"meshnode/internal/household"
	"meshnode/mesh"
	"meshnode/node"
)

const (
	// radioAPI is inside a house, where nothing else listens.
	radioAPI      = "127.0.0.1:5000"
	radioPatience = 15 * time.Minute
	// radioReadings at each hub make about 230 kB of segments in all.
	radioReadings = 16_500
	steadyFor     = 5 * time.Minute
)

// radioTrials need iproute2, nftables and nsenter.
var radioTrials = []struct {
	name  string
	radio radio
	run   func(*radioStreet, context.Context) error
}{
	{"radio-links", radio{2000, 35, 2}, (*radioStreet).watchLinks},
	{"radio-form", radio{100, 0, 0}, (*radioStreet).form},
	{"radio-collect", radio{100, 0, 0}, func(s *radioStreet, ctx context.Context) error {
		return inTurn(ctx, s.form, s.put, s.loseTwo, s.collect)
	}},
	{"radio-lossy", radio{100, 10, 10}, func(s *radioStreet, ctx context.Context) error {
		return inTurn(ctx, s.form, s.put, s.loseTwo, s.heal, s.collect)
	}},
}

func init() {
	for _, trial := range radioTrials {
		trials[trial.name] = func(ctx context.Context, set settings, _ starter) (figures, error) {
			s, err := startRadioStreet(ctx, set, trial.radio)
			if err == nil {
				err = trial.run(s, ctx)
			}
			return s.figures, err
		}
	}
}

// printRadio runs one radio trial by its name, or all for "radio".
func printRadio(ctx context.Context, s settings, part string, out io.Writer) error {
	for _, trial := range radioTrials {
		if part != "radio" && part != trial.name {
			continue
		}
		f, err := try(ctx, s, trial.name, meshnode)
		if err != nil {
			return err
		}
		r := trial.radio
		fmt.Fprintf(out, "| %d kbit/s, %d%% of broadcasts and %d%% of unicasts lost | |\n|---|--:|\n", r.kbit, r.broadcastLoss, r.unicastLoss)
		for _, name := range slices.Sorted(maps.Keys(f)) {
			fmt.Fprintf(out, "| %s | %s |\n", name, rounded(f[name]))
		}
		fmt.Fprintln(out)
	}
	return nil
}

func inTurn(ctx context.Context, steps ...func(context.Context) error) error {
	for _, step := range steps {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

// A radioStreet is the street of hubs, finding each other by beacons.
type radioStreet struct {
	settings
	houses   [hubs]house
	running  map[int]*exec.Cmd
	want     []string // what was put, as sorted lines of readingLines
	figures  figures
	setbacks setbacks
}

func startRadioStreet(ctx context.Context, set settings, r radio) (s *radioStreet, err error) {
	s = &radioStreet{settings: set, running: map[int]*exec.Cmd{}, figures: figures{}}
	key := filepath.Join(s.Dir, "mesh.key")
	if err := mesh.WriteKey(key); err != nil {
		return s, err
	}
	if s.houses, err = buildHouses(ctx, street(hubs), r); err != nil {
		return s, err
	}
	for i, h := range s.houses {
		s.running[i] = h.command(ctx, s.Program, "run", "--data", filepath.Join(s.Dir, hubName(i)), "--mesh-key", key,
			"--name", hubName(i), "--interface", "radio0", "--api", radioAPI, "--log-level", "debug", "--log-format", "json")
		s.running[i].Stderr = &hubLog{setbacks: &s.setbacks}
		if err := s.running[i].Start(); err != nil {
			return s, err
		}
	}
	return s, nil
}

// look returns the links in use, and how many hubs have settled with their whole margin.
func (s *radioStreet) look(ctx context.Context) (links, settled int, segmentBytes int64) {
	for i := range s.running {
		client := http.Client{Transport: &http.Transport{DialContext: s.houses[i].dial, DisableKeepAlives: true}}
		request, _ := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+radioAPI+"/v1/status", nil) // the address is sound
		response, err := client.Do(request)
		if err != nil {
			continue // it is still starting
		}
		var status node.Status
		err = json.NewDecoder(response.Body).Decode(&status)
		if response.Body.Close(); err == nil && status.Settled && status.Tolerates == node.DefaultTolerate {
			settled++
		}
		links, segmentBytes = links+len(status.Neighbours), segmentBytes+status.DataBytes
	}
	return links / 2, settled, segmentBytes
}

// linksAllowed counts the street's links between running hubs.
func (s *radioStreet) linksAllowed() (links int) {
	g := street(hubs)
	for a := range s.running {
		for b := range s.running {
			if a < b && g.Linked(hubName(a), hubName(b)) {
				links++
			}
		}
	}
	return links
}

// await returns once all links are in use, and so many hubs have settled.
func (s *radioStreet) await(ctx context.Context, toSettle int) error {
	for began := time.Now(); ; {
		links, settled, _ := s.look(ctx)
		if links == s.linksAllowed() && settled >= toSettle {
			return nil
		}
		if time.Since(began) > radioPatience {
			return fmt.Errorf("%d of %d links are in use, and %d hubs have settled", links, s.linksAllowed(), settled)
		}
		if err := pause(ctx, time.Second); err != nil {
			return err
		}
	}
}

// measure notes how long a step takes, what it puts on the air, and what it has to do again.
func (s *radioStreet) measure(step string, do func() error) error {
	sent := func() (sum float64) {
		for _, h := range s.houses {
			sum += h.sent()
		}
		return sum
	}
	began, before := time.Now(), sent()
	s.setbacks.take()
	if err := do(); err != nil {
		return fmt.Errorf("%s: %w", step, err)
	}
	s.figures[step+", s"], s.figures[step+", kB on air"] = time.Since(began).Seconds(), (sent()-before)/1e3
	s.noteSetbacks(step)
	return nil
}

func (s *radioStreet) noteSetbacks(step string) {
	total := 0.0
	for kind, n := range s.setbacks.take() {
		s.figures[step+", time-outs: "+kind], total = n, total+n
	}
	s.figures[step+", time-outs"] = total
}

func (s *radioStreet) form(ctx context.Context) error {
	err := s.measure("Forming", func() error { return s.await(ctx, hubs) })
	s.figures["Forming, kB on air a hub"] = s.figures["Forming, kB on air"] / hubs
	return err
}

// watchLinks gives the links three minutes to come up, and then counts them every second.
func (s *radioStreet) watchLinks(ctx context.Context) error {
	began := time.Now()
	forming, cancel := context.WithTimeout(ctx, 3*time.Minute)
	defer cancel()
	if s.await(forming, 0) == nil {
		s.figures["Links, s until all are in use"] = time.Since(began).Seconds()
	}
	s.setbacks.take()
	defer s.noteSetbacks("Links")
	var counts []int
	for end := time.Now().Add(steadyFor); time.Now().Before(end) && pause(ctx, time.Second) == nil; {
		links, settled, _ := s.look(ctx)
		counts, s.figures["Hubs settled with their whole margin"] = append(counts, links), float64(settled)
	}
	if ctx.Err() == nil {
		s.figures["Links, fewest in the next 5 min"], s.figures["Links, most"] = float64(slices.Min(counts)), float64(slices.Max(counts))
	}
	return ctx.Err()
}

// ask runs a command at a hub, and returns its output and its notices.
func (s *radioStreet) ask(ctx context.Context, hub int, in io.Reader, args ...string) (out, notices string, err error) {
	var complaint strings.Builder
	cmd := s.houses[hub].command(ctx, slices.Concat([]string{s.Program}, args, []string{"--api", radioAPI})...)
	cmd.Stdin, cmd.Stderr = in, &complaint
	text, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s at %s: %w: %s", args[0], hubName(hub), err, &complaint)
	}
	return string(text), complaint.String(), err
}

var meterToValues = regexp.MustCompile(`"meter":.*?"values":\{.*?\}`)

// readingLines strips from JSON Lines what hubs add to a reading.
func readingLines(text string) []string { return meterToValues.FindAllString(text, -1) }

func (s *radioStreet) put(ctx context.Context) error {
	var files [hubs]bytes.Buffer
	for i := range files {
		for r := range household.Readings(uint64(i), fmt.Sprint("house-", i), epoch, 30*time.Minute, radioReadings) {
			files[i].Write(append(message(r), '\n'))
		}
		s.want = append(s.want, readingLines(files[i].String())...)
	}
	slices.Sort(s.want)
	err := s.measure("Putting", func() error {
		var puts errgroup.Group
		for i := range files {
			puts.Go(func() error {
				_, _, err := s.ask(ctx, i, &files[i], "put", "--wait", "--timeout", radioPatience.String(), "-")
				return err
			})
		}
		if err := puts.Wait(); err != nil {
			return err
		}
		return s.await(ctx, hubs)
	})
	_, _, size := s.look(ctx)
	s.figures["Segments, kB"] = float64(size) / 1e3
	return err
}

// loseTwo kills two neighbours in the middle of the street.
func (s *radioStreet) loseTwo(ctx context.Context) error {
	for _, i := range []int{6, 7} {
		s.setbacks.excuse(hubName(i))
		_ = s.running[i].Process.Kill()
		_ = s.running[i].Wait()
		delete(s.running, i)
	}
	if err := s.await(ctx, 0); err != nil {
		return err
	}
	return pause(ctx, 3*node.DefaultSettle) // so that planning again is not counted with the next step
}

func (s *radioStreet) heal(ctx context.Context) error {
	return s.measure("Healing", func() error {
		_, _, err := s.ask(ctx, 0, nil, "repair", "--timeout", radioPatience.String())
		return err
	})
}

var fetched = regexp.MustCompile(`([\d.]+ \w?B) fetched`)

func (s *radioStreet) collect(ctx context.Context) error {
	return s.measure("Collecting", func() error {
		out, notices, err := s.ask(ctx, 0, nil, "collect", "--format", "jsonl")
		if err != nil {
			return err
		}
		if got := slices.Sorted(slices.Values(readingLines(out))); len(got) == 0 || !slices.Equal(got, s.want) {
			return fmt.Errorf("the %d readings that came are not the %d that were put", len(got), len(s.want))
		}
		told := fetched.FindStringSubmatch(notices)
		if told == nil {
			return fmt.Errorf("it does not say what it fetched: %s", notices)
		}
		size, err := humanize.ParseBytes(told[1])
		s.figures["Collecting, kB fetched"] = float64(size) / 1e3
		return err
	})
}
