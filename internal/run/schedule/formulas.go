package schedule

import (
	"fmt"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run/ledger"
)

type formula struct {
	state ledger.State
	count map[ledger.State]int
	// unmet counts upstream formulas that have not ended, and barred names one
	// that ended the wrong way. Even then the formula is not skipped until all
	// have ended, or a clean-up that always follows it would overtake them.
	unmet  int
	barred string
	// downstream has the formulas that come after it.
	downstream                    []int
	handlesFailure, handlesCancel bool
	// lane is set for a formula that runs alone.
	lane *lane
}

func (s *Scheduler) restoreFormulas(history *ledger.History) {
	s.formulas = make([]formula, len(s.graph.Formulas))
	for f, defined := range s.graph.Formulas {
		own := &s.formulas[f]
		own.state, own.count, own.unmet = history.Formula(defined.Name), map[ledger.State]int{}, len(defined.After)
		if defined.Alone {
			own.lane = &lane{}
		}
		for _, edge := range defined.After {
			upstream := &s.formulas[edge.Formula]
			upstream.downstream = append(upstream.downstream, f)
			own.handlesFailure = own.handlesFailure || edge.Handles()
			own.handlesCancel = own.handlesCancel || edge.OnCancel
		}
	}
	for f := range s.formulas {
		if s.formulas[f].state.Ended() {
			s.judgeEdgesFrom(f)
		}
	}
}

func (s *Scheduler) beginFormula(f int) {
	if s.formulas[f].state == ledger.Pending {
		s.moveFormula(f, ledger.Running)
	}
}

// endFormulaIfDone ends a formula once only: a wait that is reopened later does
// not change a verdict that others have acted on.
func (s *Scheduler) endFormulaIfDone(f int) {
	own := &s.formulas[f]
	if own.state.Ended() || own.count[ledger.Pending]+own.count[ledger.Running]+own.count[ledger.Waiting] > 0 {
		return
	}
	for _, worst := range []ledger.State{ledger.Failed, ledger.Cancelled, ledger.Skipped, ledger.Succeeded} {
		if own.count[worst] > 0 {
			s.moveFormula(f, worst)
			break
		}
	}
	for _, decided := range s.judgeEdgesFrom(f) {
		s.unsettled = append(s.unsettled, s.graph.Formulas[decided].Steps...)
	}
}

func (s *Scheduler) moveFormula(f int, state ledger.State) {
	s.formulas[f].state = state
	if name := s.graph.Formulas[f].Name; name != "" { // that of the outputs has none
		s.turn.Record = append(s.turn.Record, ledger.Transition{Formula: name, State: state})
	}
}

// judgeEdgesFrom returns the formulas whose fate the end of f has decided.
func (s *Scheduler) judgeEdgesFrom(f int) (decided []int) {
	for _, next := range s.formulas[f].downstream {
		after := &s.formulas[next]
		if after.unmet--; after.unmet == 0 {
			after.barred, decided = s.obstacle(s.graph.Formulas[next].After), append(decided, next)
		}
	}
	return decided
}

// obstacle describes the first of edges that is not met, if there is one.
func (s *Scheduler) obstacle(edges []flow.Edge) string {
	met := func(edge flow.Edge) bool {
		state := s.formulas[edge.Formula].state
		return edge.Condition.Met(state == ledger.Succeeded, state == ledger.Failed) || edge.OnCancel && state == ledger.Cancelled
	}
	troubled := map[string]bool{}
	for _, edge := range edges {
		if edge.AnyInstance && met(edge) && s.formulas[edge.Formula].state != ledger.Succeeded {
			troubled[s.graph.Formulas[edge.Formula].Label] = true
		}
	}
	for _, edge := range edges {
		if upstream := s.graph.Formulas[edge.Formula]; !met(edge) && (!edge.AnyInstance || !troubled[upstream.Label]) {
			return fmt.Sprintf("formula %s %s", upstream.Name, pastTense(s.formulas[edge.Formula].state))
		}
	}
	return ""
}
