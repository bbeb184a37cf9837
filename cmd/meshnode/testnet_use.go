package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"meshnode/cmd/meshnode/internal/config"
	"meshnode/cmd/meshnode/internal/dockernet"
	"meshnode/internal/input/file"
	"meshnode/internal/output"
	"meshnode/internal/wording"
)

func testnetStatus() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use: "status", Short: "Show each hub, and where its neighbours differ from the network's", Args: cobra.NoArgs,
		RunE: onTestnet(func(cmd *cobra.Command, _ []string, l dockernet.Layout) error {
			states := l.States(cmd.Context(), l.Hubs)
			if asJSON {
				return printJSON(cmd.OutOrStdout(), states)
			}
			table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
			fmt.Fprintln(table, "HUB\tSTATE\tPLAN\tTOLERATES\tREADINGS\tUNPROTECTED\tNEIGHBOURS")
			var notes []string
			for _, s := range states {
				if st := s.Status; st == nil {
					fmt.Fprintf(table, "%s\t%s\t-\t-\t-\t-\t-\n", s.Name, s.Word())
				} else {
					fmt.Fprintf(table, "%s\t%s\t%.8s\t%d\t%d\t%d\t%s\n", s.Name, s.Word(), cmp.Or(st.Plan, "-"),
						st.Tolerates, st.Readings, st.UnprotectedReadings, strings.Join(st.Neighbours, " "))
				}
				notes = append(notes, s.Notes()...)
			}
			for _, link := range l.Links {
				if link.Cut {
					notes = append(notes, fmt.Sprintf("%s - %s is cut", link.A, link.B))
				}
			}
			for _, note := range notes {
				fmt.Fprintln(table, wording.Printable(note))
			}
			return table.Flush()
		}),
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "write each hub's whole status as JSON")
	return cmd
}

func testnetFeed() *cobra.Command {
	var file file.Options
	var zone config.Zone
	var days int
	var timeout time.Duration
	cmd := &cobra.Command{
		Use:   "feed [HUB...]",
		Short: "Give readings to hubs and wait until they are protected",
		Long: `Gives each hub named, or each that is running, more readings of a simulated household.
With --readings, the meters in that file are dealt to the hubs in turn instead.`,
		RunE: onTestnet(func(cmd *cobra.Command, names []string, l dockernet.Layout) error {
			if days < 1 || days > 36500 {
				return usageError{fmt.Errorf("--days %d is not from 1 to 36500", days)}
			}
			hubs, err := l.Pick(names)
			if err != nil {
				return err
			}
			load, err := dockernet.NewLoad(hubs)
			if err != nil {
				return err
			}
			defer load.Close()
			if file.Zone = zone.Location; file.Name != "" {
				err = load.Deal(cmd.Context(), file)
			} else {
				cmd.PrintErrln("feeding simulated households")
				err = load.Simulate(cmd.Context(), days)
			}
			if err != nil {
				return err
			}
			return reportFed(cmd, load.Put(cmd.Context(), timeout), load.BadRows)
		}),
	}
	flags := cmd.Flags()
	flags.StringVar(&file.Name, "readings", "", "a `FILE` of readings")
	flags.Var(&zone, "tz", "the zone of its times that have none (default UTC)")
	flags.StringVar(&file.DateOrder, "date-order", "", "the `ORDER` of its dates, if they can be read two ways: dmy, mdy or ymd")
	flags.IntVar(&days, "days", 30, "how many days of half-hourly readings to simulate")
	durationFlag(cmd, &timeout, "timeout", 2*time.Minute, "how long a hub may take to protect them")
	return cmd
}

func reportFed(cmd *cobra.Command, outcomes []dockernet.Fed, badRows int64) error {
	var failed []string
	for _, fed := range outcomes {
		if fed.Err != nil {
			cmd.PrintErrf("%s: %v\n", fed.Hub, fed.Err)
			failed = append(failed, fed.Hub)
		} else {
			fmt.Fprintf(cmd.OutOrStdout(), "%s: %s protected\n", fed.Hub, wording.Count(fed.Readings, "reading"))
		}
	}
	switch err := fmt.Errorf("not protected at %s", strings.Join(failed, ", ")); {
	case len(failed) == len(outcomes):
		return err
	case len(failed) > 0:
		return partialError{err}
	case badRows > 0:
		return partialError{fmt.Errorf("%s could not be read; put --dry-run names them", wording.Count(badRows, "row"))}
	}
	return nil
}

func testnetCollect() *cobra.Command {
	var via, path, format string
	cmd := &cobra.Command{
		Use:     "collect [-- COLLECT-FLAG...]",
		Short:   "Collect every hub's readings through one of them",
		Example: `  meshnode testnet collect --via n0 --out all.csv -- --without n3,n4`,
		Args:    onlyAfterDash,
		RunE: onTestnet(func(cmd *cobra.Command, args []string, l dockernet.Layout) error {
			if running := l.Running(); via == "" && len(running) > 0 {
				via = running[0].Name
			} else if via == "" {
				return errors.New("no hub is running")
			}
			args = append([]string{"collect", "--format=" + format}, args...)
			if path == "" {
				return runInHub(cmd, l, via, nil, cmd.OutOrStdout(), args)
			}
			file, err := output.CreateFile(path)
			if err != nil {
				return err
			}
			defer file.Abort()
			if err = runInHub(cmd, l, via, nil, file, args); err == nil || errors.As(err, new(partialError)) {
				return cmp.Or(file.Commit(), err)
			}
			return err
		}),
	}
	cmd.Flags().StringVar(&via, "via", "", "collect through this `HUB` (default: the first that is running)")
	cmd.Flags().StringVar(&path, "out", "", "write to this `FILE`")
	format = "csv"
	choiceFlag(cmd, &format, "format", "csv, jsonl or influx", "csv", "jsonl", "influx")
	return cmd
}

func testnetExec() *cobra.Command {
	cmd := &cobra.Command{
		Use: "exec HUB COMMAND...", Short: "Run a meshnode command at a hub",
		Args:    needs("a hub and a command, such as n3 status", cobra.MinimumNArgs(2)),
		Example: "  meshnode testnet exec n3 status\n  meshnode testnet exec n3 put --wait - < export.csv",
		RunE: onTestnet(func(cmd *cobra.Command, args []string, l dockernet.Layout) error {
			return runInHub(cmd, l, args[0], cmd.InOrStdin(), cmd.OutOrStdout(), args[1:])
		}),
	}
	cmd.Flags().SetInterspersed(false)
	return cmd
}

// runInHub keeps the meaning of the inner command's exit code.
func runInHub(cmd *cobra.Command, l dockernet.Layout, name string, in io.Reader, out io.Writer, args []string) error {
	h, err := l.Hub(name)
	if err != nil {
		return err
	}
	err = h.Exec(cmd.Context(), in, out, cmd.ErrOrStderr(), args...)
	exit, ok := errors.AsType[*exec.ExitError](err)
	switch {
	case !ok:
		return err
	case exit.ExitCode() == 2:
		return usageError{fmt.Errorf("%s at %s was used wrongly", args[0], name)}
	case exit.ExitCode() == 3:
		return partialError{fmt.Errorf("%s at %s was done only in part", args[0], name)}
	}
	return fmt.Errorf("%s at %s failed", args[0], name)
}

func testnetLogs() *cobra.Command {
	return &cobra.Command{
		Use: "logs HUB", Short: "Show a hub's log", Args: oneArgument("a hub's name"),
		RunE: onTestnet(func(cmd *cobra.Command, args []string, l dockernet.Layout) error {
			h, err := l.Hub(args[0])
			if err != nil {
				return err
			}
			return h.Logs(cmd.Context(), cmd.OutOrStdout())
		}),
	}
}
