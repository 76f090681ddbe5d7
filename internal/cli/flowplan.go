package cli

import (
	"io"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/lang/plan"
)

func (a *app) flowPlanCommand() *cobra.Command {
	var format string
	var inputs flowFlags
	command := &cobra.Command{
		Use:   "plan PATH",
		Short: "Show a flow's steps in order, running nothing",
		Long: `Check the flow at PATH, a file or a folder of *.hcl files, and show its merged
graph. The text format has one line for each step, in dependency order:
+ is a task, ? a health gate and > a wait. A file of only compose blocks shows
its order, with * for each formula.

Variables need no values here, and a plan shows none but the keys of a for_each.
The daemon is not used.`,
		Example: `  holdfast flow plan deploy/
  holdfast flow plan deploy.hcl --format dot | dot -Tpng -o deploy.png`,
		Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			if a.json && format != "json" && command.Flags().Changed("format") {
				return usagef("--json and --format %s disagree: give one of them", format)
			}
			a.json = a.json || format == "json"
			return a.showPlan(args[0], inputs, format)
		},
	}
	command.Flags().StringVar(&format, "format", "text", "`format` of the plan: text, json, dot or mermaid")
	inputs.register(command)
	return command
}

func (a *app) showPlan(path string, inputs flowFlags, format string) error {
	var render func(*flow.Graph) string
	switch format {
	case "text", "json":
		render = plan.Text
	case "dot":
		render = func(graph *flow.Graph) string { return plan.DOT(graph, nil) }
	case "mermaid":
		render = func(graph *flow.Graph) string { return plan.Mermaid(graph, nil) }
	default:
		return usagef("unknown format %q: use text, json, dot or mermaid", format)
	}
	loaded, err := a.loadFlow(path, inputs, flow.Plan)
	if err != nil {
		return err
	}
	if a.json {
		return printJSON(a, plan.Describe(loaded.graph))
	}
	_, err = io.WriteString(a.stdout, render(loaded.graph))
	return err
}

// loadedFlow is a flow that compiles with its variables.
type loadedFlow struct {
	sources flow.Sources
	vars    map[string]string
	graph   *flow.Graph
}

// loadFlow reads and compiles the flow at path. A command returns its error as
// it is: that exits 2 with every problem shown.
func (a *app) loadFlow(path string, inputs flowFlags, compile func(flow.Sources, map[string]string) (*flow.Graph, error)) (loadedFlow, error) {
	vars, values, err := a.readVariables(inputs)
	if err != nil {
		return loadedFlow{}, err
	}
	sources, err := flow.Read(path, inputs.with...)
	if err != nil {
		return loadedFlow{}, a.badFiles(err)
	}
	sources.Values = values
	graph, err := compile(sources, vars)
	if err != nil {
		return loadedFlow{}, a.badFiles(err)
	}
	a.showWarnings(graph.Warnings)
	return loadedFlow{sources, vars, graph}, nil
}
