package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"meshnode/internal/ident"
	"meshnode/mesh"
	"meshnode/node"
)

func init() { commands = append(commands, idCommand) }

func idCommand() *cobra.Command {
	var dir string
	cmd := &cobra.Command{
		Use:     "id --data DIR",
		Short:   "Print a hub's peer id",
		Long:    "Prints the hub's peer id alone, creating its identity if there is none. The hub may be running.",
		Example: `  echo /ip4/192.168.4.1/tcp/4801/p2p/$(meshnode id --data hub1)    # for another hub's --peer`,
		Args:    noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := node.CheckDataDir(dir); err != nil {
				return err
			}
			key, err := mesh.Identity(dir)
			if err != nil {
				return err
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), ident.Of(key))
			return err
		},
	}
	dataFlag(cmd, &dir)
	return configurable(cmd, "data")
}

func dataFlag(cmd *cobra.Command, dir *string) {
	cmd.Flags().StringVar(dir, "data", "", "the `DIR` of the hub's identity and store")
	_ = cmd.MarkFlagDirname("data")
}
