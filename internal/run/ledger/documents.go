package ledger

import (
	"encoding/json"
	"time"

	"github.com/holdfast/holdfast/internal/lang/flow"
)

// Snapshot is a run's first document. It freezes all that the run depends on,
// secrets included.
type Snapshot struct {
	Sources flow.Sources      `json:"sources"`
	Vars    map[string]string `json:"vars,omitempty"`
	// Environ and Umask are as in ipc.Spec.
	Environ     []byte `json:"environ,omitempty"`
	Umask       string `json:"umask,omitempty"`
	MaxParallel int    `json:"max_parallel"`
	FailFast    bool   `json:"fail_fast,omitempty"`
	// Exclusive and Lifetime are kept here for retries, those of a child included.
	// The header says what holds for this run.
	Exclusive string        `json:"exclusive,omitempty"`
	Lifetime  time.Duration `json:"lifetime_ns,omitempty"`
	// Line and Retry repeat the header's, so that damage to that does not hide a retry.
	Line  string `json:"line,omitempty"`
	Retry int    `json:"retry,omitempty"`
	// NewKeys says that the flow has a key which the readers of format 2 do not know.
	NewKeys bool `json:"new_keys,omitempty"`
	// Outline lets a run be shown without compiling it.
	Outline []Label `json:"outline"`
	// Secrets are masked wherever the run is shown.
	Secrets []string `json:"secrets,omitempty"`
	Legacy
}

// format is 3 only for a run that a reader of format 2 would carry out wrongly, so
// that an earlier release can still finish all others.
func (s Snapshot) format() int {
	if s.Exclusive != "" || s.Lifetime > 0 || s.NewKeys {
		return 3
	}
	return 2
}

// Legacy is what a retry took over, by step: results, and the legacies of the
// child flows that did not complete.
type Legacy struct {
	Reuse    map[string]Output      `json:"reuse,omitempty"`
	Children map[string]ChildLegacy `json:"children,omitempty"`
	Doubts   []Doubt                `json:"doubts,omitempty"`
}

// Reuses reports whether any result is taken over, at any depth.
func (l Legacy) Reuses() bool {
	for _, child := range l.Children {
		if child.Reuses() {
			return true
		}
	}
	return len(l.Reuse) > 0
}

// ReusesOf reports whether a step, or anything in its child flow, is reused.
func (l Legacy) ReusesOf(step string) bool {
	_, whole := l.Reuse[step]
	return whole || l.Children[step].Reuses()
}

// Doubt says that a handler, which ran after a formula or a child flow, may have
// taken back what Formulas did before that.
type Doubt struct {
	Handler  string   `json:"handler"`
	After    string   `json:"after"`
	Formulas []string `json:"formulas"`
}

// ChildLegacy holds for a child whose variables have the hash Vars.
type ChildLegacy struct {
	Vars string `json:"vars"`
	// Run is the child that left it.
	Run string `json:"run,omitempty"`
	Legacy
}

// Label names one step.
type Label struct {
	Name string    `json:"name"`
	Kind flow.Kind `json:"kind"`
	// Commandless marks a task that has no exit status.
	Commandless bool `json:"commandless,omitempty"`
	// Sensitive and GivesSecret are as in flow.Step.
	Sensitive   bool `json:"sensitive,omitempty"`
	GivesSecret bool `json:"gives_secret,omitempty"`
}

// Header is what makes a run exist: created after the snapshot, deleted before it.
type Header struct {
	Path    string    `json:"path"`
	With    []string  `json:"with,omitempty"`
	Key     string    `json:"key,omitempty"`
	Created time.Time `json:"created"`
	// TraceID is that of the request that began the run.
	TraceID string            `json:"trace_id"`
	RetryOf string            `json:"retry_of,omitempty"`
	Labels  map[string]string `json:"labels,omitempty"`
	Handle  string            `json:"handle,omitempty"`
	// Parent and ParentStep are set for a child flow.
	Parent     string `json:"parent,omitempty"`
	ParentStep string `json:"parent_step,omitempty"`
	// Line is the run that was first retried, and Retry this one's number in that line.
	Line  string `json:"line,omitempty"`
	Retry int    `json:"retry,omitempty"`
	// Redo is what a retry was asked to do again, and Warning what its request was told.
	Redo    []string `json:"redo,omitempty"`
	Warning string   `json:"warning,omitempty"`
	// Exclusive is the name in whose queue the run has a place. A child has none.
	Exclusive string `json:"exclusive,omitempty"`
	// Expires is zero for a run that never does.
	Expires time.Time `json:"expires,omitzero"`
}

// Expired reports whether the run's time is up.
func (h Header) Expired(now time.Time) bool { return !h.Expires.IsZero() && !now.Before(h.Expires) }

// Mark is a document that says all by existing.
type Mark struct {
	Time time.Time `json:"time"`
}

// PurgedRetry is what is remembered of a later run of the same line.
type PurgedRetry struct {
	Run   string   `json:"run"`
	Retry int      `json:"retry"`
	State RunState `json:"state"`
}

// Child lets a run's children be found even if its journal is damaged.
type Child struct {
	Step string `json:"step"`
}

// Restart is written before a task restarts an ID.
type Restart struct {
	// Generation is the one that is to be replaced.
	Generation uint64 `json:"generation"`
}

// Note is the progress of a callback.
type Note struct {
	Time  time.Time       `json:"time"`
	Value json.RawMessage `json:"value,omitempty"`
	// Request is the hash of the request ID that it came with, if any.
	Request string `json:"request,omitempty"`
}

// Lookup leads from a key to its run.
type Lookup struct {
	Run string `json:"run"`
}

// Callback is the record of an async task, written before it is dispatched.
type Callback struct {
	Step        string `json:"step"`
	Input       Input  `json:"input"`
	TokenSHA256 []byte `json:"token_sha256"`
	// Expires is zero for a callback that never does.
	Expires time.Time `json:"expires,omitzero"`
}

// Input is what an async task was dispatched with, less its token.
type Input struct {
	Command []string          `json:"command,omitempty"`
	Env     map[string]string `json:"env,omitempty"`
	Cwd     string            `json:"cwd,omitempty"`
	URL     string            `json:"url,omitempty"`
	JSON    json.RawMessage   `json:"json,omitempty"`
}

// Result closes a callback. Senders, expiry and cancellation all race to create
// this one document, so exactly one of them wins.
type Result struct {
	Time   time.Time       `json:"time"`
	Status ResultStatus    `json:"status"`
	Value  json.RawMessage `json:"value,omitempty"`
}

// ResultStatus says what closed a callback.
type ResultStatus string

// A sender gives one of the first three, though progress closes nothing and is
// stored as a Note. Withdrawn means that the task was cancelled, or that its
// command failed.
const (
	ResultProgress  ResultStatus = "progress"
	ResultCompleted ResultStatus = "completed"
	ResultFailed    ResultStatus = "failed"
	ResultExpired   ResultStatus = "expired"
	ResultWithdrawn ResultStatus = "withdrawn"
)

// Suspension says that a run has nothing to do until one of Awaits has a result.
type Suspension struct {
	Time   time.Time `json:"time"`
	Awaits []Ticket  `json:"awaits"`
	// Cancelled and Forced say that the run has already acted on those cancellations.
	Cancelled bool `json:"cancelled,omitempty"`
	Forced    bool `json:"forced,omitempty"`
}

// Ticket refers to a callback, or to a child run, whose end is its result.
type Ticket struct {
	ID      string    `json:"id"`
	Expires time.Time `json:"expires,omitzero"`
	Child   bool      `json:"child,omitempty"`
}

// Expired reports whether the callback's time is up.
func (t Ticket) Expired(now time.Time) bool { return !t.Expires.IsZero() && !now.Before(t.Expires) }

// Claim is the right to resume a run after one suspension.
type Claim struct {
	Time    time.Time `json:"time"`
	Holder  Holder    `json:"holder"`
	TraceID string    `json:"trace_id"`
}

// Holder identifies a process for all time.
type Holder struct {
	Boot       string `json:"boot"`
	PID        int    `json:"pid"`
	StartTicks uint64 `json:"start_ticks"`
}

// Cancellation is the order to cancel a run.
type Cancellation struct {
	Time time.Time `json:"time"`
}

// End is a run's last document.
type End struct {
	Time  time.Time `json:"time"`
	State RunState  `json:"state"`
	// Error is set if the run failed for a cause that is no step's.
	Error string `json:"error,omitempty"`
}
