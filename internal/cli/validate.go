package cli

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
	"github.com/holdfast/holdfast/internal/lang/service"
	"github.com/holdfast/holdfast/ipc"
)

// verdict is the JSON of validate, and of any command that is given bad files.
type verdict struct {
	Valid bool `json:"valid"`
	// Kind is "services" or "flow".
	Kind     string             `json:"kind,omitempty"`
	Services []string           `json:"services,omitempty"`
	Steps    int                `json:"steps,omitempty"`
	Error    *ipc.Error         `json:"error,omitempty"`
	Problems []*hclfile.Problem `json:"problems"`
}

func (a *app) validateCommand() *cobra.Command {
	var assignments []string
	command := &cobra.Command{
		Use:   "validate PATH",
		Short: "Check service files or a flow",
		Long: `Check the file at PATH, or the *.hcl files in that folder, and show every
mistake with its file and line. Their blocks tell whether they are service files
or a flow. Nothing runs, and the daemon is not used.

Exits 0 if they are valid, and 2 if not.`,
		Example: `  holdfast validate /etc/holdfast && holdfast reload
  holdfast validate deploy.hcl --var domain=example.org --json`,
		Args: cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			vars, err := parseVars(assignments)
			if err != nil {
				return err
			}
			result, err := validate(args[0], vars)
			if err != nil {
				return a.badFiles(err)
			}
			if a.json {
				return printJSON(a, result)
			}
			summary := counted(len(result.Services), "service")
			if result.Kind == "flow" {
				summary = "a flow of " + counted(result.Steps, "step")
			}
			_, err = fmt.Fprintf(a.stdout, "%s is valid: %s\n", shell.Printable(args[0]), summary)
			return err
		},
	}
	command.Flags().StringArrayVar(&assignments, "var", nil, "check a flow with a variable set, as `NAME=VALUE` (repeatable)")
	return command
}

func validate(path string, vars map[string]string) (verdict, error) {
	sources, dir, err := readFiles(path)
	if err != nil {
		return verdict{}, err
	}
	if !slices.ContainsFunc(sources, func(source hclfile.Source) bool { return len(source.Content) > 0 }) {
		return verdict{}, fmt.Errorf("there is nothing to check: %s is empty", path)
	}
	result := verdict{Valid: true, Problems: []*hclfile.Problem{}}
	if len(vars) > 0 || isFlow(sources) {
		graph, err := flow.Outline(flow.Sources{Dir: dir, Files: sources}, vars)
		if err != nil {
			return verdict{}, err
		}
		result.Kind, result.Steps = "flow", len(graph.Steps)
		return result, nil
	}
	services, err := service.Compile(sources, dir)
	if err != nil {
		return verdict{}, err
	}
	result.Kind, result.Services = "services", services.Names()
	return result, nil
}

// readFiles refuses a folder with no files, which is most likely the wrong one.
func readFiles(path string) (sources []hclfile.Source, dir string, err error) {
	sources, dir, err = hclfile.Read(path)
	if err == nil && len(sources) == 0 {
		err = fmt.Errorf("there are no *.hcl files in %s: name a file, or the folder that holds them", path)
	}
	return sources, dir, err
}

// isFlow goes by the first block that only one of the two languages has. A
// task or wait that has strayed out of its formula counts.
func isFlow(sources []hclfile.Source) bool {
	for _, source := range sources {
		for block := range hclfile.BlockTypes(source) {
			if keys.ServiceFile.Block(block) != nil {
				return false
			}
			if keys.FlowFile.Block(block) != nil || block == "task" || block == "wait" {
				return true
			}
		}
	}
	return false
}

// badFiles reports an error from reading or checking files, and exits 2.
func (a *app) badFiles(err error) error {
	problems, ok := errors.AsType[*hclfile.Problems](err)
	if !ok {
		return usagef("%s", shell.Printable(err.Error()))
	}
	fmt.Fprintf(a.stderr, "%v\n\n", problems)
	a.warnf("found %s", counted(problems.Count(), "problem"))
	if a.json {
		_ = printJSON(a, verdict{Error: &ipc.Error{Kind: ipc.KindInvalid, Message: problems.Brief()}, Problems: problems.List})
	}
	return exitUsage
}

func counted(count int, noun string) string {
	if count == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", count, noun)
}
