package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"meshnode/internal/api"
	"meshnode/internal/wording"
)

func init() { commands = append(commands, scrubCommand) }

func scrubCommand() *cobra.Command {
	return upkeep(&cobra.Command{
		Use:   "scrub",
		Short: "Check a hub's store, and mend any damage",
		Long: `Has a running hub check its segments, and its parity against the sources, and mend
both from its neighbours. Hubs also do this by themselves, every --scrub-every.
Exits 3 if something could not be checked or mended.`,
		Example: "  meshnode scrub\n  meshnode scrub --json",
	}, (*api.Client).Scrub, wording.Scrub)
}

// upkeep completes a command that has a hub do a long job. describe words the
// outcome, and lists what is left undone.
func upkeep[T any](
	cmd *cobra.Command,
	call func(*api.Client, context.Context, time.Duration) (T, error),
	describe func(T) (done string, undone []string),
) *cobra.Command {
	var (
		hub     apiFlags
		asJSON  bool
		timeout time.Duration
	)
	if cmd.Args == nil {
		cmd.Args = noArguments
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		client, err := hub.client()
		if err != nil {
			return err
		}
		outcome, err := call(client, cmd.Context(), timeout)
		if err != nil {
			return err
		}
		done, undone := describe(outcome)
		if asJSON {
			err = printJSON(cmd.OutOrStdout(), outcome)
		} else {
			_, err = fmt.Fprintln(cmd.OutOrStdout(), done)
		}
		if err != nil || len(undone) == 0 {
			return err
		}
		for _, problem := range undone[:len(undone)-1] {
			cmd.PrintErrln(wording.Printable(problem))
		}
		return partialError{fmt.Errorf("%s is incomplete: %s", cmd.Name(), wording.Printable(undone[len(undone)-1]))}
	}
	hub.add(cmd)
	cmd.Flags().BoolVar(&asJSON, "json", false, "write JSON")
	durationFlag(cmd, &timeout, "timeout", 6*time.Hour, "give up after this long")
	return configurable(cmd)
}
