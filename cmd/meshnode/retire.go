package main

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"meshnode/internal/api"
	"meshnode/internal/wording"
	"meshnode/node/report"
)

func init() { commands = append(commands, retireCommand) }

func retireCommand() *cobra.Command {
	var request api.Retiring
	cmd := &cobra.Command{
		Use:   "retire HUB...",
		Short: "Take hubs out of the mesh for good",
		Long: `Takes hubs, by name or id, out of the mesh, and returns once their readings are
protected elsewhere. A running hub hands its readings over, and a lost one is healed
at once. Ask any hub that stays. It deletes nothing, but it cannot be undone.

If some readings cannot be rebuilt, it says which and exits 3.`,
		Example: `  meshnode retire number-12
  meshnode retire --write-off n3 n4 n5    # they are destroyed, and some readings with them`,
		Args: func(_ *cobra.Command, hubs []string) error {
			if request.Hubs = hubs; len(hubs) == 0 {
				return errors.New("retire needs the name or id of a hub; meshnode status --json lists them")
			}
			return nil
		},
	}
	cmd.Flags().BoolVar(&request.WriteOff, "write-off", false, "record what cannot be rebuilt as lost for good, so that collect exits 0 again")
	return upkeep(cmd, func(client *api.Client, ctx context.Context, limit time.Duration) (report.Retirement, error) {
		outcome, err := client.Retire(ctx, request, limit)
		if refusal, ok := errors.AsType[*api.Error](err); ok && refusal.Code == http.StatusBadRequest {
			err = usageError{err}
		}
		return outcome, err
	}, func(r report.Retirement) (string, []string) { return wording.Retirement(r, request.WriteOff) })
}
