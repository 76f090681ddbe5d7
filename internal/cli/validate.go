package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/validate"
	"github.com/holdfast/holdfast/ipc"
)

// verdict is the JSON of validate, and of any command that is given bad files.
type verdict struct {
	Valid bool `json:"valid"`
	validate.Summary
	Error    *ipc.Error         `json:"error,omitempty"`
	Problems []*hclfile.Problem `json:"problems"`
}

func (a *app) validateCommand() *cobra.Command {
	var inputs flowFlags
	command := &cobra.Command{
		Use:   "validate PATH",
		Short: "Check service files or a flow",
		Long: `Check the file at PATH, or the *.hcl files in that folder, and show every
mistake with its file and line. Their blocks tell whether they are service files
or a flow. Nothing runs, and the daemon is not used. A PATH of - reads one
file from stdin, as if it lay in the working directory.

Exits 0 if they are valid, even with warnings, and 2 if not.`,
		Example: `  holdfast validate /etc/holdfast && holdfast reload
  holdfast validate deploy.hcl --var domain=example.org --json`,
		Args: cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			vars, values, err := a.readVariables(inputs)
			if err != nil {
				return err
			}
			result, err := a.validate(args[0], inputs.with, vars, values)
			if err != nil {
				return a.badFiles(err)
			}
			a.showWarnings(result.Warnings)
			if a.json {
				return printJSON(a, verdict{Valid: true, Summary: result, Problems: []*hclfile.Problem{}})
			}
			summary := counted(len(result.Services), "service")
			if result.Kind == "flow" {
				summary = "a flow of " + counted(result.Steps, "step")
			}
			_, err = fmt.Fprintf(a.stdout, "%s is valid: %s\n", shell.Printable(pathName(args[0])), summary)
			return err
		},
	}
	inputs.register(command)
	return command
}

func (a *app) validate(path string, with []string, vars map[string]string, values map[string]json.RawMessage) (validate.Summary, error) {
	sources, dir, err := a.readFiles(path)
	if err == nil {
		sources, err = flow.AddFiles(sources, with)
	}
	if err != nil {
		return validate.Summary{}, err
	}
	if !slices.ContainsFunc(sources, func(source hclfile.Source) bool { return len(source.Content) > 0 }) {
		return validate.Summary{}, fmt.Errorf("there is nothing to check: %s is empty", pathName(path))
	}
	return validate.WithValues(sources, dir, vars, values)
}

// stdinPath is the PATH that stands for stdin.
const stdinPath = "-"

func pathName(path string) string {
	if path == stdinPath {
		return "<stdin>"
	}
	return path
}

// readFiles refuses a folder with no files, which is most likely the wrong one.
func (a *app) readFiles(path string) (sources []hclfile.Source, dir string, err error) {
	if path == stdinPath {
		// The parser refuses the one byte too many.
		content, err := io.ReadAll(io.LimitReader(a.stdin, hclfile.MaxSize+1))
		if err != nil {
			return nil, "", fmt.Errorf("cannot read stdin: %w", err)
		}
		dir, err = os.Getwd()
		return []hclfile.Source{{Name: pathName(path), Content: content}}, dir, err
	}
	sources, dir, err = hclfile.Read(path)
	if err == nil && len(sources) == 0 {
		err = fmt.Errorf("there are no *.hcl files in %s: name a file, or the folder that holds them", path)
	}
	return sources, dir, err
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

func (a *app) showWarnings(warnings []*hclfile.Problem) {
	for _, warning := range warnings {
		a.warnf("warning: %v", &hclfile.Problems{List: []*hclfile.Problem{warning}})
	}
}

func counted(count int, noun string) string {
	if count == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", count, noun)
}
