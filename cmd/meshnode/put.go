package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"meshnode/cmd/meshnode/internal/config"
	"meshnode/cmd/meshnode/internal/progress"
	"meshnode/internal/api"
	"meshnode/internal/input/feed"
	"meshnode/internal/input/file"
	"meshnode/internal/wording"
	"meshnode/node/reading"
)

func init() { commands = append(commands, putCommand) }

// maxBadLines keeps a file of the wrong kind from flooding the terminal.
const maxBadLines = 100

type putFlags struct {
	hub                  apiFlags
	job                  feed.Job
	zone                 config.Zone
	wait, dryRun, asJSON bool
	timeout              time.Duration
}

func putCommand() *cobra.Command {
	var f putFlags
	cmd := &cobra.Command{
		Use:   "put FILE",
		Short: "Give readings to a hub",
		Long: `Gives the readings in FILE to a running hub; - is standard input. It reads CSV,
Excel, JSON, Green Button, NEM12, NEM13, line protocol and captures of meter ports,
also in zip or gzip. It says what it understood, and returns once the readings are
stored, or with --wait protected. Bad rows are named, the rest are stored, and it
exits 3. Putting a file twice is harmless: a collection has each reading once.
If the hub has other readings of the same meter and period, put prints a warning.`,
		Example: `  meshnode put --dry-run --tz Europe/Brussels export.csv
  meshnode put --wait --tz Europe/Brussels export.csv
  tail -n +1 -f logger.csv | meshnode put --meter shed -
  echo '{"meter":"m1","time":"2024-03-01T06:00:00Z","values":{"kwh":1.50}}' | meshnode put -`,
		Args: oneArgument("a file or - for standard input"),
		RunE: func(cmd *cobra.Command, args []string) error { return f.run(cmd, args[0]) },
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	f.hub.add(cmd)
	flags.BoolVar(&f.wait, "wait", false, "return only once the readings are protected")
	durationFlag(cmd, &f.timeout, "timeout", 0, "with --wait, exit 3 if they are not protected this long after they were stored")
	flags.BoolVar(&f.dryRun, "dry-run", false, "only say what the file holds; needs no hub")
	flags.BoolVar(&f.asJSON, "json", false, "write the report as JSON")
	choiceFlag(cmd, &f.job.Format, "format", strings.Join(file.Formats, ", ")+" (default: detected)", file.Formats...)
	flags.StringArrayVar(&f.job.Parts, "part", nil, "read only the sheet, file of an archive or JSON list of this `NAME`; repeatable (default: all)")
	flags.StringVar(&f.job.Meter, "meter", "", "the meter's `NAME` (default: a column, or the file's name)")
	flags.Var(&f.zone, "tz", "the zone of times that have none, such as Europe/London (default UTC)")
	flags.StringVar(&f.job.TimeColumn, "time-column", "", "the `COLUMN` with the time, by name or number")
	flags.StringVar(&f.job.DateColumn, "date-column", "", "the `COLUMN` with the date, if it is apart from the time")
	flags.StringVar(&f.job.MeterColumn, "meter-column", "", "the `COLUMN` that names the meter")
	flags.StringArrayVar(&f.job.ValueColumns, "value-column", nil, "store only this `COLUMN` as a value; repeatable (default: all)")
	choiceFlag(cmd, &f.job.DateOrder, "date-order", "dmy, mdy or ymd, where dates could be read both ways", "dmy", "mdy", "ymd")
	choiceFlag(cmd, &f.job.Delimiter, "delimiter", "comma, semicolon, tab or a character (default: detected)", "comma", "semicolon", "tab")
	choiceFlag(cmd, &f.job.Decimal, "decimal", "point or comma (default: detected)", "point", "comma")
	choiceFlag(cmd, &f.job.Encoding, "encoding", "such as utf-16le or windows-1250 (default: detected)", "utf-8", "utf-16le", "utf-16be", "windows-1252")
	flags.StringVar(&f.job.MeterKeyFile, "meter-key-file", "", "the `FILE` with the key to an encrypted capture in hexadecimal, and below it any authentication key")
	durationFlag(cmd, &f.job.Flush, "flush", feed.DefaultFlush, "store what a slow pipe has given after this long")
	return configurable(cmd)
}

func (f *putFlags) run(cmd *cobra.Command, path string) error {
	f.job.Name, f.job.Zone = path, f.zone.Location
	if err := f.job.Check(); err != nil {
		return usageError{err}
	}
	if cmd.Flag("timeout").Changed && !f.wait {
		return usageError{errors.New("--timeout limits --wait, which was not given")}
	}
	input := cmd.InOrStdin()
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer file.Close()
		input = file
	}

	line := progress.New(cmd.ErrOrStderr())
	outcome, err := f.send(cmd.Context(), input, line)
	line.Clear()
	if err == nil && outcome.Summary.BadRows > 0 {
		err = fmt.Errorf("%s could not be read", wording.Count(outcome.Summary.BadRows, "row"))
		if outcome.Summary.Readings > 0 {
			err = partialError{err}
		}
	}
	if err != nil {
		outcome.Error = err.Error()
	}
	return cmp.Or(err, f.report(cmd, outcome))
}

func (f *putFlags) send(ctx context.Context, input io.Reader, line *progress.Line) (outcome api.PutAnswer, err error) {
	bad, label := 0, f.job.Name+": "
	if f.job.Name == "-" {
		label = ""
	}
	f.job.BadRow = func(row *file.RowError) {
		if bad++; bad <= maxBadLines {
			line.Notice(wording.Printable(label + row.Error()))
		} else if bad == maxBadLines+1 {
			line.Notice("further bad rows are only counted")
		}
	}
	f.job.Progress = func(readings int64) {
		line.Update(func() string { return "read " + wording.Count(readings, "reading") + progress.Fraction(input) })
	}
	f.job.Held = func(why error) { line.Notice(wording.Printable("nothing is stored yet: " + why.Error())) }
	review := new(api.Review)
	f.job.Live = func(s file.Summary) {
		understood := s.String() + warnings(review.OfZone(&s))
		line.Notice("the input is slow, so it is read as it comes; so far:\n" + strings.TrimSuffix(understood, "\n"))
	}
	if f.dryRun {
		outcome.Result, err = f.job.Run(ctx, input)
		return outcome, err
	}

	client, err := f.hub.client()
	if err != nil {
		return outcome, err
	}
	// Asked first, so that nothing is taken from a pipe for a hub that is not there.
	if err := client.Ping(ctx); err != nil {
		return outcome, err
	}
	review = client.Review(ctx)
	f.job.Store = func(ctx context.Context, rs []reading.Reading) error {
		receipt, err := client.Put(ctx, rs)
		if err == nil {
			outcome.Receipt = receipt
			review.Add(rs)
		}
		return err
	}
	if outcome.Result, err = f.job.Run(ctx, input); err != nil && outcome.Stored > 0 {
		return outcome, partialError{fmt.Errorf("stopped after storing the first %s: %w", wording.Count(outcome.Stored, "reading"), err)}
	}
	if err == nil {
		outcome.Notices = review.Notices(ctx, outcome.Summary)
	}
	if err == nil && f.wait && outcome.Stored > 0 {
		err = f.await(ctx, client, outcome.Receipt, line)
		outcome.Protected = err == nil
	}
	return outcome, err
}

func (f *putFlags) await(ctx context.Context, client *api.Client, receipt api.Receipt, line *progress.Line) error {
	said := ""
	err := client.WaitProtected(ctx, receipt, f.timeout, func(why string) {
		if why != said {
			line.Notice("stored; waiting for protection: " + why)
		}
		said = why
	})
	if err != nil {
		return partialError{fmt.Errorf("the readings are stored, but not yet protected: %w", err)}
	}
	if status, err := client.Status(ctx); err == nil && status.Tolerates < status.Tolerate {
		margin, _ := wording.Margin(status)
		line.Notice(margin)
	}
	return nil
}

// warnings lines notices up with a summary.
func warnings(notices []string) (lines string) {
	for _, notice := range notices {
		lines += "warning:  " + notice + "\n"
	}
	return lines
}

// report counts what was understood as a notice, except in a dry run, whose result it is.
func (f *putFlags) report(cmd *cobra.Command, outcome api.PutAnswer) (err error) {
	out := cmd.OutOrStdout()
	switch {
	case f.asJSON:
		cmd.PrintErr(warnings(outcome.Notices))
		return printJSON(out, outcome)
	case outcome.Summary == nil:
		return nil
	case f.dryRun:
		return outcome.Summary.Print(out)
	}
	cmd.PrintErr(outcome.Summary)
	cmd.PrintErr(warnings(outcome.Notices))
	state := "stored"
	if outcome.Protected {
		state = "stored and protected"
	}
	_, err = fmt.Fprintln(out, wording.Count(outcome.Stored, "reading"), state)
	return err
}
