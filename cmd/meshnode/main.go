// Meshnode runs a storage hub for smart meters, and collects from a mesh of them.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	_ "time/tzdata" // a scratch image and a small Pi have no zone files

	"github.com/spf13/cobra"
)

// commands is filled by each command's file.
var commands []func() *cobra.Command

// usageError makes the program exit 2.
type usageError struct{ error }

// partialError makes the program exit 3: done in part.
type partialError struct{ error }

func main() { os.Exit(execute()) }

func execute() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	root := &cobra.Command{
		Use:           "meshnode",
		Short:         "Peer-to-peer, erasure-coded storage for smart-meter hubs",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	for _, command := range commands {
		root.AddCommand(command())
	}
	started := false
	markStart(root, &started)

	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	fmt.Fprintln(os.Stderr, "meshnode:", err)
	switch {
	case !started, errors.As(err, new(usageError)):
		return 2
	case errors.As(err, new(partialError)):
		return 3
	}
	return 1
}

// markStart tells cobra's own refusals, which are all wrong usage, from a
// command's failures.
func markStart(cmd *cobra.Command, started *bool) {
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*started = true
			return run(cmd, args)
		}
	}
	for _, sub := range cmd.Commands() {
		markStart(sub, started)
	}
}
