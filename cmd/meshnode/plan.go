package main

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"meshnode/cmd/meshnode/internal/planreport/drawing"
	"meshnode/cmd/meshnode/internal/planreport/planfile"
	"meshnode/cmd/meshnode/internal/planreport/survey"
	"meshnode/topology"
)

func init() { commands = append(commands, planCommand) }

type planFlags struct {
	options              topology.Options
	asJSON               bool
	svg, rates, previous string
}

func planCommand() *cobra.Command {
	var f planFlags
	cmd := &cobra.Command{
		Use:   "plan FILE",
		Short: "Plan a code for a graph, offline",
		Long: `Finds the code that hubs would use on a graph, and reports what it costs beside the
least that any code could, where the mesh is weak and which new links would help most.

FILE is an edge list (a link a line, "a b"), a NetJSON NetworkGraph or a DOT graph;
- is standard input.`,
		Example: `  meshnode plan street.edges --tolerate 2 --svg street.svg
  meshnode status --graph | meshnode plan -
  meshnode plan street.edges --json > old.json
  meshnode plan longer-street.edges --previous old.json --rates rates.json`,
		Args: oneArgument("a graph file or - for standard input"),
		RunE: func(cmd *cobra.Command, args []string) error { return f.run(cmd, args[0]) },
	}
	flags := cmd.Flags()
	flags.IntVar(&f.options.Tolerate, "tolerate", 2, "plan for the loss of any `R` hubs")
	flags.BoolVar(&f.asJSON, "json", false, "write the code as JSON, in place of the report")
	flags.StringVar(&f.svg, "svg", "", "also draw the graph in this `FILE`")
	flags.BoolVar(&f.options.RequireMDS, "require-mds", false, "fail, and say why, unless the overhead is the ideal r/k")
	flags.StringVar(&f.rates, "rates", "", "read data rates from this `FILE`, such as {\"n0\": 3600, \"n1\": 2}, in any one unit")
	flags.StringVar(&f.previous, "previous", "", "keep most holders of the plan in this `FILE`, which --json wrote")
	_ = cmd.MarkFlagFilename("svg", "svg")
	_ = cmd.MarkFlagFilename("rates", "json")
	_ = cmd.MarkFlagFilename("previous", "json")
	return cmd
}

func (f *planFlags) run(cmd *cobra.Command, path string) error {
	switch {
	case f.options.Tolerate < 1:
		return usageError{fmt.Errorf("--tolerate must be at least 1, not %d", f.options.Tolerate)}
	case f.options.RequireMDS && f.rates != "":
		return usageError{errors.New("give --require-mds or --rates, not both: r/k is the ideal at equal rates")}
	}
	graph, err := f.read(cmd, path)
	if err != nil {
		return err
	}
	plan, err := topology.Fit(cmd.Context(), graph, f.options)
	if err != nil {
		return err
	}
	s, err := survey.New(cmd.Context(), graph, f.options, plan)
	if err != nil {
		return err
	}
	if !f.asJSON || f.svg != "" {
		if err := s.Advise(cmd.Context()); err != nil {
			return err
		}
	}
	if f.svg != "" {
		if err := os.WriteFile(f.svg, drawing.SVG(s), 0o666); err != nil {
			return err
		}
	}
	if !f.asJSON {
		return s.WriteText(cmd.OutOrStdout())
	}
	if len(s.Parts) > 1 {
		fmt.Fprintf(cmd.ErrOrStderr(), "The graph is disconnected; each of its %d parts is planned alone.\n", len(s.Parts))
	}
	return planfile.Write(cmd.OutOrStdout(), plan, f.options.Rates, s.Floor)
}

// read returns the graph, and fills the options from the other files.
func (f *planFlags) read(cmd *cobra.Command, path string) (graph *topology.Graph, err error) {
	if path == "-" {
		graph, err = topology.Read(cmd.InOrStdin(), "standard input")
	} else {
		graph, err = topology.ReadFile(path)
	}
	if err == nil && f.rates != "" {
		f.options.Rates, err = planfile.ReadRates(f.rates)
	}
	if err == nil && f.previous != "" {
		f.options.Previous, err = planfile.Read(f.previous)
	}
	if err != nil {
		return nil, err
	}
	if p := f.options.Previous; p != nil && p.Code.Tolerate != f.options.Tolerate {
		return nil, fmt.Errorf("%s was planned with --tolerate %d, and cannot start a plan for %d", f.previous, p.Code.Tolerate, f.options.Tolerate)
	}
	hubs := graph.Hubs()
	for _, name := range slices.Sorted(maps.Keys(f.options.Rates)) {
		if _, found := slices.BinarySearch(hubs, name); !found {
			return nil, fmt.Errorf("%s gives a rate for %q, which is not in the graph", f.rates, name)
		}
	}
	return graph, nil
}
