package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/flow"
)

func (a *app) flowPlanCommand() *cobra.Command { return &cobra.Command{Use: "plan PATH"} }

// loadedFlow is a flow that compiles with its variables.
type loadedFlow struct {
	sources flow.Sources
	vars    map[string]string
	graph   *flow.Graph
}

// loadFlow reads and compiles the flow at path with the K=V values of --var.
// A command returns its error as it is: that exits 2 with every problem shown.
func (a *app) loadFlow(path string, assignments []string) (loadedFlow, error) {
	return loadedFlow{}, errors.ErrUnsupported
}
