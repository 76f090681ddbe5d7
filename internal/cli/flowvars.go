package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// flowFlags are --var, --var-file and --with, which complete the flow at a PATH.
type flowFlags struct{ assignments, files, with []string }

func (v *flowFlags) register(command *cobra.Command) {
	command.Flags().StringArrayVar(&v.with, "with", nil, "add a `file` to the flow, such as one of compose blocks (repeatable)")
	command.Flags().StringArrayVar(&v.assignments, "var", nil, "set a flow's variable, as `NAME=VALUE` (repeatable)")
	command.Flags().StringArrayVar(&v.files, "var-file", nil, "set variables from a `file` of HCL or JSON; a later file wins, and --var over all (repeatable)")
}

// readVariables keeps values out of its errors, since they may be secrets.
func (a *app) readVariables(flags flowFlags) (vars map[string]string, values map[string]json.RawMessage, err error) {
	vars, values = map[string]string{}, map[string]json.RawMessage{}
	for _, assignment := range flags.assignments {
		name, value, ok := strings.Cut(assignment, "=")
		if !ok || name == "" {
			return nil, nil, usagef("--var needs a name and a value: write --var NAME=VALUE")
		}
		if !utf8.ValidString(value) {
			return nil, nil, usagef("the value of --var %q is not UTF-8: pass such data in a file", name)
		}
		vars[name] = value
	}
	for _, path := range flags.files {
		more, err := readValues(path)
		if err != nil {
			return nil, nil, a.badFiles(err)
		}
		maps.Copy(values, more)
	}
	return vars, values, nil
}

// readValues takes a pipe too, so that secrets need never be in a file.
func readValues(path string) (map[string]json.RawMessage, error) {
	const limit = 2 << 20 // which leaves room in a request
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read --var-file: %w", err)
	}
	defer file.Close()
	content, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err != nil {
		return nil, fmt.Errorf("cannot read --var-file: %w", err)
	} else if len(content) > limit {
		return nil, fmt.Errorf("cannot read %s: it is over the limit of %d MiB: let a task read it", path, limit>>20)
	}
	return flow.ReadValues(hclfile.Source{Name: path, Content: content})
}

func parseLabels(assignments []string) (map[string]string, error) {
	labels := map[string]string{}
	for _, assignment := range assignments {
		name, value, ok := strings.Cut(assignment, "=")
		if !ok || name == "" || !utf8.ValidString(assignment) {
			return nil, usagef("bad --label %.80q: write K=V, in UTF-8", assignment)
		}
		labels[name] = value
	}
	return labels, nil
}
