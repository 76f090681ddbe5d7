package flow

import (
	"math/bits"
	"slices"

	"github.com/holdfast/holdfast/internal/lang/toposort"
)

// A wait on a service follows the tasks that act on that service, or it could pass on
// the process that one of them is about to replace. These edges are implied, so none
// may make a mistake of a flow: each gives way to whatever order is written.

// actor is a task with one thing that it does. It repeats what each batch of waits asks
// of the step, since following thousands of pointers would take most of the time.
type actor struct {
	step              *stepNode
	position, formula int
	inHandler         bool
	stops, bringsUp   bool
}

// impliedEdge has a wait follow a task.
type impliedEdge struct{ wait, task *stepNode }

// maxLooks bounds the batches of waits times the tasks that act on their targets.
const maxLooks = 50_000_000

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
			actors[one.id] = append(actors[one.id], actor{step, step.position, step.Formula, step.formula.Handler, one.stops, one.bringsUp})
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
	batch := waitBatch{reach: newReach(needs), inFormula: make([]nodeSet, len(c.formulas))}
	looks := 0
	for chunk := range slices.Chunk(waits, reachWidth) {
		earlier := len(edges)
		for _, target := range batch.begin(chunk, actors) {
			looks += len(target.actors)
			edges = batch.appendEdges(edges, target)
		}
		if looks > maxLooks || c.links+len(edges) > maxLinks {
			c.Warnf(chunk[0].block.DefRange(), "too many waits and tasks share a service, so from here on a wait follows only its depends_on").
				Hint = "ensure or restart the service in one task, and name that in depends_on"
			return edges[:earlier]
		}
	}
	return edges
}

// waitBatch holds up to reachWidth waits, so that one look at a task serves them all.
type waitBatch struct {
	*reach
	waits     []*stepNode
	inHandler nodeSet
	// inFormula goes by the formula's index.
	inFormula []nodeSet
}

// sharedTarget is an ID, with the waits of a batch that are on it.
type sharedTarget struct {
	id     subjectID
	waits  nodeSet
	actors []actor
}

// begin puts new waits in place of the last, and returns their targets.
func (b *waitBatch) begin(waits []*stepNode, actors map[subjectID][]actor) (targets []sharedTarget) {
	for _, wait := range b.waits {
		b.inFormula[wait.Formula] = 0
	}
	b.waits = waits
	b.inHandler = 0
	var nodes []int
	for bit, wait := range waits {
		nodes = append(nodes, wait.position)
		b.inFormula[wait.Formula] |= 1 << bit
		if wait.formula.Handler {
			b.inHandler |= 1 << bit
		}
		at := slices.IndexFunc(targets, func(target sharedTarget) bool { return target.id == *wait.service })
		if at < 0 {
			at = len(targets)
			targets = append(targets, sharedTarget{id: *wait.service, actors: actorsOn(*wait.service, actors)})
		}
		targets[at].waits |= 1 << bit
	}
	b.trace(nodes, func(yield func(int) bool) {
		for _, target := range targets {
			for _, task := range target.actors {
				if !yield(task.position) {
					return
				}
			}
		}
	})
	return targets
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

// appendEdges leaves out a handler's tasks, unless the wait is in a handler too. They
// are skipped when all goes well, and a retry would run again whatever followed them.
// It also leaves out another formula's ensure, where that could only find the service up.
func (b *waitBatch) appendEdges(edges []impliedEdge, target sharedTarget) []impliedEdge {
	var broughtUp nodeSet
	for _, task := range target.actors {
		if task.bringsUp {
			broughtUp |= b.following(task.position) | b.inFormula[task.formula]&^b.preceding(task.position)
		}
	}
	for _, task := range target.actors {
		followers := target.waits &^ b.following(task.position) &^ b.preceding(task.position)
		if task.inHandler {
			followers &= b.inHandler
		}
		if !task.stops {
			followers &= ^broughtUp | b.inFormula[task.formula]
		}
		// Past that many the caller gives up.
		for ; followers != 0 && len(edges) <= maxLinks; followers &= followers - 1 {
			edges = append(edges, impliedEdge{b.waits[bits.TrailingZeros64(followers)], task.step})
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
