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
	// downstream has the reversed edges: Formula is the one that comes after.
	downstream     []flow.Edge
	handlesFailure bool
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
			upstream.downstream = append(upstream.downstream, flow.Edge{Formula: f, Condition: edge.Condition})
			own.handlesFailure = own.handlesFailure || edge.Condition != flow.Succeeded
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
	s.turn.Record = append(s.turn.Record, ledger.Transition{Formula: s.graph.Formulas[f].Name, State: state})
}

// judgeEdgesFrom returns the formulas whose fate the end of f has decided.
func (s *Scheduler) judgeEdgesFrom(f int) (decided []int) {
	state := s.formulas[f].state
	for _, edge := range s.formulas[f].downstream {
		after := &s.formulas[edge.Formula]
		if after.barred == "" && !edge.Condition.Met(state == ledger.Succeeded, state == ledger.Failed) {
			after.barred = fmt.Sprintf("formula %s %s", s.graph.Formulas[f].Name, pastTense(state))
		}
		if after.unmet--; after.unmet == 0 {
			decided = append(decided, edge.Formula)
		}
	}
	return decided
}
