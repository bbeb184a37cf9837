// Meshnode runs a storage hub for smart meters, and collects from a mesh of them.
package main

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"
	_ "time/tzdata" // a scratch image and a small Pi have no zone files

	"github.com/spf13/cobra"

	"meshnode/internal/output"
)

// commands is filled by each command's file.
var commands []func() *cobra.Command

// usageError makes the program exit 2.
type usageError struct{ error }

// partialError makes the program exit 3: done in part.
type partialError struct{ error }

func main() {
	// Otherwise a panic exits 2, like wrong usage, after which systemd starts no hub again.
	debug.SetTraceback("crash")
	os.Exit(execute())
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "meshnode",
		Short: "Peer-to-peer, erasure-coded storage for smart-meter hubs",
		Long: `Hubs that share a radio hold parity for each other, so that a collector gets every
reading back even when some of them are lost.

Exit codes: 0 done, 1 failed, 2 wrong usage, 3 done in part.`,
		Example: `  meshnode demo                     # the whole job, on this machine
  meshnode keygen mesh.key          # once; copy it to every hub
  meshnode run --data hub --mesh-key mesh.key --interface wlan0
  meshnode put --wait readings.csv
  meshnode collect --out all.csv`,
		Version:       versionLine(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	for _, command := range commands {
		root.AddCommand(command())
	}
	refuseUnknownTopics(root)
	return root
}

// refuseUnknownTopics mends cobra's own two commands, which answer a misspelt
// word with help and exit 0.
func refuseUnknownTopics(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "help":
			cmd.Args = func(_ *cobra.Command, args []string) error {
				_, _, err := root.Find(args)
				return err
			}
		case "completion":
			cmd.Run = func(cmd *cobra.Command, _ []string) { _ = cmd.Help() } // so that its arguments are checked
		}
	}
}

func execute() int {
	signals := []os.Signal{os.Interrupt, syscall.SIGTERM}
	// A dropped SSH session must not cost a batch, nor undo nohup.
	if !signal.Ignored(syscall.SIGHUP) {
		signals = append(signals, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(context.Background(), signals...)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the program at once

	root := rootCommand()
	// Names and values come from meters and other hubs, and must not steer a terminal.
	root.SetOut(output.ForTerminal(os.Stdout))
	root.SetErr(output.ForTerminal(os.Stderr))
	started := false
	markStart(root, &started)

	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	message := err.Error()
	if !started { // cobra's suggestions take several lines
		message = strings.Join(strings.Fields(strings.Replace(message, "\n\nDid you mean this?", ": did you mean", 1)), " ")
	} else if ctx.Err() != nil {
		message = strings.Replace(message, context.Canceled.Error(), "interrupted", 1)
	}
	root.PrintErrln("meshnode:", message)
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
