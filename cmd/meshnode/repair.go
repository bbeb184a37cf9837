package main

import (
	"github.com/spf13/cobra"

	"meshnode/internal/api"
	"meshnode/internal/wording"
)

func init() { commands = append(commands, repairCommand) }

func repairCommand() *cobra.Command {
	return upkeep(&cobra.Command{
		Use:   "repair",
		Short: "Heal the mesh now, without waiting for absent hubs",
		Long: `Has the mesh rebuild the readings of its lost hubs and protect them again, so that
it can survive further losses. Ask any hub. Exits 3 if something is left undone.`,
		Example: "  meshnode repair\n  meshnode repair --json",
	}, (*api.Client).Repair, wording.Repair)
}
