package main

import (
	"encoding/json"
	"errors"
	"io"

	"github.com/spf13/cobra"

	"meshnode/internal/wording"
)

func init() { commands = append(commands, statusCommand) }

func statusCommand() *cobra.Command {
	var (
		hub           apiFlags
		asJSON, graph bool
	)
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show a hub's state",
		Long:  "Shows a running hub's state: its remaining margin, its neighbours, and what is stored and protected.",
		Example: `  meshnode status
  meshnode status --json | jq .tolerates
  meshnode status --graph > street.edges && meshnode plan street.edges --tolerate 2`,
		Args: noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if asJSON && graph {
				return usageError{errors.New("give --json or --graph, not both")}
			}
			client, err := hub.client()
			if err != nil {
				return err
			}
			status, err := client.Status(cmd.Context())
			switch {
			case err != nil:
				return err
			case asJSON:
				return printJSON(cmd.OutOrStdout(), status)
			case graph:
				return wording.Graph(cmd.OutOrStdout(), status)
			}
			return wording.Status(cmd.OutOrStdout(), status)
		},
	}
	hub.add(cmd)
	cmd.Flags().BoolVar(&asJSON, "json", false, "write JSON")
	cmd.Flags().BoolVar(&graph, "graph", false, "write the live graph, as plan reads it")
	return configurable(cmd)
}

func printJSON[T any](w io.Writer, v T) error { return json.NewEncoder(w).Encode(v) }
