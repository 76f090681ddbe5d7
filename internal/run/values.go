package run

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/holdfast/holdfast/internal/base/text"
	"github.com/holdfast/holdfast/internal/lang/eval"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/schedule"
	"github.com/holdfast/holdfast/internal/run/task"
)

// source is a step that has ended, for those that use its value.
type source struct {
	step *flow.Step
	past ledger.Progress
	// value is set for a wait, and for a task while the run has room to keep it.
	value atomic.Pointer[flow.Value]
}

// inputs returns the sources of the values that a step uses.
func (d *driver) inputs(step *flow.Step) map[int]*source {
	sources := make(map[int]*source, len(step.Reads))
	for _, i := range step.Reads {
		if d.sources[i] == nil {
			d.sources[i] = &source{step: &d.graph.Steps[i], past: d.history.Step(d.graph.Steps[i].Name)}
		}
		sources[i] = d.sources[i]
	}
	return sources
}

// valueFrom parses a result in the goroutine that wants it. Parsed JSON can
// take a hundred times its size, so that takes a turn and only so much is kept.
func (d *driver) valueFrom(from *source, budget *eval.Budget) flow.Value {
	const small = 16 << 10
	if output := from.past.Output; from.value.Load() == nil && output != nil && len(output.Stdout)+len(output.Result) > small && !budget.TakeTurn() {
		return flow.Value{}
	}
	if kept := from.value.Load(); kept != nil {
		return *kept
	}
	value := valueOf(from.step, from.past)
	if size := int64(value.Size()); d.kept.Load()+size <= eval.MaxSize && from.value.CompareAndSwap(nil, &value) {
		d.kept.Add(size)
	}
	return value
}

// valueOf returns the value of a step that has ended, as the journal has it.
func valueOf(step *flow.Step, past ledger.Progress) flow.Value {
	var gave flow.Gave
	switch output := past.Output; {
	case step.Kind != flow.KindTask || past.State == ledger.Skipped || step.Ensures && output == nil:
		return flow.Value{}
	case step.Ensures:
		return flow.EnsureValue(output.Socket, output.PID)
	case output != nil:
		gave = flow.Gave{Stdout: &output.Stdout, Garbled: output.Garbled, Result: output.Result, JobID: output.JobID}
	}
	gave.ExitCode = exitCode(past)
	return step.Value(gave)
}

func exitCode(past ledger.Progress) *int {
	switch {
	case past.Failure != nil:
		return past.Failure.ExitCode
	case past.Output != nil && past.State != ledger.Cancelled:
		return &past.Output.ExitCode
	}
	return nil
}

// evaluate returns a step's launch, or else the outcome of its attempt.
func (d *driver) evaluate(ctx context.Context, step *flow.Step, inputs map[int]*source) (flow.Launch, *schedule.Outcome) {
	launch, err := eval.Run(ctx, d.engine.turns, func(budget *eval.Budget) (flow.Launch, error) {
		return step.Launch(budget, func(i int) flow.Value { return d.valueFrom(inputs[i], budget) })
	})
	switch {
	case ctx.Err() != nil:
		return launch, &schedule.Outcome{State: ledger.Cancelled}
	case errors.Is(err, eval.ErrTooLarge):
		return launch, new(failed(ledger.Fail(ledger.TooLarge, "%v", err)))
	case err != nil:
		return launch, new(failed(ledger.Fail(ledger.BadExpression, "%.2000s", err)))
	case launch.Waived:
		return launch, &schedule.Outcome{State: ledger.Skipped}
	}
	if err := checkSize(launch); err != nil {
		return launch, new(failed(ledger.Fail(ledger.TooLarge, "%v", err)))
	}
	return launch, nil
}

// checkSize refuses, with better advice, what the kernel would, and what is too
// large for a document.
func checkSize(launch flow.Launch) error {
	const advice, inAll = "pass it as stdin, or in a file", 6 << 20
	words := slices.Clone(launch.Command)
	for name, value := range launch.Env {
		words = append(words, name+"="+value)
	}
	total, longest := 0, 32*os.Getpagesize()
	for _, word := range words {
		if total += len(word) + 1; len(word) >= longest {
			return fmt.Errorf("an argument or variable has %d bytes, and one holds less than %d KiB: %s", len(word), longest>>10, advice)
		} else if total > inAll {
			return fmt.Errorf("the arguments and variables are past the limit of %d MiB in all: %s", inAll>>20, advice)
		}
	}
	switch {
	case len(launch.JSON) > task.MaxResult:
		return fmt.Errorf("its value is %w as JSON: pass the path of a file", task.ErrTooLarge)
	case nestsTooDeep(launch.JSON):
		return fmt.Errorf("its value is nested past the limit of %d levels", maxDepth)
	}
	return nil
}

// printed makes an output of a command's stdout. JSON is the same in any
// encoding that it may have; other bytes are kept only for display.
func printed(stdout []byte) *ledger.Output {
	if clean, err := text.JSON(stdout); err == nil {
		return &ledger.Output{Stdout: string(clean)}
	}
	output := &ledger.Output{Stdout: strings.ToValidUTF8(string(stdout), "\ufffd")}
	if err := text.Check(stdout); err != nil {
		output.Garbled = err.Error()
	}
	return output
}
