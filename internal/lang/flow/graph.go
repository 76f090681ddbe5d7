// Package flow is the flow language: it compiles files into one graph of steps
// and evaluates their expressions. Only the freezing of Sources does any IO.
package flow

import (
	"time"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// MaxSteps is the limit on the steps of one flow.
const MaxSteps = 100_000

// Graph is a compiled flow. It never changes, so goroutines may share it, and
// the same sources always give the same indexes.
//
// A step may start when every step in its Needs has succeeded or been waived and,
// if it is First, every edge in its formula's After is met. It is skipped once one of
// those can no longer happen.
type Graph struct {
	// Steps are in dependency order: each comes after its Needs, and after
	// every step of the formulas that its own formula is After.
	Steps []Step
	// Formulas are in the order of the files. The outputs, if there are any,
	// make up a last one that has no name.
	Formulas []Formula
	// Secrets are the texts in the sensitive variables, a child flow's included.
	Secrets []string
	// Warnings tell of what is allowed, but can hardly be meant.
	Warnings []*hclfile.Problem
}

// Formula is a named group of at least one step.
type Formula struct {
	// Name is Label and, for an instance of a for_each, its [key].
	Name, Label string
	// Steps holds indexes into Graph.Steps, ascending.
	Steps []int
	// After has at most one edge for each upstream formula. An edge stands for
	// the whole join, which spelt out would be last steps × first steps.
	After []Edge
	// Alone is `parallel = false`: none of its steps runs beside a step of
	// another formula.
	Alone bool
	// Handler marks a formula that is behind an edge that Handles, however far.
	Handler bool
}

// Edge makes a formula wait until every step of another has ended.
type Edge struct {
	// Formula is the upstream's index in Graph.Formulas.
	Formula   int
	Condition Condition
	// OnCancel has the edge met by an upstream that was cancelled, too.
	OnCancel bool
	// Undoes says that the formula takes back what the upstream did.
	Undoes bool
	// AnyInstance marks the edges that one after block has to the instances of
	// a for_each. They are judged as one: trouble in any instance meets them all.
	AnyInstance bool
}

// Handles reports whether the edge can be met by an upstream that did not succeed.
func (e Edge) Handles() bool { return e.Condition != Succeeded || e.OnCancel }

// Condition says how an upstream formula must have ended.
type Condition string

// The conditions of an Edge.
const (
	Succeeded Condition = "succeeded"
	Failed    Condition = "failed"
	Always    Condition = "always"
)

// Met judges an upstream formula whose steps have all ended. It has failed if
// any step failed, even one whose dependents were therefore skipped. A formula
// with skipped steps and no failed one has neither succeeded nor failed.
func (c Condition) Met(allSucceeded, anyFailed bool) bool {
	return c == Always || c == Succeeded && allSucceeded || c == Failed && anyFailed
}

// Kind is what a step does.
type Kind string

// The kinds of step.
const (
	KindTask   Kind = "task"
	KindGate   Kind = "health_gate"
	KindWait   Kind = "wait"
	KindOutput Kind = "output"
)

// Step is one node of the graph.
type Step struct {
	// Name is formula::name, and Label that name without an instance's [key].
	Name, Label string
	Kind        Kind
	// Formula is an index into Graph.Formulas.
	Formula int
	// First marks a step with no Needs in its own formula: the gate if there is
	// one. The formula's After edges hold back these steps, and so the rest.
	First bool
	// Needs holds the steps that must have succeeded, ascending.
	Needs []int
	// Reads holds those of Needs whose values Launch asks for, ascending.
	Reads []int
	// Tolerates holds those of Needs that need only have ended, ascending.
	Tolerates []int
	// Waiver says why the step is skipped without skipping what follows, if
	// that is known before the run.
	Waiver string

	// Sensitive has all that the step gives or prints masked. GivesSecret marks a
	// task that is so of itself, and not for what it uses.
	Sensitive, GivesSecret bool
	// SensitiveChild makes every step of the task's child flow sensitive.
	SensitiveChild bool

	// Timeout bounds one attempt of a task, where zero means never, or the
	// whole of a gate or wait.
	Timeout time.Duration
	// TimeoutText is the step's own timeout as written, if it has one.
	TimeoutText string
	// Interval is the time between the polls of a gate or wait.
	Interval time.Duration

	// A task has a command, unless it Ensures an ID (after a stop, if it
	// Restarts), Dispatches over HTTP, or runs the Child flow at this path.
	Ensures, Restarts, Dispatches bool
	Child                         string
	// ChildLooks says that the child has a wait, gate or ensure, at any depth, so
	// that its success can go out of date.
	ChildLooks bool
	// Retries is how many more attempts a failed task gets.
	Retries int
	// StopsLeftovers has what the command leaves behind stopped, and not waited for.
	StopsLeftovers bool
	// Async marks a task whose result comes by callback, within Expires.
	Async   bool
	Expires time.Duration

	// Expect is what a gate's trimmed output must equal, unless it is nil.
	Expect *string

	// Target and Until are set for a wait; FailWhen may be nil.
	Target          Target
	Until, FailWhen *Predicate
	// TargetText is a wait's target as written, so it shows no variable's value.
	TargetText string

	action *action
}

// Target is what a wait reads: a probe, or else the status of an ID. A wait on
// another wait needs that one and has its Target. Waits with equal targets can
// share their reads.
type Target struct {
	Probe   *Probe
	Service string
}

// RunsCommand reports whether the step is a task with a command.
func (s *Step) RunsCommand() bool {
	return s.Kind == KindTask && !s.Ensures && !s.Dispatches && s.Child == ""
}
