package run

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run/ledger"
)

// A roll-back that hangs on a check takes back the switch before that check. Which
// of the earlier formulas that is, nothing says, and to run them all again would
// repeat a migration too. So a retry reuses them, and warns for as long as it does.

// rollsBack reports whether a handler behind the edge may be more than a clean-up.
func rollsBack(edge flow.Edge) bool {
	return edge.Undoes || edge.OnCancel || edge.Condition == flow.Failed
}

// rollBacks returns a doubt for each formula that a roll-back of this run has followed.
func (p *pastRun) rollBacks() (doubts []ledger.Doubt) {
	for _, handler := range p.graph.Formulas {
		if !slices.ContainsFunc(handler.After, rollsBack) || !p.ran(handler) {
			continue
		}
		upstream := map[string][]int{}
		var labels []string
		for _, edge := range handler.After {
			if formula := p.graph.Formulas[edge.Formula]; rollsBack(edge) {
				if upstream[formula.Label] == nil {
					labels = append(labels, formula.Label)
				}
				upstream[formula.Label] = append(upstream[formula.Label], formula.Steps...)
			}
		}
		for _, label := range labels {
			if slices.ContainsFunc(doubts, func(doubt ledger.Doubt) bool { return doubt.Handler == handler.Label && doubt.After == label }) {
				continue // another instance of the handler stands for this one
			}
			doubts = append(doubts, ledger.Doubt{Handler: handler.Label, After: label, Formulas: p.foundations(upstream[label])})
		}
	}
	return doubts
}

// foundations returns the labels of the formulas that the steps rest on, however far, the nearest first.
func (p *pastRun) foundations(steps []int) (labels []string) {
	stepSeen, formulaSeen, labelSeen := map[int]bool{}, map[int]bool{}, map[string]bool{}
	var queue []int
	visit := func(steps []int) {
		for _, i := range steps {
			if !stepSeen[i] {
				stepSeen[i] = true
				queue = append(queue, i)
			}
		}
	}
	visit(steps)
	for at := 0; at < len(queue); at++ {
		step := &p.graph.Steps[queue[at]]
		formula := p.graph.Formulas[step.Formula]
		if at >= len(steps) && !labelSeen[formula.Label] {
			labelSeen[formula.Label] = true
			labels = append(labels, formula.Label)
		}
		visit(step.Needs)
		if !formulaSeen[step.Formula] {
			formulaSeen[step.Formula] = true
			for _, edge := range formula.After {
				visit(p.graph.Formulas[edge.Formula].Steps)
			}
		}
	}
	return labels
}

// stillInDoubt keeps of each doubt the formulas of which the legacy reuses something.
func (p *pastRun) stillInDoubt(doubts []ledger.Doubt, legacy ledger.Legacy) (kept []ledger.Doubt) {
	reused := map[string]bool{}
	for _, step := range p.graph.Steps {
		if legacy.ReusesOf(step.Name) {
			reused[p.graph.Formulas[step.Formula].Label] = true
		}
	}
	for _, doubt := range doubts {
		doubt.Formulas = slices.DeleteFunc(slices.Clone(doubt.Formulas), func(label string) bool { return !reused[label] })
		same := func(other ledger.Doubt) bool { return other.Handler == doubt.Handler && other.After == doubt.After }
		if len(doubt.Formulas) > 0 && !slices.ContainsFunc(kept, same) {
			kept = append(kept, doubt)
		}
	}
	return kept
}

// warnOfDoubts takes top as bequeath does.
func warnOfDoubts(doubts []ledger.Doubt, top string) (warnings []string) {
	const most = 5
	for _, doubt := range doubts {
		named := strings.Join(doubt.Formulas[:min(len(doubt.Formulas), most)], ", ")
		if len(doubt.Formulas) > most {
			named += " and more"
		}
		warnings = append(warnings, fmt.Sprintf(
			"what %s rests on is not run again (%s): if the handler %s took any of that back, name it, as in --redo %s",
			doubt.After, named, doubt.Handler, shell.Quote(cmp.Or(top, doubt.Formulas[0]))))
	}
	return warnings
}
