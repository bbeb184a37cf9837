package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"meshnode/cmd/meshnode/internal/config"
	"meshnode/cmd/meshnode/internal/config/keyfile"
	"meshnode/cmd/meshnode/internal/progress"
	"meshnode/internal/output"
	"meshnode/internal/output/export"
	"meshnode/internal/wording"
	"meshnode/mesh"
	"meshnode/node"
	"meshnode/node/report"
)

func init() { commands = append(commands, collectCommand) }

type collectFlags struct {
	hub               apiFlags
	meshKey           string
	peers, identities []string
	job               export.Job
	files             export.Files
	from, to          string
	zone              config.Zone
}

func collectCommand() *cobra.Command {
	var f collectFlags
	cmd := &cobra.Command{
		Use:   "collect",
		Short: "Get every hub's readings from the mesh",
		Long: `Collects the readings of every hub, rebuilding those of lost hubs: through a running
hub, or with --peer as a visitor that enters the mesh there. If some protected
readings may be missing, it writes the rest, says which, and exits 3.`,
		Example: `  meshnode collect --out all.csv
  meshnode collect --mesh-key mesh.key --peer /ip4/192.168.4.1/tcp/4801/p2p/12D3Koo... --format jsonl
  meshnode collect --state collect.state --out "$(date +%F).csv"    # only what is new
  meshnode collect --meter MAC000003 --from 2013-02-01 --to 2013-03-01
  meshnode collect --without n3,n4 > /dev/null                      # a restore drill`,
		Args: noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	f.hub.add(cmd)
	flags.StringArrayVar(&f.peers, "peer", nil, "enter the mesh as a visitor at this `MULTIADDR`; repeatable")
	flags.StringVar(&f.meshKey, "mesh-key", "", "the `FILE` with the mesh key, for a visitor")
	choiceFlag(cmd, &f.files.Format, "format", "csv, jsonl or influx (default: csv, or jsonl if --out ends in .jsonl)", "csv", "jsonl", "influx")
	flags.StringVar(&f.files.Out, "out", "", "write to this `FILE`, which appears whole or not at all")
	flags.StringVar(&f.files.State, "state", "", "skip what earlier runs with this `FILE` have delivered")
	flags.StringSliceVar(&f.job.Hubs, "hub", nil, "only these hubs, by `NAME,...` or id")
	flags.StringArrayVar(&f.job.Meters, "meter", nil, "only the meter of this `NAME`; repeatable")
	flags.StringVar(&f.from, "from", "", "only readings at or after this `TIME`, such as 2024-03-01")
	flags.StringVar(&f.to, "to", "", "only readings before this `TIME`")
	flags.Var(&f.zone, "tz", "the zone of --from and --to (default UTC); output is always in UTC")
	flags.StringSliceVar(&f.job.Without, "without", nil, "treat these hubs as lost, by `NAME,...` or id")
	flags.StringArrayVar(&f.identities, "identity", nil, "open sealed segments with the age keys in this `FILE`; repeatable")
	return configurable(cmd)
}

func (f *collectFlags) check(cmd *cobra.Command) (err error) {
	switch {
	case len(f.peers) > 0 && f.meshKey == "":
		return errors.New("--peer needs --mesh-key")
	case len(f.peers) == 0 && cmd.Flag("mesh-key").Changed:
		return errors.New("--mesh-key needs --peer, a hub at which to enter the mesh")
	case cmd.Flag("peer").Changed && cmd.Flag("api").Changed:
		return errors.New("give --peer to collect as a visitor or --api to collect through a hub, not both")
	case cmd.Flag("api").Changed:
		f.peers = nil // the command line comes before any peers in the settings
	}
	if err := config.CheckAddrs(nil, f.peers); err != nil {
		return err
	}
	zone := cmp.Or(f.zone.Location, time.UTC)
	if f.job.From, err = export.ParseTime(f.from, zone); err != nil {
		return fmt.Errorf("--from %w", err)
	}
	if f.job.To, err = export.ParseTime(f.to, zone); err != nil {
		return fmt.Errorf("--to %w", err)
	}
	if f.to != "" && !f.job.From.Before(f.job.To) {
		return fmt.Errorf("--to %s is not after --from %s: --to is the first instant that is left out", f.to, f.from)
	}
	if f.files.Out == "-" {
		f.files.Out = ""
	}
	if err := f.checkOut(); err != nil {
		return err
	}
	if f.files.Format == "" && filepath.Ext(f.files.Out) == ".jsonl" {
		f.files.Format = "jsonl"
	}
	f.files.Format = cmp.Or(f.files.Format, "csv")
	_, err = output.New(io.Discard, f.files.Format)
	return err
}

// checkOut keeps a slip of the hand from replacing a key with readings.
func (f *collectFlags) checkOut() error {
	for flag, paths := range map[string][]string{
		"state": {f.files.State}, "mesh-key": {f.meshKey}, "identity": f.identities, "api-token-file": {f.hub.tokenFile},
	} {
		for _, path := range paths {
			if f.files.Out != "" && path != "" && sameFile(path, f.files.Out) {
				return fmt.Errorf("--%s and --out name the same file", flag)
			}
		}
	}
	return nil
}

func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	a, _ = filepath.Abs(a)
	b, _ = filepath.Abs(b)
	return a == b || errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

func (f *collectFlags) source() (export.Source, error) {
	if len(f.peers) == 0 {
		client, err := f.hub.client()
		return client.Collect, err
	}
	key, err := mesh.ReadKey(f.meshKey)
	return sourceOf(func(ctx context.Context, o node.CollectOptions, sink node.Sink) (report.Collection, error) {
		return node.Visit(ctx, key, f.peers, o, sink)
	}), err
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
	if f.files.Stdout = output.ForTerminal(cmd.OutOrStdout()); f.files.Out != "" || !progress.IsTerminal(f.files.Stdout) {
		f.job.Progress = func(hub string, readings int64) {
			line.Update(func() string {
				return fmt.Sprintf("%s so far, now from %s", wording.Count(readings, "reading"), wording.Printable(hub))
			})
		}
	}
	saved, err := f.job.Save(cmd.Context(), source, f.files)
	line.Clear()
	if saved.KeptAs != "" {
		line.Notice(fmt.Sprintf("the earlier %s is kept as %s, since this run skips its readings", f.files.Out, saved.KeptAs))
	}
	if err != nil {
		return err
	}
	for _, text := range wording.Collection(saved.Result) {
		line.Notice(text)
	}
	if f.files.State != "" && len(saved.Unread) > 0 {
		line.Notice(f.files.State + " is left as it was, so the next run fetches all this again; --hub can leave hubs out")
	}
	if err := wording.Shortfall(saved.Result); err != nil {
		return partialError{err}
	}
	return nil
}
