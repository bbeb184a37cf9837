package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"meshnode/cmd/meshnode/internal/config/keyfile"
	"meshnode/mesh"
)

func init() { commands = append(commands, keygenCommand) }

func keygenCommand() *cobra.Command {
	var seal, token bool
	cmd := &cobra.Command{
		Use:   "keygen FILE",
		Short: "Write a new mesh key",
		Long: `Writes a new mesh key: the secret that every hub and collector of one mesh shares.
Only its owner can read the file, and an existing one is never overwritten.`,
		Example: `  meshnode keygen mesh.key
  meshnode keygen --seal owner.key    # prints what to give run --seal-to
  meshnode keygen --token api.token`,
		Args: oneArgument("the file to write"),
		RunE: func(cmd *cobra.Command, args []string) error {
			switch path := args[0]; {
			case seal && token:
				return usageError{errors.New("give --seal or --token, not both")}
			case token:
				return keyfile.WriteToken(path)
			case seal:
				recipient, err := keyfile.WriteIdentity(path)
				if err == nil {
					_, err = fmt.Fprintln(cmd.OutOrStdout(), recipient)
				}
				return err
			default:
				return mesh.WriteKey(path)
			}
		},
	}
	cmd.Flags().BoolVar(&seal, "seal", false, "write an age identity for collect --identity instead, and print its recipient")
	cmd.Flags().BoolVar(&token, "token", false, "write a token for --api-token-file instead")
	return cmd
}
