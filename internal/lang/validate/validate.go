// Package validate checks files of either language. It is all that `holdfast
// validate` and the language server ask, so that the two cannot disagree.
package validate

import (
	"encoding/json"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
	"github.com/holdfast/holdfast/internal/lang/service"
)

// Summary says what valid files hold.
type Summary struct {
	// Kind is "services" or "flow".
	Kind     string   `json:"kind,omitempty"`
	Services []string `json:"services,omitempty"`
	Steps    int      `json:"steps,omitempty"`
	// Warnings tell of what is allowed, but can hardly be meant.
	Warnings []*hclfile.Problem `json:"warnings,omitempty"`
}

// Files checks sources from the absolute folder dir, and runs nothing. Mistakes
// come as one *hclfile.Problems.
func Files(sources []hclfile.Source, dir string, vars map[string]string) (Summary, error) {
	return WithValues(sources, dir, vars, nil)
}

// WithValues is Files with the variables of --var-file too.
func WithValues(sources []hclfile.Source, dir string, vars map[string]string, values map[string]json.RawMessage) (Summary, error) {
	if len(vars)+len(values) > 0 || isFlow(sources) {
		frozen, err := flow.Sources{Dir: dir, Files: sources, Values: values}.WithChildren()
		if err != nil {
			return Summary{}, err
		}
		graph, err := flow.Outline(frozen, vars)
		if err != nil {
			return Summary{}, err
		}
		return Summary{Kind: "flow", Steps: len(graph.Written().Steps), Warnings: graph.Warnings}, nil
	}
	services, err := service.Compile(sources, dir)
	if err != nil {
		return Summary{}, err
	}
	return Summary{Kind: "services", Services: services.Names(), Warnings: services.Warnings}, nil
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
