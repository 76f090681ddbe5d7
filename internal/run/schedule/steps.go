package schedule

import (
	"fmt"
	"slices"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run/ledger"
)

// consider skips a pending step, queues it, or leaves it with what it waits for.
func (s *Scheduler) consider(i int) {
	st, defined := &s.steps[i], &s.graph.Steps[i]
	switch own := &s.formulas[defined.Formula]; {
	case st.state != ledger.Pending || st.queued || own.unmet > 0:
		return
	case own.barred != "" && (!s.cancelled || !s.Doomed(i)):
		s.skip(i, own.barred)
		return
	case s.Doomed(i):
		s.abandonInTurn(i)
		return
	}
	needs := defined.Needs
	if st.began {
		needs = defined.Reads // its place in the order was settled when it first ran
	}

	for _, need := range needs {
		switch state := s.steps[need].state; {
		case !state.Ended():
			s.hold(i, need)
		case state != ledger.Succeeded && !tolerates(defined, need):
			s.skip(i, fmt.Sprintf("it needs %s, which %s", s.graph.Steps[need].Name, pastTense(state)))
			return
		}
	}
	if st.unmet > 0 {
		return
	}
	if defined.Waiver != "" {
		s.move(i, ledger.Transition{State: ledger.Skipped, Reason: defined.Waiver, Waived: true})
		return
	}
	for _, need := range needs {
		if s.steps[need].stale {
			s.reopen(need, s.formulas[defined.Formula].handlesCancel)
			s.hold(i, need)
		}
	}
	if st.unmet == 0 {
		s.enqueue(i)
	}
}

// abandonInTurn abandons a doomed step only once all that comes before it has ended.
// Otherwise a handler behind it would overtake a task that is still being stopped.
func (s *Scheduler) abandonInTurn(i int) {
	st, defined := &s.steps[i], &s.graph.Steps[i]
	if st.unmet > 0 || s.formulas[defined.Formula].unmet > 0 {
		return
	}
	for _, need := range defined.Needs {
		if !s.steps[need].state.Ended() {
			s.hold(i, need)
		}
	}
	if st.unmet == 0 {
		s.abandon(i)
	}
}

func tolerates(step *flow.Step, need int) bool {
	_, found := slices.BinarySearch(step.Tolerates, need)
	return found
}

// effect is the state that a transition counts as for the steps that follow.
func effect(transition ledger.Transition) ledger.State {
	if transition.Waived {
		return ledger.Succeeded
	}
	return transition.State
}

func (s *Scheduler) hold(i, need int) {
	s.steps[i].unmet++
	s.steps[need].held = append(s.steps[need].held, i)
}

// reopen records nothing: until the wait runs again, a crash finds it stale again.
func (s *Scheduler) reopen(wait int, forHandler bool) {
	s.tally(wait, -1)
	s.steps[wait] = step{state: ledger.Pending, began: true, reopened: true, forHandler: forHandler}
	s.tally(wait, +1)
	s.unsettled = append(s.unsettled, wait)
}

func (s *Scheduler) start(i int) {
	s.beginFormula(s.graph.Steps[i].Formula)
	s.steps[i].attempt++
	s.steps[i].began, s.steps[i].queued = true, false
	s.move(i, ledger.Transition{State: ledger.Running})
	s.turn.Start = append(s.turn.Start, i)
}

// move records a step's transition and passes on its end.
func (s *Scheduler) move(i int, next ledger.Transition) {
	st := &s.steps[i]
	s.tally(i, -1)
	st.state = effect(next)
	s.tally(i, +1)
	next.Step, next.Attempt = s.graph.Steps[i].Name, st.attempt
	s.turn.Record = append(s.turn.Record, next)
	if !next.State.Ended() {
		return
	}
	for _, dependent := range st.held {
		s.steps[dependent].unmet--
		// One that goes on waiting is not looked at again, or its other needs would each hold it twice.
		skips := st.state != ledger.Succeeded && !s.Doomed(dependent) && !tolerates(&s.graph.Steps[dependent], i)
		if s.steps[dependent].unmet == 0 || skips {
			s.unsettled = append(s.unsettled, dependent)
		}
	}
	st.held = nil
	s.endFormulaIfDone(s.graph.Steps[i].Formula)
}

// tally adds a step to, or takes it from, every count that its state belongs in.
func (s *Scheduler) tally(i, delta int) {
	state, defined := s.steps[i].state, &s.graph.Steps[i]
	s.count[state] += delta
	s.formulas[defined.Formula].count[state] += delta
	s.laneOf(i).tally(defined.Kind, state, delta)
	if state == ledger.Running && defined.Kind == flow.KindTask && defined.Child == "" {
		s.working += delta
	}
}

func pastTense(state ledger.State) string {
	if state == ledger.Failed || state == ledger.Succeeded {
		return string(state)
	}
	return "was " + string(state)
}

func pop[T any](queue *[]T) T {
	first := (*queue)[0]
	*queue = (*queue)[1:]
	return first
}
