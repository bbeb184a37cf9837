package main

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"meshnode/cmd/meshnode/internal/config"
	"meshnode/cmd/meshnode/internal/config/keyfile"
	"meshnode/internal/api"
)

// configurable lets a command's flags also come from the environment and from
// a file. Those named as required must come from one of the three.
func configurable(cmd *cobra.Command, required ...string) *cobra.Command {
	path := cmd.Flags().String("config", "", "read settings from this TOML `FILE`; flags and MESHNODE_ variables come first")
	_ = cmd.MarkFlagFilename("config", "toml")
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error {
		if err := applySettings(cmd, cmp.Or(*path, os.Getenv(config.FileVariable))); err != nil {
			return err
		}
		for _, name := range required {
			if cmd.Flag(name).Value.String() == "" {
				return fmt.Errorf("%s needs --%s; see meshnode %[1]s --help", cmd.Name(), name)
			}
		}
		return nil
	}
	return cmd
}

func schemaOf(root *cobra.Command) config.Schema {
	schema := config.Schema{}
	for _, cmd := range root.Commands() {
		if cmd.Flags().Lookup("config") != nil {
			schema[cmd.Name()] = cmd.Flags()
		}
	}
	return schema
}

func applySettings(cmd *cobra.Command, path string) error {
	schema := schemaOf(cmd.Root())
	environment, unknown, err := schema.Environment(os.Environ())
	if err != nil {
		return err
	}
	if len(unknown) > 0 && cmd.Name() == config.Hub {
		cmd.PrintErrln("ignoring unknown settings in the environment:", strings.Join(unknown, ", "))
	}
	var file config.Settings
	if path != "" {
		if file, err = schema.ReadFile(path); err != nil {
			return err
		}
	}
	if err := schema.Apply(cmd.Name(), environment, file); err != nil {
		return err
	}
	// A client that was told of no hub looks for the installed one. A hub never
	// reads a file that it was not given, since that could make it listen.
	if addr := cmd.Flag("api"); path == "" && addr != nil && cmd.Name() != config.Hub && !addr.Changed && addr.Value.String() == addr.DefValue {
		if installed, err := schema.ReadFile(config.SystemFile); err == nil {
			return schema.Apply(cmd.Name(), environment.Only("api", "api-token-file"), installed.Only("api", "api-token-file"))
		}
	}
	return nil
}

// apiFlags name a hub's API.
type apiFlags struct{ addr, tokenFile string }

func (f *apiFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.addr, "api", api.DefaultAddr, "the `HOST:PORT` of the hub's HTTP API")
	cmd.Flags().StringVar(&f.tokenFile, "api-token-file", "", "the `FILE` with the API's token, which it needs when it is not on loopback")
}

func (f *apiFlags) token() (string, error) {
	token, err := secret(f.tokenFile, config.TokenVariable)
	if err == nil && token != "" {
		token = strings.TrimSpace(token)
		err = api.CheckToken(token)
	}
	if err != nil {
		return "", fmt.Errorf("the API token: %w", err)
	}
	return token, nil
}

func (f *apiFlags) client() (*api.Client, error) {
	token, err := f.token()
	if err != nil {
		return nil, err
	}
	client, err := api.NewClient(f.addr, token)
	if err != nil {
		return nil, usageError{err}
	}
	return client, nil
}

// secret reads a file or else a variable: a flag's value would show in ps.
func secret(path, variable string) (string, error) {
	if path == "" {
		return os.Getenv(variable), nil
	}
	return keyfile.ReadSecret(path)
}

func durationFlag(cmd *cobra.Command, d *time.Duration, name string, value time.Duration, usage string) {
	*d = value
	cmd.Flags().Var((*config.Duration)(d), name, usage)
}

// A givenDuration knows whether it was set, by a flag, a variable or a file.
type givenDuration struct {
	config.Duration
	given bool
}

func (d *givenDuration) Set(text string) error {
	d.given = true
	return d.Duration.Set(text)
}

// choiceFlag is a string flag whose values the shell can complete.
func choiceFlag(cmd *cobra.Command, s *string, name, usage string, choices ...string) {
	cmd.Flags().StringVar(s, name, *s, usage)
	_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp))
}

// oneArgument names what is missing, which cobra's own check does not.
func oneArgument(what string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != 1 {
			return fmt.Errorf("%s takes one argument, %s, and was given %d", cmd.Name(), what, len(args))
		}
		return nil
	}
}

func noArguments(cmd *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("%s takes only flags, and %q is not one; see meshnode %[1]s --help", cmd.Name(), args[0])
	}
	return nil
}
