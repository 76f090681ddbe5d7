package flow

import (
	"slices"

	"github.com/holdfast/holdfast/internal/lang/toposort"
)

// A wait on a service follows the tasks that act on that service, or it could pass on
// the process that one of them is about to replace. These edges are implied, so none
// may make a mistake of a flow: each gives way to whatever order is written.

type actor struct {
	*stepNode
	act
}

// impliedEdge has a wait follow a task.
type impliedEdge struct{ wait, task *stepNode }

// maxPairs bounds the waits times the tasks that act on their targets.
const maxPairs = 100_000_000

// followActors adds the implied edges to a sound flow, and returns its steps in their new order.
func (c *compiler) followActors(ordered []*stepNode) []*stepNode {
	actors := map[subjectID][]actor{}
	var waits []*stepNode
	for _, step := range ordered {
		if step.Waiver != "" {
			continue
		}
		if step.service != nil {
			waits = append(waits, step)
		}
		for _, one := range step.acts {
			actors[one.id] = append(actors[one.id], actor{step, one})
		}
	}
	if len(waits) == 0 || len(actors) == 0 {
		return ordered
	}
	needs := c.dependencyGraph(true)
	edges := withoutCycles(needs, c.unordered(needs, waits, actors))
	if len(edges) == 0 {
		return ordered
	}
	for _, edge := range edges {
		wait, own := edge.wait, edge.wait.formula == edge.task.formula
		// A handler is there for failures, and one instance's failure is not another's.
		tolerant := !own && (wait.formula.Handler || wait.formula.block == edge.task.formula.block)
		wait.needs = append(wait.needs, reference{step: edge.task, at: wait.block.DefRange(), tolerant: tolerant})
		wait.First = wait.First && !own
	}
	c.links += len(edges)
	reordered := c.order()
	for _, step := range ordered {
		if step.action == nil || step.follows != nil { // A wait on a wait shares that one's action.
			continue
		}
		for i, bound := range step.action.bindings {
			step.action.bindings[i].step = ordered[bound.step].index
		}
	}
	return reordered
}

// unordered pairs each wait with the tasks that it should follow, and that are neither before nor after it.
func (c *compiler) unordered(needs [][]int, waits []*stepNode, actors map[subjectID][]actor) (edges []impliedEdge) {
	graph, pairs := newReach(needs), 0
	for batch := range slices.Chunk(waits, reachWidth) {
		var nodes, others []int
		actorsOf := map[subjectID][]actor{}
		for _, wait := range batch {
			nodes = append(nodes, wait.position)
			if _, known := actorsOf[*wait.service]; !known {
				actorsOf[*wait.service] = actorsOn(*wait.service, actors)
				for _, task := range actorsOf[*wait.service] {
					others = append(others, task.position)
				}
			}
		}
		graph.trace(nodes, others)
		for bit, wait := range batch {
			candidates := actorsOf[*wait.service]
			if pairs += len(candidates); pairs > maxPairs || c.links+len(edges) > maxLinks {
				c.Warnf(wait.block.DefRange(), "too many waits and tasks share a service, so from here on a wait follows only its depends_on").
					Hint = "ensure or restart the service in one task, and name that in depends_on"
				return edges
			}
			edges = append(edges, chooseActors(wait, candidates,
				func(task actor) bool { return graph.isBefore(task.position, bit) },
				func(task actor) bool { return graph.isAfter(task.position, bit) })...)
		}
	}
	return edges
}

// actorsOn returns the tasks that act on an ID, or may turn out to.
func actorsOn(id subjectID, actors map[subjectID][]actor) []actor {
	found := slices.Clip(actors[subjectID{text: id.text}])
	if id.partial {
		found = nil
	}
	for length := range len(id.text) + 1 {
		found = append(found, actors[subjectID{id.text[:length], true}]...)
	}
	return found
}

// chooseActors leaves out a handler's tasks, unless the wait is in a handler too. They
// are skipped when all goes well, and a retry would run again whatever followed them.
// It also leaves out another formula's ensure, where that could only find the service up.
func chooseActors(wait *stepNode, candidates []actor, isBefore, isAfter func(actor) bool) (edges []impliedEdge) {
	broughtUp := slices.ContainsFunc(candidates, func(task actor) bool {
		return task.bringsUp && (isBefore(task) || task.formula == wait.formula && !isAfter(task))
	})
	for _, task := range candidates {
		switch {
		case isBefore(task), isAfter(task):
		case task.formula.Handler && !wait.formula.Handler:
		case broughtUp && !task.stops && task.formula != wait.formula:
		default:
			edges = append(edges, impliedEdge{wait, task.stepNode})
		}
	}
	return edges
}

// withoutCycles drops edges that close a cycle together, as when each of two waits
// comes before a restart of the other's target. The order in which the steps are
// written decides: every cycle has an edge that goes against that.
func withoutCycles(needs [][]int, edges []impliedEdge) []impliedEdge {
	const rounds = 16
	for round := 0; ; round++ {
		all := make([][]int, len(needs))
		for node := range needs {
			all[node] = slices.Clip(needs[node])
		}
		for _, edge := range edges {
			all[edge.wait.position] = append(all[edge.wait.position], edge.task.position)
		}
		_, cycles := toposort.Sort(all)
		if len(cycles) == 0 {
			return edges
		}
		cyclic := map[[2]int]bool{}
		for _, cycle := range cycles {
			for i, node := range cycle {
				cyclic[[2]int{node, cycle[(i+1)%len(cycle)]}] = true
			}
		}
		edges = slices.DeleteFunc(edges, func(edge impliedEdge) bool {
			return edge.task.index > edge.wait.index && (round == rounds || cyclic[[2]int{edge.wait.position, edge.task.position}])
		})
	}
}
