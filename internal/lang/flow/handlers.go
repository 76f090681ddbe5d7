package flow

import (
	"fmt"
	"maps"
	"slices"
)

// A formula runs only if all of its edges are met, and one that has succeeded or failed has run.
// So an edge says something of formulas far upstream, and two edges can say opposite things.

// endings is a set of the ways in which a formula can end.
type endings uint8

const (
	endsSucceeded endings = 1 << iota
	endsFailed
	endsSkipped
	endsCancelled
	endsAnyhow = endsSucceeded | endsFailed | endsSkipped | endsCancelled
)

func (e Edge) metBy() endings {
	met := endsAnyhow
	switch e.Condition {
	case Succeeded:
		met = endsSucceeded
	case Failed:
		met = endsFailed
	case Always:
	}
	if e.OnCancel {
		met |= endsCancelled
	}
	return met
}

func (e endings) provesARun() bool { return e == endsSucceeded || e == endsFailed }

func (e endings) String() string {
	switch {
	case e&endsSucceeded != 0:
		return "succeeded"
	case e&endsFailed != 0:
		return "failed"
	}
	return "been cancelled"
}

// demand is how one formula needs another to have ended.
type demand struct {
	by, of *formulaNode
	ends   endings
}

// maxDemands bounds the search, which then warns of nothing more.
const maxDemands = 5_000_000

type handlerCheck struct {
	formulas []*formulaNode
	// demands holds, for a formula, choices that must all be met. Any one demand meets a choice.
	demands map[*formulaNode][][]demand
	// spent is shared by the flows of a family.
	spent *int
	clash string
}

// checkHandlers warns of each handler that is sure never to run.
func (c *compiler) checkHandlers() {
	check := handlerCheck{formulas: c.formulas, demands: map[*formulaNode][][]demand{}, spent: &c.demanded}
	for _, formula := range c.formulas {
		first := slices.IndexFunc(formula.After, Edge.Handles)
		if first >= 0 && !check.possible(map[*formulaNode]demand{}, slices.Clone(check.demandsOf(formula))) {
			c.Warnf(formula.edges[formula.After[first].Formula], "the handler %q can never run: %s", formula.Label, check.clash).
				Hint = "a formula runs only if all of its edges are met: write a handler for each failure, or put the steps that may fail in one formula"
		}
	}
}

// possible reports whether some run could meet all the choices, beside what is settled.
func (h *handlerCheck) possible(settled map[*formulaNode]demand, choices [][]demand) bool {
	var open [][]demand
	for i := 0; i < len(choices); i++ {
		if *h.spent++; *h.spent > maxDemands {
			return true
		}
		if len(choices[i]) > 1 {
			open = append(open, choices[i])
			continue
		}
		next := choices[i][0]
		earlier, has := settled[next.of]
		if !has {
			earlier.ends = endsAnyhow
		}
		both := earlier.ends & next.ends
		if both == 0 {
			h.clash = fmt.Sprintf("%q needs %q to have %s, and %q needs it to have %s", earlier.by.Label, next.of.Label, earlier.ends, next.by.Label, next.ends)
			return false
		}
		if both == earlier.ends {
			continue
		}
		// A stand-in may come to be several instances, of which one fails while another succeeds.
		if next.of.spread != undecided || both == endsSucceeded {
			settled[next.of] = demand{next.by, next.of, both}
		}
		if both.provesARun() {
			choices = append(choices, h.demandsOf(next.of)...)
		}
	}
	return len(open) == 0 || slices.ContainsFunc(open[0], func(chosen demand) bool {
		*h.spent += len(settled) + len(open)
		return h.possible(maps.Clone(settled), append([][]demand{{chosen}}, open[1:]...))
	})
}

// demandsOf returns what must have happened for any step of a formula to run.
func (h *handlerCheck) demandsOf(formula *formulaNode) (choices [][]demand) {
	if known, has := h.demands[formula]; has || formula.unsure {
		return known
	}
	instances := map[string]int{}
	for _, edge := range formula.After {
		upstream := h.formulas[edge.Formula]
		one := demand{formula, upstream, edge.metBy()}
		switch at, grouped := instances[upstream.Label]; {
		case !edge.AnyInstance && upstream.spread != undecided:
			choices = append(choices, []demand{one})
		case edge.Handles() && edge.Condition != Failed:
		case edge.AnyInstance && grouped:
			choices[at] = append(choices[at], one)
		default:
			instances[upstream.Label] = len(choices)
			choices = append(choices, []demand{one})
		}
	}
	for _, upstream := range neededWhole(formula) {
		choices = append(choices, []demand{{formula, upstream, endsSucceeded}})
	}
	h.demands[formula] = choices
	return choices
}

// neededWhole returns the formulas of which each first step of this one needs every step to have succeeded.
func neededWhole(formula *formulaNode) (whole []*formulaNode) {
	firsts, needers := 0, map[*formulaNode]int{}
	for _, step := range formula.steps {
		if !step.First {
			continue
		}
		firsts++
		seen, counts := map[*stepNode]bool{}, map[*formulaNode]int{}
		for queue := slices.Clone(step.needs); len(queue) > 0; queue = queue[1:] {
			need := queue[0].step
			if queue[0].tolerant || seen[need] {
				continue
			}
			seen[need] = true
			if counts[need.formula]++; counts[need.formula] == len(need.formula.steps) {
				needers[need.formula]++
			}
			queue = append(queue, slices.DeleteFunc(slices.Clone(need.needs), func(next reference) bool { return next.step.formula != need.formula })...)
		}
		if len(needers) == 0 {
			return nil
		}
	}
	maps.DeleteFunc(needers, func(_ *formulaNode, count int) bool { return count < firsts })
	return slices.SortedFunc(maps.Keys(needers), func(a, b *formulaNode) int { return a.index - b.index })
}
