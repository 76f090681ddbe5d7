// Package schedule decides what a run does next. It is pure: history and events
// go in, effects come out as data, and it has no clock, IO or goroutine. After
// New, an event costs time only for the edges that it touches.
package schedule

import (
	"fmt"
	"slices"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run/ledger"
)

// Policy is what the user chose for one run.
type Policy struct {
	// MaxParallel limits the tasks that run at once. Gates and waits take no
	// slot, or they could keep out the task that they wait for.
	MaxParallel int
	// FailFast ends the run at the first failure, except for the formulas that
	// exist to handle one.
	FailFast bool
}

// Turn is what the driver must do, in this order: persist Record, and only then
// act on the rest. Steps are indexes into the graph.
type Turn struct {
	Record []ledger.Transition
	// Adopt lists the steps that an earlier driver left running or waiting.
	Adopt []int
	Start []int
	// Stop lists running or waiting steps. Each still reports its outcome.
	Stop []int
	// Starved says that a task is ready and waits only for a larger Share.
	Starved bool
	// Run is running while an outcome is due from a step that runs or the run is
	// starved, waiting if only callbacks are due, and otherwise final.
	Run ledger.RunState
}

// Outcome is the news from a step that was running or waiting.
type Outcome struct {
	// State is succeeded, failed or cancelled; skipped if the task's when is
	// false; waiting if an async task was accepted; or pending if an adopted step
	// must be started afresh, which does not count as an attempt.
	State   ledger.State
	Output  *ledger.Output
	Failure *ledger.Failure
}

// Scheduler schedules one run.
type Scheduler struct {
	graph    *flow.Graph
	policy   Policy
	steps    []step
	formulas []formula
	count    map[ledger.State]int
	lanes
	// working counts the running tasks other than child flows, and share bounds them.
	working, share int

	// unsettled holds pending steps whose circumstances have changed.
	unsettled         []int
	cancelled, forced bool
	// firstFailure is set once FailFast has taken effect.
	firstFailure string
	turn         Turn
}

type step struct {
	state   ledger.State
	attempt int
	began   bool
	queued  bool
	// unmet counts the steps whose held lists have this one.
	unmet int
	held  []int
	// stale marks a wait that succeeded under an earlier driver. No wait's value
	// is stored, so it runs again, reopened, if a step still needs it.
	stale, reopened bool
	// forHandler marks a wait reopened for a step that a cancellation spares.
	forHandler bool
}

// New returns the scheduler of a run that has come as far as history.
func New(graph *flow.Graph, policy Policy, history *ledger.History) *Scheduler {
	s := &Scheduler{graph: graph, policy: policy, steps: make([]step, len(graph.Steps)), count: map[ledger.State]int{}, share: policy.MaxParallel}
	for i, defined := range graph.Steps {
		past := history.Step(defined.Name)
		s.steps[i] = step{
			state: effect(past.Transition), attempt: past.Attempt, began: past.Began,
			stale: defined.Kind == flow.KindWait && past.State == ledger.Succeeded,
		}
	}
	s.restoreFormulas(history)
	for i, defined := range graph.Steps {
		s.tally(i, +1)
		switch s.steps[i].state {
		case ledger.Pending:
			s.unsettled = append(s.unsettled, i)
		case ledger.Running, ledger.Waiting:
			s.turn.Adopt = append(s.turn.Adopt, i)
		}
		if defined.Name == history.LastStarted && graph.Formulas[defined.Formula].Alone {
			s.alone = s.laneOf(i)
		}
	}
	if failed := slices.IndexFunc(s.steps, func(st step) bool { return st.state == ledger.Failed }); failed >= 0 {
		s.failFast(failed)
	}
	return s
}

// Report takes the outcome of a step.
func (s *Scheduler) Report(i int, outcome Outcome) {
	st := &s.steps[i]
	next := ledger.Transition{State: outcome.State, Output: outcome.Output, Failure: outcome.Failure}
	switch {
	case outcome.State == ledger.Pending:
		st.attempt--
		next.Reason = "it starts afresh, since the daemon restarted"
	case outcome.State == ledger.Skipped:
		st.attempt--
		next.Reason, next.Waived = flow.WhenIsFalse, true
	case outcome.State == ledger.Failed && s.mayRetry(i, outcome.Failure):
		next.State = ledger.Pending
		next.Reason = fmt.Sprintf("attempt %d of %d failed", st.attempt, s.graph.Steps[i].Retries+1)
	}
	s.move(i, next)
	switch {
	case next.State == ledger.Pending:
		s.unsettled = append(s.unsettled, i)
	case next.State == ledger.Failed:
		s.failFast(i)
	case next.State == ledger.Waiting && s.Doomed(i):
		s.turn.Stop = append(s.turn.Stop, i)
	}
}

// mayRetry refuses after a retained lock: the failed attempt may still be running.
func (s *Scheduler) mayRetry(i int, failure *ledger.Failure) bool {
	return s.steps[i].attempt <= s.graph.Steps[i].Retries && failure.Kind != ledger.Retained && !s.Doomed(i)
}

// Share sets how many tasks may be Working, for a run that shares its limit with others.
func (s *Scheduler) Share(tasks int) { s.share = tasks }

// Working counts the tasks that run, other than those that only follow a child flow.
func (s *Scheduler) Working() int { return s.working }

// Cancel stops what runs and starts nothing more, but for the formulas that are on_cancel.
func (s *Scheduler) Cancel() {
	if !s.cancelled {
		s.cancelled = true
		s.abandonDoomed()
	}
}

// ForceCancel is Cancel that spares no formula. It may follow a Cancel.
func (s *Scheduler) ForceCancel() {
	if !s.forced {
		s.cancelled, s.forced = true, true
		s.abandonDoomed()
	}
}

func (s *Scheduler) failFast(failed int) {
	if s.policy.FailFast && s.firstFailure == "" && !s.cancelled {
		s.firstFailure = s.graph.Steps[failed].Name
		s.abandonDoomed()
	}
}

// HandlesCancel reports whether the step is one that a cancellation spares.
func (s *Scheduler) HandlesCancel(i int) bool {
	return s.formulas[s.graph.Steps[i].Formula].handlesCancel
}

// Doomed reports whether the step may no longer run.
func (s *Scheduler) Doomed(i int) bool {
	own := &s.formulas[s.graph.Steps[i].Formula]
	if s.cancelled {
		return s.forced || !own.handlesCancel && !s.steps[i].forHandler
	}
	return s.firstFailure != "" && !own.handlesFailure && !s.steps[i].reopened
}

func (s *Scheduler) abandonDoomed() {
	for i := range s.steps {
		switch state := s.steps[i].state; {
		case state.Ended() || !s.Doomed(i):
		case state != ledger.Pending:
			s.turn.Stop = append(s.turn.Stop, i)
		case s.forced || s.steps[i].queued:
			s.abandon(i)
		default:
			s.abandonInTurn(i)
		}
	}
}

func (s *Scheduler) abandon(i int) {
	if s.cancelled {
		s.move(i, ledger.Transition{State: ledger.Cancelled})
	} else {
		s.skip(i, s.firstFailure+" failed, and the run fails fast")
	}
}

func (s *Scheduler) skip(i int, reason string) {
	s.move(i, ledger.Transition{State: ledger.Skipped, Reason: reason})
}

// Next returns what follows from the events since the last call.
func (s *Scheduler) Next() Turn {
	for len(s.unsettled) > 0 {
		s.consider(pop(&s.unsettled))
	}
	s.dispatch()
	turn := s.turn
	turn.Run = s.runState()
	s.turn = Turn{}
	return turn
}

func (s *Scheduler) runState() ledger.RunState {
	switch {
	case s.count[ledger.Running] > 0 || s.turn.Starved:
		return ledger.RunRunning
	case s.count[ledger.Waiting] > 0:
		return ledger.RunWaiting
	case s.cancelled && s.count[ledger.Cancelled]+s.count[ledger.Failed] > 0:
		return ledger.RunCancelled
	case s.count[ledger.Failed]+s.count[ledger.Cancelled] > 0:
		return ledger.RunFailed
	}
	return ledger.RunCompleted
}
