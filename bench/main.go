// Bench measures meshnode beside NATS JetStream, on the same readings in the
// same run. It is a module of its own so that meshnode does not depend on NATS.
// It needs Linux, and the right to make network namespaces.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

type settings struct {
	Readings, Telegrams string
	Pace, Idle          time.Duration
	Rounds, Flushes     int
	Program             string // the meshnode binary
	Dir                 string // for stores
	Size                int    // of one growth or scale trial
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context) (err error) {
	if role := os.Getenv(roleVariable); role != "" {
		return runChild(ctx, role)
	}
	var s settings
	flag.StringVar(&s.Readings, "readings", "", "`FILE` of readings, a meter to a hub (default: 12 simulated households)")
	flag.StringVar(&s.Telegrams, "telegrams", "", "`FILE` of P1 telegrams (default: simulated ones)")
	flag.DurationVar(&s.Pace, "pace", 9*time.Minute, "how long to feed telegrams, one a second")
	flag.DurationVar(&s.Idle, "idle", 11*time.Minute, "how long to listen to an idle system, meanwhile")
	flag.IntVar(&s.Rounds, "rounds", 3, "how many fresh systems to take the median of, or in the scale part how many hubs to replace")
	flag.IntVar(&s.Flushes, "flushes", 8640, "how many flushes of ten telegrams the wear part makes at each hub")
	flag.StringVar(&s.Dir, "dir", "/var/tmp", "a `FOLDER` on the disk to measure")
	parts := flag.String("parts", "table", "which of table (or one of its bulk, single, pace and idle), wear, growth, scale and radio (or one of radio-links, -form, -collect and -lossy) to run, with commas")
	alone := flag.Bool("alone", false, "leave JetStream out of the table")
	flag.StringVar(&s.Program, "program", "", "the meshnode `FILE` that hubs run (default: one built from this tree)")
	growth := flag.String("growth", "1000000,10000000", "the readings a hub for the growth part")
	scale := flag.String("scale", "50,200", "the numbers of hubs for the scale part")
	flag.Parse()
	if flag.NArg() > 0 || s.Rounds < 1 {
		return errors.New("it takes only flags, and at least one round; see -h")
	}

	if s.Dir, err = os.MkdirTemp(s.Dir, "meshnode-bench-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(s.Dir)) }()
	if s.Program, err = program(ctx, s); err != nil {
		return err
	}
	systems := []string{meshnode, jetStream}
	if *alone {
		systems = systems[:1]
	}
	for part := range strings.SplitSeq(*parts, ",") {
		switch part {
		case "table", "bulk", "single", "pace", "idle":
			err = printTable(ctx, s, part, systems, os.Stdout)
		case "wear":
			err = printWear(ctx, s, os.Stdout)
		case "growth":
			err = printGrowth(ctx, s, *growth, os.Stdout)
		case "scale":
			err = printScale(ctx, s, *scale, os.Stdout)
		case "radio", "radio-links", "radio-form", "radio-collect", "radio-lossy":
			err = printRadio(ctx, s, part, os.Stdout)
		default:
			err = fmt.Errorf("there is no part %q", part)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// program returns the path of the meshnode to measure.
func program(ctx context.Context, s settings) (string, error) {
	if s.Program != "" {
		return filepath.Abs(s.Program)
	}
	path := filepath.Join(s.Dir, "meshnode")
	build := exec.CommandContext(ctx, "go", "build", "-trimpath", "-ldflags=-s -w", "-o", path, "./cmd/meshnode")
	build.Dir, build.Env = "..", append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building meshnode, for which this must run in its bench folder: %w\n%s", err, out)
	}
	return path, nil
}
