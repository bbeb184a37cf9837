package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"meshnode/internal/wording"
	"meshnode/node"
	"meshnode/node/report"
)

func init() { commands = append(commands, metersCommand) }

func metersCommand() *cobra.Command {
	var (
		hub     apiFlags
		visitor visitorFlags
		asJSON  bool
	)
	cmd := &cobra.Command{
		Use:   "meters",
		Short: "List every meter in the mesh",
		Long: `Lists every hub's meters with their last readings, those of lost hubs too, and flags
silent meters, gaps, clocks that are far off, hubs that refuse data and old versions.
It fetches no readings. If some hub's meters cannot be listed, it says which and exits 3.`,
		Example: `  meshnode meters
  meshnode meters --mesh-key mesh.key --interface wlan0
  meshnode meters --json | jq '.[] | select(.flags | index("silent"))'`,
		Args: noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := visitor.check(cmd); err != nil {
				return usageError{err}
			}
			table, err := listMeters(cmd.Context(), &hub, &visitor)
			switch {
			case err != nil:
			case asJSON:
				err = printJSON(cmd.OutOrStdout(), table.Meters)
			case len(table.Meters) > 0:
				err = wording.Meters(cmd.OutOrStdout(), table.Meters)
			case table.Complete:
				cmd.PrintErrln("the mesh has no readings yet")
			}
			for _, notice := range table.Notices {
				cmd.PrintErrln(wording.Printable(notice))
			}
			if err == nil && !table.Complete {
				return partialError{errors.New("the list of meters is incomplete")}
			}
			return err
		},
	}
	hub.add(cmd)
	visitor.add(cmd)
	cmd.Flags().BoolVar(&asJSON, "json", false, "write JSON")
	return configurable(cmd)
}

func listMeters(ctx context.Context, hub *apiFlags, visitor *visitorFlags) (report.Meters, error) {
	if !visitor.visiting() {
		client, err := hub.client()
		if err != nil {
			return report.Meters{}, err
		}
		return client.Meters(ctx)
	}
	key, peers, err := visitor.entries(ctx)
	if err != nil {
		return report.Meters{}, err
	}
	return node.VisitMeters(ctx, key, peers)
}
