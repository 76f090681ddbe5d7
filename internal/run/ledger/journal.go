package ledger

import (
	"encoding/json"
	"fmt"
	"time"
)

// State is where a step or formula is.
type State string

// The states of a step. A formula is never waiting.
const (
	Pending   State = "pending"
	Running   State = "running"
	Waiting   State = "waiting" // for a callback or a child run
	Succeeded State = "succeeded"
	Failed    State = "failed"
	Skipped   State = "skipped"
	Cancelled State = "cancelled"
)

// Ended reports whether s is one of the four outcomes.
func (s State) Ended() bool { return s == Succeeded || s == Failed || s == Skipped || s == Cancelled }

// Page holds the transitions of one turn of the scheduler. They share a document
// so that a result and what follows from it cost one write, and exist together
// or not at all. Pages are numbered from 1 without gaps.
type Page struct {
	Stamp
	Transitions []Transition `json:"transitions"`
}

// Stamp is a moment. Time is for people; deadlines use the time since boot,
// which no one can set.
type Stamp struct {
	Time   time.Time     `json:"time"`
	Boot   string        `json:"boot"`
	Uptime time.Duration `json:"uptime_ns"`
}

// Transition moves either a step or a formula to a state.
type Transition struct {
	Step    string `json:"step,omitempty"`
	Formula string `json:"formula,omitempty"`
	State   State  `json:"state"`
	// Attempt counts the step's attempts so far.
	Attempt int `json:"attempt,omitempty"`
	// Callback is set when an async task or a child flow starts.
	Callback *Ticket  `json:"callback,omitempty"`
	Output   *Output  `json:"output,omitempty"`
	Failure  *Failure `json:"failure,omitempty"`
	// Reason says why a step was skipped or is pending again. It holds no values.
	Reason string `json:"reason,omitempty"`
	// Waived marks a skip that lets what follows run.
	Waived bool `json:"waived,omitempty"`
}

// Output is what a task gave, or the value of an output.
type Output struct {
	Stdout   string          `json:"stdout,omitempty"`
	ExitCode int             `json:"exit_code,omitempty"`
	Result   json.RawMessage `json:"result,omitempty"`
	Socket   string          `json:"socket,omitempty"`
	PID      int             `json:"pid,omitempty"`
	// Garbled says why Stdout is not what was printed, and so is no value.
	Garbled string `json:"garbled,omitempty"`
	// JobID is from a worker's acknowledgement. Unconfirmed says that none was seen.
	JobID       string `json:"job_id,omitempty"`
	Unconfirmed bool   `json:"unconfirmed,omitempty"`
	// ReusedFrom is the run that really ran the task.
	ReusedFrom string `json:"reused_from,omitempty"`
}

// Failure is why an attempt failed. Message and Output may show secrets.
type Failure struct {
	Kind     FailureKind `json:"kind"`
	Message  string      `json:"message"`
	ExitCode *int        `json:"exit_code,omitempty"`
	Signal   string      `json:"signal,omitempty"`
	// Output holds the last lines that the process printed.
	Output []string `json:"output,omitempty"`
}

// FailureKind classifies a Failure. Scripts may rely on it.
type FailureKind string

// The kinds of Failure.
const (
	Exited         FailureKind = "exited"
	StartFailed    FailureKind = "start-failed"
	TimedOut       FailureKind = "timeout"
	OutcomeUnknown FailureKind = "outcome-unknown"
	TooLarge       FailureKind = "too-large"
	BadExpression  FailureKind = "bad-expression"
	Occupied       FailureKind = "occupied"
	Retained       FailureKind = "retained"
	TargetNotFound FailureKind = "not-found"
	FailWhen       FailureKind = "fail-when"
	CallbackFailed FailureKind = "callback-failed"
	Expired        FailureKind = "expired"
	DispatchFailed FailureKind = "dispatch-failed"
	FlowFailed     FailureKind = "flow-failed"
)

// Fail returns a Failure with a formatted message.
func Fail(kind FailureKind, format string, args ...any) *Failure {
	return &Failure{Kind: kind, Message: fmt.Sprintf(format, args...)}
}

// History is the sum of a run's pages. The zero value is that of a new run.
type History struct {
	Pages int
	// LastStarted is the step that most recently began to run.
	LastStarted string

	steps    map[string]Progress
	formulas map[string]State
}

// Progress is all that is recorded of one step: its latest transition, with the
// callback and start of its latest attempt.
type Progress struct {
	Transition
	Began bool
	// Child is the run that the latest attempt has started, if any.
	Child   string
	Started Stamp
	Ended   time.Time
}

// Step returns the progress of the named step.
func (h *History) Step(name string) Progress {
	if progress, ok := h.steps[name]; ok {
		return progress
	}
	return Progress{Transition: Transition{Step: name, State: Pending}}
}

// Formula returns the state of the named formula.
func (h *History) Formula(name string) State {
	if state, ok := h.formulas[name]; ok {
		return state
	}
	return Pending
}

// Add appends a page, and returns each step's progress after each transition.
func (h *History) Add(page Page) (moves []Progress) {
	if h.steps == nil {
		h.steps, h.formulas = map[string]Progress{}, map[string]State{}
	}
	h.Pages++
	for _, next := range page.Transitions {
		if next.Step == "" {
			h.formulas[next.Formula] = next.State
			continue
		}
		progress := h.steps[next.Step]
		if next.State == Running {
			progress = Progress{Began: true, Started: page.Stamp}
			h.LastStarted = next.Step
		} else {
			next.Callback = progress.Callback
		}
		// Only a child that was started leaves an output.
		if ticket := next.Callback; ticket != nil && ticket.Child && (next.Output != nil || next.State == Running) {
			progress.Child = ticket.ID
		} else if progress.State == Running {
			progress.Child = ""
		}
		if next.State.Ended() {
			progress.Ended = page.Time
		}
		progress.Transition = next
		h.steps[next.Step] = progress
		moves = append(moves, progress)
	}
	return moves
}

// check refuses a page that no scheduler could have added to h.
func (h *History) check(page Page) error {
	for _, next := range page.Transitions {
		switch {
		case (next.Step == "") == (next.Formula == ""):
			return fmt.Errorf("a transition names the step %q and the formula %q", next.Step, next.Formula)
		case !next.State.Ended() && next.State != Pending && next.State != Running && next.State != Waiting:
			return fmt.Errorf("unknown state %q", next.State)
		case next.State == Waiting && (h.Step(next.Step).Callback == nil || next.Output == nil):
			return fmt.Errorf("step %q is waiting but was never dispatched", next.Step)
		case next.Attempt < 0:
			return fmt.Errorf("step %q has made %d attempts", next.Step, next.Attempt)
		}
	}
	return nil
}
