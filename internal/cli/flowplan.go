package cli

import (
	"io"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/lang/plan"
)

func (a *app) flowPlanCommand() *cobra.Command {
	var format string
	var assignments []string
	command := &cobra.Command{
		Use:   "plan PATH",
		Short: "Show a flow's steps in order, running nothing",
		Long: `Check the flow at PATH, a file or a folder of *.hcl files, and show its merged
graph. The text format has one line for each step, in dependency order:
+ is a task, ? a health gate and > a wait.

Variables need no values here, and a plan never shows one. The daemon is not used.`,
		Example: `  holdfast flow plan deploy/
  holdfast flow plan deploy.hcl --format dot | dot -Tpng -o deploy.png`,
		Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			if a.json && format != "json" && command.Flags().Changed("format") {
				return usagef("--json and --format %s disagree: give one of them", format)
			}
			a.json = a.json || format == "json"
			return a.showPlan(args[0], assignments, format)
		},
	}
	command.Flags().StringVar(&format, "format", "text", "`format` of the plan: text, json, dot or mermaid")
	command.Flags().StringArrayVar(&assignments, "var", nil, "check the flow with a variable set, as `NAME=VALUE` (repeatable)")
	return command
}

func (a *app) showPlan(path string, assignments []string, format string) error {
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
	loaded, err := a.readFlow(path, assignments, flow.Outline)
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

// loadFlow reads and compiles the flow at path with the K=V values of --var.
// A command returns its error as it is: that exits 2 with every problem shown.
func (a *app) loadFlow(path string, assignments []string) (loadedFlow, error) {
	return a.readFlow(path, assignments, flow.Compile)
}

func (a *app) readFlow(path string, assignments []string, compile func(flow.Sources, map[string]string) (*flow.Graph, error)) (loadedFlow, error) {
	vars, err := parseVars(assignments)
	if err != nil {
		return loadedFlow{}, err
	}
	sources, err := flow.Read(path)
	if err != nil {
		return loadedFlow{}, a.badFiles(err)
	}
	graph, err := compile(sources, vars)
	if err != nil {
		return loadedFlow{}, a.badFiles(err)
	}
	return loadedFlow{sources, vars, graph}, nil
}

// parseVars keeps values out of its errors, since they may be secrets.
func parseVars(assignments []string) (map[string]string, error) {
	vars := map[string]string{}
	for _, assignment := range assignments {
		name, value, ok := strings.Cut(assignment, "=")
		if !ok || name == "" {
			return nil, usagef("--var needs a name and a value: write --var NAME=VALUE")
		}
		if !utf8.ValidString(value) {
			return nil, usagef("the value of --var %q is not UTF-8: pass such data in a file", name)
		}
		vars[name] = value
	}
	return vars, nil
}
