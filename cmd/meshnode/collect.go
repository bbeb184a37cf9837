package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"meshnode/cmd/meshnode/internal/config"
	"meshnode/cmd/meshnode/internal/config/keyfile"
	"meshnode/cmd/meshnode/internal/progress"
	"meshnode/internal/output/export"
	"meshnode/internal/output/postgres"
	"meshnode/internal/output/table"
	"meshnode/internal/wording"
	"meshnode/mesh"
	"meshnode/node"
	"meshnode/node/report"
)

func init() { commands = append(commands, collectCommand) }

type collectFlags struct {
	hub             apiFlags
	visitor         visitorFlags
	identities      []string
	job             export.Job
	files           export.Files
	from, to, stat  string
	wrapsAt, stamps string
	zone            config.Zone
	follow          bool
	interval        time.Duration
	into, table     string

	database *postgres.Table // of into
}

func collectCommand() *cobra.Command {
	var f collectFlags
	cmd := &cobra.Command{
		Use:   "collect",
		Short: "Get every hub's readings from the mesh",
		Long: `Collects the readings of every hub, rebuilding those of lost hubs: through a running
hub, or as a visitor with --peer or --interface. If some protected readings may be
missing, it writes the rest, says which, and exits 3.`,
		Example: `  meshnode collect --out all.csv
  meshnode collect --mesh-key mesh.key --peer 192.168.4.1:4801 --format jsonl
  meshnode collect --state collect.state --out "$(date +%F).csv"    # only what is new
  meshnode collect --meter MAC000003 --from 2013-02-01 --to 2013-03-01
  meshnode collect --every 1mo --tz Europe/Brussels --wide          # monthly totals
  meshnode collect --every 15m --follow --into postgres://meshnode@localhost/energy
  meshnode collect --without n3,n4 > /dev/null                      # a restore drill`,
		Args: noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	f.hub.add(cmd)
	f.visitor.add(cmd)
	choiceFlag(cmd, &f.files.Format, "format", "csv, jsonl or influx (default: csv, or jsonl if --out ends in .jsonl)", "csv", "jsonl", "influx")
	flags.StringVar(&f.files.Out, "out", "", "write to this `FILE`, which appears whole or not at all")
	flags.StringVar(&f.files.State, "state", "", "skip what earlier runs with this `FILE` have delivered")
	flags.StringSliceVar(&f.job.Hubs, "hub", nil, "only these hubs, by `NAME,...` or id")
	flags.StringArrayVar(&f.job.Meters, "meter", nil, "only the meter of this `NAME`; repeatable")
	flags.StringVar(&f.from, "from", "", "only readings at or after this `TIME`, such as 2024-03-01")
	flags.StringVar(&f.to, "to", "", "only readings before this `TIME`")
	flags.Var(&f.zone, "tz", "the zone of --from, --to, --every and --wide (default UTC); other output is in UTC")
	flags.Var(&f.files.Shape.Every, "every", "one reading for each meter and `SPAN`, such as 15m, 1h, 1d, 1w, 1mo or 1y")
	choiceFlag(cmd, &f.stat, "stat", "with --every: sum, mean, min, max, first, last or delta (default: by the value's kind)", table.Stats...)
	flags.BoolVar(&f.files.Shape.Coverage, "coverage", false,
		"with --every, add how much of its span each row stands for, and rows for empty spans; "+
			"exit 3 if any is over 1% from 1")
	flags.StringVar(&f.wrapsAt, "wraps-at", "", "with --every, registers start again from 0 at this `NUMBER`")
	choiceFlag(cmd, &f.stamps, "stamps",
		"with --every: whether a reading's time is the start or the end of its interval (default: start)",
		"start", "end")
	flags.BoolVar(&f.files.Shape.Wide, "wide", false, "sorted CSV with a row for each meter and time, and a column for each value")
	flags.BoolVar(&f.follow, "follow", false, "go on delivering new readings; --out is then added to")
	durationFlag(cmd, &f.interval, "interval", 10*time.Second, "with --follow, the pause between looks for new readings")
	flags.StringVar(&f.into, "into", "", "add what is new to the database at this postgres:// `URL`; the password goes in ~/.pgpass or PGPASSWORD")
	flags.StringVar(&f.table, "table", "readings", "with --into, the table's `NAME`")
	flags.StringSliceVar(&f.job.Without, "without", nil, "treat these hubs as lost, by `NAME,...` or id")
	flags.StringArrayVar(&f.identities, "identity", nil, "open sealed segments with the age keys in this `FILE`; repeatable")
	return configurable(cmd)
}

func (f *collectFlags) source() (export.Source, error) {
	if !f.visitor.visiting() {
		client, err := f.hub.client()
		return client.Collect, err
	}
	var (
		key   mesh.Key
		peers []string // kept between collections for as long as they let us in
	)
	return sourceOf(func(ctx context.Context, o node.CollectOptions, sink node.Sink) (c report.Collection, err error) {
		if peers == nil {
			if key, peers, err = f.visitor.entries(ctx); err != nil {
				peers = nil
				return c, err
			}
		}
		if c, err = node.Visit(ctx, key, peers, o, sink); err != nil {
			peers = nil
		}
		return c, err
	}), nil
}

func (f *collectFlags) run(cmd *cobra.Command) error {
	if err := f.check(cmd); err != nil {
		return usageError{err}
	}
	source, err := f.source()
	if err != nil {
		return err
	}
	if f.job.Identities, err = keyfile.ReadIdentities(f.identities); err != nil {
		return err
	}
	line := progress.New(cmd.ErrOrStderr())
	defer line.Clear()
	f.files.Stdout = cmd.OutOrStdout()
	if !f.follow && (f.files.Out != "" || f.database != nil || !progress.IsTerminal(f.files.Stdout)) {
		f.job.Progress = func(hub string, readings int64) {
			line.Update(func() string {
				return fmt.Sprintf("%s so far, now from %s", wording.Count(readings, "reading"), wording.Printable(hub))
			})
		}
	}
	f.job.ListMeters = func(ctx context.Context) (report.Meters, error) { return listMeters(ctx, &f.hub, &f.visitor) }
	f.job.Notice = func(text string) { line.Notice(wording.Printable(text)) }
	if f.follow {
		f.job.Notice = once(f.job.Notice)
	}
	result, err := f.collect(cmd.Context(), source, line)
	if errors.Is(err, table.ErrNeedsStat) {
		return usageError{err}
	} else if err != nil {
		return err
	}
	if !f.follow {
		for _, text := range wording.Collection(result) {
			line.Notice(text)
		}
	}
	if err := wording.Shortfall(result); err != nil {
		return partialError{err}
	}
	if f.files.Shape.Coverage && result.Uncovered > 0 && !f.follow {
		rows := wording.Count(result.Uncovered, "row")
		return partialError{fmt.Errorf("the coverage of %s is more than 1%% from 1", rows)}
	}
	return nil
}

// once drops the notices that come again when a follower works out a span anew.
func once(tell func(string)) func(string) {
	const mostRemembered = 10_000
	told := map[string]bool{}
	return func(text string) {
		if told[text] {
			return
		}
		if len(told) >= mostRemembered {
			clear(told)
		}
		told[text] = true
		tell(text)
	}
}

func (f *collectFlags) collect(ctx context.Context, source export.Source, line *progress.Line) (export.Result, error) {
	switch {
	case f.database != nil && f.follow:
		defer f.database.Close()
		return f.followInto(ctx, source, f.database, line)
	case f.database != nil:
		defer f.database.Close()
		return f.job.Deliver(ctx, source, f.files.Shape, f.database)
	case f.follow:
		appender := export.NewAppender(f.files, func(path string) { line.Notice(fmt.Sprintf("the earlier %s is kept as %s", f.files.Out, path)) })
		defer appender.Close()
		return f.followInto(ctx, source, appender, line)
	}
	saved, err := f.job.Save(ctx, source, f.files)
	if saved.KeptAs != "" {
		line.Notice(fmt.Sprintf("the earlier %s is kept as %s, since this run skips its readings", f.files.Out, saved.KeptAs))
	}
	return saved.Result, err
}

// followInto tells all of the first round, and after that only what changes. It
// returns the last round that ran to its end.
func (f *collectFlags) followInto(ctx context.Context, source export.Source, to export.Destination, line *progress.Line) (export.Result, error) {
	var (
		last  export.Result
		told  []string
		first = true
		well  = true
	)
	last.Complete = true
	err := f.job.Follow(ctx, source, f.files.Shape, to, f.interval, func(result export.Result, err error) {
		lines, trouble := slices.Clone(result.Notices), wording.Shortfall(result)
		if err != nil {
			trouble = fmt.Errorf("%w; trying again every %v", err, f.interval)
		} else {
			last = result
		}
		if first {
			lines = wording.Collection(result)
		}
		if trouble != nil {
			lines = append(lines, trouble.Error())
		} else if !well {
			lines = append(lines, "up to date again")
		}
		for _, text := range lines {
			if !slices.Contains(told, text) {
				line.Notice(wording.Printable(text))
			}
		}
		told, first, well = lines, false, trouble == nil
	})
	return last, err
}
