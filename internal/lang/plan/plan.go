// Package plan shows a flow's graph to people and programs. It shows
// expressions as they were written, so never the value of a variable.
package plan

import (
	"fmt"
	"strings"

	"github.com/holdfast/holdfast/internal/lang/flow"
)

// Text has one ASCII line for each step, in dependency order.
func Text(graph *flow.Graph) string {
	var out strings.Builder
	graph = graph.Written()
	for i := range graph.Steps {
		step := &graph.Steps[i]
		line := "+ " + step.Name
		switch step.Kind {
		case flow.KindGate:
			line = "? " + step.Name
		case flow.KindWait:
			line = fmt.Sprintf("> %s (%s)", step.Name, waitDetail(step))
		case flow.KindFormula:
			line = "* " + step.Name + placeDetail(graph, graph.Formulas[step.Formula])
		}
		if step.Waiver != "" {
			line += " (skipped)"
		}
		out.WriteString(ascii(line) + "\n")
	}
	return out.String()
}

// placeDetail gives a formula's place in the order, for a plan that has nothing else to show of it.
func placeDetail(graph *flow.Graph, formula flow.Formula) string {
	var parts []string
	for _, edge := range formula.After {
		parts = append(parts, strings.TrimSpace("after "+graph.Formulas[edge.Formula].Name+" "+edgeLabel(edge)))
	}
	if formula.Alone {
		parts = append(parts, "runs alone")
	}
	if parts == nil {
		return ""
	}
	return " (" + strings.Join(parts, ", ") + ")"
}

func waitDetail(step *flow.Step) string {
	if step.TimeoutText == "" {
		return "until " + step.Until.Text
	}
	return fmt.Sprintf("until %s, timeout %s", step.Until.Text, step.TimeoutText)
}

// ascii escapes other characters as an HCL string would.
func ascii(text string) string {
	var out strings.Builder
	for _, r := range text {
		switch {
		case ' ' <= r && r <= '~':
			out.WriteRune(r)
		case r <= 0xffff:
			fmt.Fprintf(&out, `\u%04x`, r)
		default:
			fmt.Fprintf(&out, `\U%08x`, r)
		}
	}
	return out.String()
}

// Document is the plan as JSON.
type Document struct {
	Steps    []Step    `json:"steps"`
	Formulas []Formula `json:"formulas"`
	Outputs  []Output  `json:"outputs,omitempty"`
}

// Output is an output, with the steps that it uses.
type Output struct {
	Name      string   `json:"name"`
	DependsOn []string `json:"depends_on"`
}

// Step is a flow.Step. DependsOn leaves out what its formula's After implies.
type Step struct {
	Name      string    `json:"name"`
	Formula   string    `json:"formula"`
	Kind      flow.Kind `json:"kind"`
	DependsOn []string  `json:"depends_on"`
	Async     bool      `json:"async,omitempty"`
	Flow      string    `json:"flow,omitempty"`
	Skipped   bool      `json:"skipped,omitempty"`
	Target    string    `json:"target,omitempty"`
	Until     string    `json:"until,omitempty"`
	FailWhen  string    `json:"fail_when,omitempty"`
	Timeout   string    `json:"timeout,omitempty"`
}

// Formula is a flow.Formula.
type Formula struct {
	Name     string `json:"name"`
	Parallel bool   `json:"parallel"`
	After    []Edge `json:"after"`
}

// Edge is a flow.Edge.
type Edge struct {
	Formula   string         `json:"formula"`
	Condition flow.Condition `json:"condition"`
	OnCancel  bool           `json:"on_cancel,omitempty"`
	Undoes    bool           `json:"undoes,omitempty"`
}

// Describe returns the graph with names in place of indexes.
func Describe(graph *flow.Graph) Document {
	var document Document
	needs := func(step flow.Step) []string {
		names := []string{}
		for _, need := range step.Needs {
			names = append(names, graph.Steps[need].Name)
		}
		return names
	}
	for _, output := range graph.Outputs() {
		document.Outputs = append(document.Outputs, Output{strings.TrimPrefix(output.Name, flow.OutputPrefix), needs(output)})
	}
	graph = graph.Written()
	for _, step := range graph.Steps {
		described := Step{
			Name: step.Name, Formula: graph.Formulas[step.Formula].Name, Kind: step.Kind, DependsOn: needs(step),
			Async: step.Async, Target: step.TargetText, Timeout: step.TimeoutText, Flow: step.Child, Skipped: step.Waiver != "",
		}
		if step.Until != nil {
			described.Until = step.Until.Text
		}
		if step.FailWhen != nil {
			described.FailWhen = step.FailWhen.Text
		}
		document.Steps = append(document.Steps, described)
	}
	for _, formula := range graph.Formulas {
		described := Formula{Name: formula.Name, Parallel: !formula.Alone, After: []Edge{}}
		for _, edge := range formula.After {
			described.After = append(described.After, Edge{graph.Formulas[edge.Formula].Name, edge.Condition, edge.OnCancel, edge.Undoes})
		}
		document.Formulas = append(document.Formulas, described)
	}
	return document
}
