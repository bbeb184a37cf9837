package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"meshnode/cmd/meshnode/internal/demo"
	"meshnode/node"
)

func init() { commands = append(commands, demoCommand) }

func demoCommand() *cobra.Command {
	var o demo.Options
	var zone string
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run the whole job on loopback: protect readings, destroy hubs, collect",
		Long: `Demo starts real hubs on loopback, shows the code that they agree on, feeds them
readings, destroys some of them with their disks, collects, and compares with
what went in. It leaves nothing behind, and fails on any difference.`,
		Example: `  meshnode demo
  meshnode demo --topology street.edges --readings households.csv --tolerate 3`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if o.Tolerate < 1 {
				return usageError{fmt.Errorf("--tolerate %d: it must be at least 1", o.Tolerate)}
			}
			if zone != "" {
				if o.Readings.Zone, err = time.LoadLocation(zone); err != nil {
					return usageError{fmt.Errorf("--tz: %w", err)}
				}
			}
			return demo.Run(cmd.Context(), o, cmd.OutOrStdout())
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&o.Topology, "topology", "", "graph `FILE` (default: a street of 8 houses)")
	flags.IntVar(&o.Tolerate, "tolerate", node.DefaultTolerate, "how many hubs, `R`, to destroy")
	flags.StringVar(&o.Readings.Name, "readings", "", "`FILE` of readings (default: simulated households)")
	flags.StringVar(&zone, "tz", "", "`ZONE` of the times in that file which have none (default UTC)")
	flags.StringVar(&o.Readings.DateOrder, "date-order", "", "`ORDER` of its dates, if they can be read two ways: dmy, mdy or ymd")
	return cmd
}
