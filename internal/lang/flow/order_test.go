package flow

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// checkOrder holds a graph to what the comments on Graph promise.
func checkOrder(t rapid.TB, graph *Graph) {
	for i, step := range graph.Steps {
		formula, first := graph.Formulas[step.Formula], true
		upstream := slices.Clone(step.Needs)
		for _, edge := range formula.After {
			upstream = append(upstream, graph.Formulas[edge.Formula].Steps...)
		}
		if len(upstream) > 0 && slices.Max(upstream) >= i {
			t.Fatalf("%s at %d comes before one of %v", step.Name, i, upstream)
		}
		for _, need := range step.Needs {
			first = first && graph.Steps[need].Formula != step.Formula
		}
		if step.First != first || !slices.Contains(formula.Steps, i) {
			t.Fatalf("%s is misplaced in its formula", step.Name)
		}
	}
}

// TestRandomGraphs judges the compiler by the closure of the graph with every join spelt out.
func TestRandomGraphs(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		formulas, each := rapid.IntRange(1, 4).Draw(t, "formulas"), rapid.IntRange(1, 3).Draw(t, "steps in each")
		var text strings.Builder
		var reaches [12][12]bool
		for f := range formulas {
			fmt.Fprintf(&text, "formula \"f%d\" {\n", f)
			if upstream := rapid.IntRange(0, 3*formulas).Draw(t, "after"); upstream < formulas && upstream != f {
				fmt.Fprintf(&text, "after \"f%d\" {}\n", upstream)
				for pair := range each * each {
					reaches[f*each+pair/each][upstream*each+pair%each] = true
				}
			}
			for s := range each {
				var needs []string
				for _, need := range rapid.SliceOfN(rapid.IntRange(0, 3*formulas*each), 0, 2).Draw(t, "needs") {
					if need < formulas*each && need != f*each+s {
						needs = append(needs, fmt.Sprintf("formula.f%d.task.t%d", need/each, need%each))
						reaches[f*each+s][need] = true
					}
				}
				fmt.Fprintf(&text, "task \"t%d\" {\ncommand = \"x\"\ndepends_on = [%s]\n}\n", s, strings.Join(needs, ", "))
			}
			text.WriteString("}\n")
		}
		cyclic := false
		for via := range reaches {
			for from := range reaches {
				for to := range reaches {
					reaches[from][to] = reaches[from][to] || reaches[from][via] && reaches[via][to]
				}
				cyclic = cyclic || reaches[from][from]
			}
		}
		graph, err := Compile(sourcesOf(text.String()), nil)
		if cyclic != (err != nil) || cyclic && !strings.Contains(err.Error(), "in a cycle") {
			t.Fatalf("cyclic is %t, but got %v for\n%s", cyclic, err, &text)
		}
		if !cyclic {
			checkOrder(t, graph)
		}
	})
}
