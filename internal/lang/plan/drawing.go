package plan

import (
	"fmt"
	"path/filepath"
	"strings"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/lang/flow"
)

// States gives the state of a step in a run, such as "succeeded", to colour it by.
type States func(step int) string

// drawing is what DOT and Mermaid have in common. Its IDs are made up, so that
// users' text appears only in labels.
type drawing struct {
	groups []group
	arrows []arrow
}

type group struct {
	id, label string
	nodes     []node
}

// node is a step, or with no kind the point where a formula's edges meet.
type node struct {
	id    string
	kind  flow.Kind
	lines []string
	fill  string
}

type arrow struct {
	from, to string
	label    string
}

func stepID(step int) string { return fmt.Sprintf("s%d", step) }

func draw(graph *flow.Graph, states States) drawing {
	graph = graph.Written()
	d := drawing{groups: make([]group, len(graph.Formulas))}
	first, last := ends(graph)
	for i, formula := range graph.Formulas {
		d.groups[i] = group{id: fmt.Sprintf("f%d", i), label: shell.Printable(formula.Name)}
		if formula.Alone {
			d.groups[i].label += " (runs alone)"
		}
		for _, step := range formula.Steps {
			d.groups[i].nodes = append(d.groups[i].nodes, stepNode(graph, step, states))
			for _, need := range graph.Steps[step].Needs {
				d.arrows = append(d.arrows, arrow{from: stepID(need), to: stepID(step)})
			}
		}
	}
	// Several first or last steps meet in a point, so that an edge between
	// formulas is one arrow rather than one for each pair of steps.
	exits := make([]string, len(graph.Formulas))
	for i, formula := range graph.Formulas {
		if len(formula.After) == 0 {
			continue
		}
		entry := d.meet(i, "in", first[i], func(point, step string) arrow { return arrow{from: point, to: step} })
		for _, edge := range formula.After {
			upstream := edge.Formula
			if exits[upstream] == "" {
				exits[upstream] = d.meet(upstream, "out", last[upstream], func(point, step string) arrow { return arrow{from: step, to: point} })
			}
			d.arrows = append(d.arrows, arrow{from: exits[upstream], to: entry, label: edgeLabel(edge)})
		}
	}
	return d
}

// edgeLabel is the condition, unless that is success.
func edgeLabel(edge flow.Edge) string {
	switch {
	case edge.OnCancel:
		return string(edge.Condition) + " or cancelled"
	case edge.Handles():
		return string(edge.Condition)
	}
	return ""
}

// meet returns one node that stands for steps: the step if it is alone, or else
// a new point that link joins to each.
func (d *drawing) meet(formula int, side string, steps []int, link func(point, step string) arrow) string {
	if len(steps) == 1 {
		return stepID(steps[0])
	}
	group := &d.groups[formula]
	point := group.id + side
	group.nodes = append(group.nodes, node{id: point})
	for _, step := range steps {
		d.arrows = append(d.arrows, link(point, stepID(step)))
	}
	return point
}

// ends returns the first and the last steps of each formula.
func ends(graph *flow.Graph) (first, last [][]int) {
	needed := make([]bool, len(graph.Steps))
	for _, step := range graph.Steps {
		for _, need := range step.Needs {
			needed[need] = needed[need] || graph.Steps[need].Formula == step.Formula
		}
	}
	first, last = make([][]int, len(graph.Formulas)), make([][]int, len(graph.Formulas))
	for i, step := range graph.Steps {
		if step.First {
			first[step.Formula] = append(first[step.Formula], i)
		}
		if !needed[i] {
			last[step.Formula] = append(last[step.Formula], i)
		}
	}
	return first, last
}

func stepNode(graph *flow.Graph, index int, states States) node {
	step := &graph.Steps[index]
	n := node{id: stepID(index), kind: step.Kind, lines: []string{shell.Printable(step.Name)}}
	if step.Kind == flow.KindWait {
		// Graphviz refuses a very long string, and nobody could read it.
		const maxDetail = 200
		detail := []rune(shell.Printable(waitDetail(step)))
		if len(detail) > maxDetail {
			detail = append(detail[:maxDetail], '…')
		}
		n.lines = append(n.lines, strings.NewReplacer(" && ", " &&\n", " || ", " ||\n").Replace(string(detail)))
	}
	if step.Async {
		n.lines = append(n.lines, "async")
	}
	if step.Child != "" {
		n.lines = append(n.lines, "flow "+shell.Printable(filepath.Base(step.Child)))
	}
	if states != nil {
		// The state is written too, for those who cannot tell the colours apart.
		state := states(index)
		n.lines, n.fill = append(n.lines, "["+state+"]"), fill(state)
	}
	return n
}

func fill(state string) string {
	switch state {
	case "running":
		return "#bbdefb"
	case "waiting":
		return "#fff3b0"
	case "succeeded":
		return "#c8e6c9"
	case "failed":
		return "#ffb4ab"
	case "skipped", "cancelled":
		return "#e0e0e0"
	}
	return ""
}
