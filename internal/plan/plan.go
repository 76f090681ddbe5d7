// Package plan shows a flow's graph to people and programs.
package plan

import "github.com/holdfast/holdfast/internal/flow"

// States gives the state of a step in a run, such as "succeeded", to colour it by.
type States func(step int) string

// DOT draws the graph for Graphviz. States may be nil.
func DOT(graph *flow.Graph, states States) string { return "" }

// Mermaid draws the graph as a Mermaid flowchart. States may be nil.
func Mermaid(graph *flow.Graph, states States) string { return "" }
