package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"meshnode/cmd/meshnode/internal/dockernet"
	"meshnode/internal/wording"
	"meshnode/node"
	"meshnode/node/report"
	"meshnode/topology"
)

func init() { commands = append(commands, testnetCommand) }

// testnetPatience covers the minute that a hub takes to notice a silent link, several times over.
const testnetPatience = 5 * time.Minute

func testnetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "testnet",
		Short: "Run a mesh in Docker, and break it",
		Long: `Runs a container for each hub of a graph, on internal networks that let it hear only
its neighbours. The hubs find each other by real discovery.`,
		Example: `  meshnode testnet up --topology street.edges
  meshnode testnet feed
  meshnode testnet wipe n3 n4
  meshnode testnet collect > all.csv
  meshnode testnet down`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.PersistentFlags().String("name", "meshnode", "the testnet's `NAME`, to run several at once")
	cmd.AddCommand(
		testnetUp(), testnetStatus(), testnetWait(), testnetFeed(), testnetCollect(), testnetExec(), testnetLogs(),
		testnetOnHubs("kill", "Stop hubs without warning, keeping their disks", "killed", (*dockernet.Net).Kill),
		testnetOnHubs("wipe", "Kill hubs and destroy their disks", "wiped", (*dockernet.Net).Wipe),
		testnetOnHubs("start", "Start hubs that were killed, or wiped ones afresh", "started", (*dockernet.Net).Start),
		testnetOnLinks("cut", "Cut a link, or all links between two groups of hubs", "cut", (*dockernet.Net).Cut),
		testnetOnLinks("restore", "Restore links that were cut", "restored", (*dockernet.Net).Restore),
		testnetDown(),
	)
	return cmd
}

func openTestnet(cmd *cobra.Command) (*dockernet.Net, error) {
	return dockernet.Open(cmd.Context(), cmd.Flag("name").Value.String())
}

// onTestnet makes a command's RunE from what it does to a testnet that is up.
func onTestnet(run func(cmd *cobra.Command, args []string, l dockernet.Layout) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		n, err := openTestnet(cmd)
		if err != nil {
			return err
		}
		l, err := n.Layout(cmd.Context())
		if err != nil {
			return err
		}
		return run(cmd, args, l)
	}
}

// onlyAfterDash takes arguments only as flags to pass on.
func onlyAfterDash(cmd *cobra.Command, args []string) error {
	if cmd.ArgsLenAtDash() != 0 && len(args) > 0 {
		return fmt.Errorf("%q is not a flag; see %s --help", args[0], cmd.CommandPath())
	}
	return nil
}

// needs names the arguments that a command takes when it gets too few or too many.
func needs(what string, count cobra.PositionalArgs) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if count(cmd, args) != nil {
			return fmt.Errorf("testnet %s takes %s; see %s --help", cmd.Name(), what, cmd.CommandPath())
		}
		return nil
	}
}

func testnetUp() *cobra.Command {
	var o dockernet.Options
	var path string
	var tolerate int
	var radio testnetRadioFlags
	cmd := &cobra.Command{
		Use:   "up --topology FILE [-- RUN-FLAG...]",
		Short: "Build the image, start the hubs and wait until they have a plan",
		Long: `Builds an image from this program, or from the source around the current folder if
this one is not a static Linux binary, and starts a hub for each in the graph.
Flags after -- go to every hub's "meshnode run"; --settle is 5s unless given there.`,
		Example: `  meshnode testnet up --topology street.edges --tolerate 3 -- --repair-after 1m
  sudo meshnode testnet up --topology street.edges --rate 2mbit --loss 2 --broadcast-loss 35`,
		Args: onlyAfterDash,
		RunE: func(cmd *cobra.Command, args []string) error {
			if path == "" {
				return usageError{errors.New("testnet up needs --topology, a graph file")}
			}
			var err error
			if o.Radio, err = radio.radio(); err != nil {
				return usageError{err}
			}
			graph, err := topology.ReadFile(path)
			if err != nil {
				return err
			}
			o.Hubs = slices.SortedFunc(slices.Values(graph.Hubs()), report.CompareNames)
			if tolerate < 1 || tolerate >= len(o.Hubs) {
				return usageError{fmt.Errorf("--tolerate %d: it must be at least 1, and less than the %s in %s", tolerate, wording.Count(int64(len(o.Hubs)), "hub"), path)}
			}
			for i, a := range o.Hubs {
				for _, b := range o.Hubs[i+1:] {
					if graph.Linked(a, b) {
						o.Links = append(o.Links, [2]string{a, b})
					}
				}
			}
			o.RunArgs = append([]string{fmt.Sprint("--tolerate=", tolerate), "--settle=5s"}, args...)
			o.Progress = func(step string) { cmd.PrintErrln(step) }
			n, err := openTestnet(cmd)
			if err == nil {
				err = n.Up(cmd.Context(), o)
			}
			if err != nil {
				return err
			}
			o.Progress("waiting for them to discover each other and agree on a plan")
			l, err := n.Layout(cmd.Context())
			if err == nil {
				err = awaitHubs(cmd, l, l.Hubs, testnetPatience)
			}
			if err != nil {
				return fmt.Errorf("%w (the testnet is left up: see its status and logs, then take it down)", err)
			}
			return nil
		},
	}
	cmd.Flags().StringVar(&path, "topology", "", "the graph `FILE`")
	cmd.Flags().IntVar(&tolerate, "tolerate", node.DefaultTolerate, "survive the loss of any `R` hubs")
	cmd.Flags().StringVar(&o.Binary, "binary", "", "the static Linux meshnode `FILE` to run")
	radio.add(cmd)
	return cmd
}

func testnetWait() *cobra.Command {
	var timeout time.Duration
	cmd := &cobra.Command{
		Use:   "wait",
		Short: "Wait until every running hub knows its true neighbours and has settled",
		Args:  cobra.NoArgs,
		RunE: onTestnet(func(cmd *cobra.Command, _ []string, l dockernet.Layout) error {
			return awaitHubs(cmd, l, l.Running(), timeout)
		}),
	}
	durationFlag(cmd, &timeout, "timeout", testnetPatience, "fail after this long")
	return cmd
}

func awaitHubs(cmd *cobra.Command, l dockernet.Layout, hubs []dockernet.Hub, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(cmd.Context(), timeout)
	defer cancel()
	if err := l.Await(ctx, hubs); err != nil {
		return err
	}
	_, err := fmt.Fprintln(cmd.OutOrStdout(), wording.Count(int64(len(hubs)), "hub"), "settled, each with the neighbours that the network allows it")
	return err
}

func testnetOnHubs(verb, short, done string, do func(*dockernet.Net, context.Context, ...string) error) *cobra.Command {
	return &cobra.Command{
		Use: verb + " HUB...", Short: short, Args: needs("the names of one or more hubs", cobra.MinimumNArgs(1)),
		RunE: func(cmd *cobra.Command, hubs []string) error {
			n, err := openTestnet(cmd)
			if err == nil {
				err = do(n, cmd.Context(), hubs...)
			}
			if err == nil {
				_, err = fmt.Fprintln(cmd.OutOrStdout(), done, strings.Join(hubs, ", "))
			}
			return err
		},
	}
}

func testnetOnLinks(verb, short, done string, do func(*dockernet.Net, context.Context, []string, []string) (int, error)) *cobra.Command {
	return &cobra.Command{
		Use: verb + " HUB[,HUB...] HUB[,HUB...]", Short: short,
		Args:    needs("two hubs, or two lists of hubs with commas", cobra.ExactArgs(2)),
		Example: fmt.Sprintf("  meshnode testnet %s n0 n1\n  meshnode testnet %[1]s n0,n1 n2,n3,n4,n5", verb),
		RunE: func(cmd *cobra.Command, args []string) error {
			n, err := openTestnet(cmd)
			if err != nil {
				return err
			}
			links, err := do(n, cmd.Context(), strings.Split(args[0], ","), strings.Split(args[1], ","))
			if err == nil {
				_, err = fmt.Fprintln(cmd.OutOrStdout(), done, wording.Count(int64(links), "link"))
			}
			return err
		},
	}
}

func testnetDown() *cobra.Command {
	return &cobra.Command{
		Use: "down", Short: "Remove the testnet's containers, networks, disks and image", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			n, err := openTestnet(cmd)
			if err != nil {
				return err
			}
			existed, err := n.Down(cmd.Context())
			if err == nil && !existed {
				cmd.PrintErrln("there was no testnet named", cmd.Flag("name").Value)
			}
			return err
		},
	}
}
