package flow

import (
	"maps"
	"slices"

	"github.com/holdfast/holdfast/internal/lang/toposort"
)

// order returns the steps in dependency order, and reports cycles.
func (c *compiler) order() []*stepNode {
	order, cycles := toposort.Sort(c.dependencyGraph(c.checkFormulaCycles()))
	for _, cycle := range cycles {
		c.reportCycle(c.onlySteps(cycle))
	}
	ordered := c.onlySteps(order)
	for i, step := range ordered {
		step.index = i
	}
	return ordered
}

// dependencyGraph returns what each node needs. A step's node is its position.
//
// Beside the steps there are two nodes for each formula, a start and an end. An
// edge between formulas joins one's start to the other's end, so the edges
// grow with the steps and not with their square.
func (c *compiler) dependencyGraph(joinFormulas bool) [][]int {
	start := func(formula int) int { return len(c.steps) + 2*formula }
	end := func(formula int) int { return start(formula) + 1 }
	needs := make([][]int, start(len(c.formulas)))
	for i, step := range c.steps {
		if step.First {
			needs[i] = append(needs[i], start(step.Formula))
		}
		for _, need := range step.needs {
			needs[i] = append(needs[i], need.step.position)
		}
		needs[end(step.Formula)] = append(needs[end(step.Formula)], i)
	}
	if joinFormulas {
		for i, formula := range c.formulas {
			for _, edge := range formula.After {
				needs[start(i)] = append(needs[start(i)], end(edge.Formula))
			}
		}
	}
	return needs
}

func (c *compiler) onlySteps(nodes []int) []*stepNode {
	var steps []*stepNode
	for _, node := range nodes {
		if node < len(c.steps) {
			steps = append(steps, c.steps[node])
		}
	}
	return steps
}

// checkFormulaCycles says whether the formulas alone can be ordered.
func (c *compiler) checkFormulaCycles() bool {
	needs := make([][]int, len(c.formulas))
	for i, formula := range c.formulas {
		for _, edge := range formula.After {
			needs[i] = append(needs[i], edge.Formula)
		}
	}
	_, cycles := toposort.Sort(needs)
	for _, cycle := range cycles {
		var names []string
		for _, index := range cycle {
			names = append(names, c.formulas[index].Name)
		}
		c.Addf(c.formulas[cycle[0]].edges[cycle[1%len(cycle)]], "formulas depend on each other in a cycle: %s", toposort.Path(names)).
			Hint = "each waits for the next; remove one of these dependencies"
	}
	return len(cycles) == 0
}

// reportCycle points at the first link that a step makes, rather than its formula.
func (c *compiler) reportCycle(cycle []*stepNode) {
	var names []string
	at, found := cycle[0].block.DefRange(), false
	for i, step := range cycle {
		names = append(names, step.Name)
		next := cycle[(i+1)%len(cycle)]
		if link := slices.IndexFunc(step.needs, func(need reference) bool { return need.step == next }); link >= 0 && !found {
			at, found = step.needs[link].at, true
		}
	}
	c.Addf(at, "steps depend on each other in a cycle: %s", toposort.Path(names)).
		Hint = "each waits for the next; remove one of these dependencies"
}

// graph copies out what a run needs, so that the rest of the syntax tree can be freed.
func (c *compiler) graph(ordered []*stepNode) *Graph {
	graph := &Graph{Steps: make([]Step, len(ordered)), Formulas: make([]Formula, len(c.formulas))}
	for i, formula := range c.formulas {
		graph.Formulas[i] = formula.Formula
	}
	for i, node := range ordered {
		step := node.Step
		for _, need := range node.needs {
			step.Needs = append(step.Needs, need.step.index)
			if need.read() {
				step.Reads = append(step.Reads, need.step.index)
			}
		}
		step.Tolerates = tolerated(node.needs)
		slices.Sort(step.Needs)
		slices.Sort(step.Reads)
		step.Needs, step.Reads = slices.Compact(step.Needs), slices.Compact(step.Reads)
		graph.Steps[i] = step
		graph.Formulas[step.Formula].Steps = append(graph.Formulas[step.Formula].Steps, i)
	}
	return graph
}

// tolerated returns the steps of which every mention is tolerant.
func tolerated(needs []reference) (steps []int) {
	if !slices.ContainsFunc(needs, func(need reference) bool { return need.tolerant }) {
		return nil
	}
	strict := map[int]bool{}
	for _, need := range needs {
		strict[need.step.index] = strict[need.step.index] || !need.tolerant
	}
	maps.DeleteFunc(strict, func(_ int, isStrict bool) bool { return isStrict })
	return slices.Sorted(maps.Keys(strict))
}
