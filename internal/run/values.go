package run

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/holdfast/holdfast/internal/base/text"
	"github.com/holdfast/holdfast/internal/lang/eval"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/schedule"
	"github.com/holdfast/holdfast/internal/run/task"
)

// inputs returns the values that a step uses. The goroutine of the first step
// to ask for one makes it, since parsing a result takes a while.
func (d *driver) inputs(step *flow.Step) func(int) flow.Value {
	sources := make(map[int]func() flow.Value, len(step.Reads))
	for _, i := range step.Reads {
		source := &d.graph.Steps[i]
		if d.values[i] == nil {
			past := d.history.Step(source.Name)
			d.values[i] = sync.OnceValue(func() flow.Value { return valueOf(source, past) })
		}
		sources[i] = d.values[i]
	}
	return func(i int) flow.Value { return sources[i]() }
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
func (d *driver) evaluate(ctx context.Context, step *flow.Step, inputs func(int) flow.Value) (flow.Launch, *schedule.Outcome) {
	launch, err := eval.Run(ctx, d.engine.turns, func(budget *eval.Budget) (flow.Launch, error) { return step.Launch(budget, inputs) })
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
