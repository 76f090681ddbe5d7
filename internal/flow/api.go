package flow

import (
	"encoding/json"
	"errors"
	"time"

	"github.com/holdfast/holdfast/ipc"
)

type action struct{}

// Compile returns the graph, or an error whose text lists every problem with
// its file, line and snippet. Every variable needs a default or an entry in vars.
func Compile(sources Sources, vars map[string]string) (*Graph, error) {
	return nil, errors.ErrUnsupported
}

// Launch is what a task, gate or probe runs.
type Launch struct {
	// Command is an argument list, never to be expanded further. It is nil for
	// a task that has Ensure, a canonical ID, instead.
	Command []string
	Ensure  string
	// Env is added to the run's environment.
	Env map[string]string
	// Cwd is absolute. With Ensure it is empty unless the task sets it.
	Cwd string
}

// Launch evaluates a task or gate. It calls lookup only for the steps in Reads.
func (s *Step) Launch(lookup func(step int) Value) (Launch, error) {
	return Launch{}, errors.ErrUnsupported
}

// Value is what a step gives to later ones, or one read of a wait's target.
type Value struct{}

// TaskValue is the value of a command. Its result is stdout, if that is JSON.
func TaskValue(stdout string, exitCode int) Value { return Value{} }

// AsyncValue is the value of an async task: the dispatching command's output,
// and the callback's result, which may be empty.
func AsyncValue(stdout string, exitCode int, result json.RawMessage) Value { return Value{} }

// EnsureValue is the value of a task that ensured an ID.
func EnsureValue(socket string, pid int) Value { return Value{} }

// ServiceValue is one read of the target service["ID"].
func ServiceValue(entry ipc.Entry) Value { return Value{} }

// String renders the value for a message, as one short and printable line.
func (v Value) String() string { return "" }

// Probe is something to wait on. Exactly one of Command, HTTP and File is set.
type Probe struct {
	Name string
	Launch
	HTTP string
	// File is an absolute path.
	File              string
	Interval, Timeout time.Duration
}

// Decode checks one reply against the schema. An error names the attribute.
func (p *Probe) Decode(reply []byte) (Value, error) { return Value{}, errors.ErrUnsupported }

// Predicate is a type-checked condition on one read of a target.
type Predicate struct {
	// Text is the predicate as written, on one line.
	Text string
}

// Holds evaluates the predicate on a value from its own target.
func (p *Predicate) Holds(value Value) bool { return false }

// ServicePredicate compiles a predicate on a ServiceValue whose attributes
// stand alone, as in `state == "ready"`.
func ServicePredicate(text string) (*Predicate, error) { return nil, errors.ErrUnsupported }
