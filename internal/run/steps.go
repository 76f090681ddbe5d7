package run

import (
	"context"
	"fmt"
	"maps"
	"path/filepath"
	"strconv"
	"time"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/poll"
	"github.com/holdfast/holdfast/internal/run/schedule"
	"github.com/holdfast/holdfast/internal/run/task"
)

// start is one attempt of a step, worked out but not yet begun.
type start struct {
	step, attempt int
	at            time.Time
	launch        flow.Launch
	// ticket and token are set for an async task.
	ticket *ledger.Ticket
	token  string
	// foregone is the outcome, if nothing need run to know it.
	foregone *schedule.Outcome
}

// prepare evaluates a step and, for an async task, records its callback.
func (d *driver) prepare(i, attempt int, at time.Time) (*start, error) {
	step, next := &d.graph.Steps[i], &start{step: i, attempt: attempt, at: at}
	if output, reused := d.snapshot.Reuse[step.Name]; reused {
		next.foregone = &schedule.Outcome{State: ledger.Succeeded, Output: &output}
		return next, nil
	}
	if step.Kind == flow.KindWait {
		return next, nil
	}
	var err error
	if next.launch, err = step.Launch(d.valueOf); err != nil {
		next.foregone = new(failed(ledger.Fail(ledger.BadExpression, "%v", err)))
		return next, nil
	}
	if step.Async {
		return next, d.issue(next)
	}
	return next, nil
}

// valueOf returns the value of a step that has succeeded. Its success may be on
// the page that is being prepared, so outputs are converted as they come in.
func (d *driver) valueOf(i int) flow.Value {
	if _, known := d.values[i]; !known {
		d.keep(i, d.history.Step(d.graph.Steps[i].Name).Output)
	}
	return d.values[i]
}

func (d *driver) keep(i int, output *ledger.Output) {
	switch step := &d.graph.Steps[i]; {
	case output == nil || !d.read[i]:
	case step.Ensures:
		d.values[i] = flow.EnsureValue(output.Socket, output.PID)
	case step.Async:
		d.values[i] = flow.AsyncValue(output.Stdout, output.ExitCode, output.Result)
	default:
		d.values[i] = flow.TaskValue(output.Stdout, output.ExitCode)
	}
}

// begin starts an attempt whose record is durable.
func (d *driver) begin(next *start) {
	switch i, step := next.step, &d.graph.Steps[next.step]; {
	case next.foregone != nil:
		d.inform(i, *next.foregone)
	case step.Kind == flow.KindWait:
		source := d.source(step, next.at)
		d.spawn(i, func(ctx context.Context) report {
			value, failure := poll.Wait(ctx, step, source, d.noter(step))
			return report{Outcome: polled(ctx, failure), value: &value}
		})
	case step.Kind == flow.KindGate:
		check := d.rationed(poll.Check(step, d.engine.options.Runner, d.job(step.Name, 1, next.launch)))
		d.spawn(i, func(ctx context.Context) report {
			return report{Outcome: polled(ctx, poll.Gate(ctx, step, check, d.noter(step)))}
		})
	case step.Ensures:
		d.spawn(i, func(ctx context.Context) report { return report{Outcome: d.ensure(ctx, next)} })
	default:
		d.spawn(i, func(ctx context.Context) report { return report{Outcome: d.runCommand(ctx, next)} })
	}
}

// adopt takes over a step that the journal shows as running or waiting.
func (d *driver) adopt(i int) error {
	step := &d.graph.Steps[i]
	past := d.history.Step(step.Name)
	_, reused := d.snapshot.Reuse[step.Name]
	switch {
	case past.State == ledger.Waiting:
		return d.await(i, *past.Callback, *past.Output)
	case step.Kind == flow.KindGate:
		d.engine.options.Runner.CutOff(d.life, d.job(step.Name, 1, flow.Launch{}))
	case step.Target.Probe != nil:
		d.engine.options.Runner.CutOff(d.life, d.probeJob(step.Target.Probe))
	case step.Kind == flow.KindTask && !step.Ensures && !reused && step.Async == (past.Callback != nil):
		d.spawn(i, func(ctx context.Context) report { return report{Outcome: d.adoptCommand(ctx, i, past)} })
		return nil
	}
	// All that is not a dispatched command can simply be done again.
	d.inform(i, schedule.Outcome{State: ledger.Pending})
	return nil
}

func (d *driver) source(wait *flow.Step, since time.Time) poll.Source {
	runner, probe := d.engine.options.Runner, wait.Target.Probe
	if probe == nil {
		return poll.Service(runner.Supervisor, wait.Target.Service, nil)
	}
	if d.probes[probe] == nil {
		d.probes[probe] = poll.Share(d.rationed(poll.Probe(probe, runner, d.probeJob(probe))))
	}
	return d.probes[probe].Every(wait.Interval, since)
}

// maxReads keeps a flow with thousands of probes from forking them all at once.
const maxReads = 128

func (d *driver) rationed(read poll.Reader) poll.Reader {
	return func(ctx context.Context) (flow.Value, error) {
		if err := d.reads.Acquire(ctx, 1); err != nil {
			return flow.Value{}, err
		}
		defer d.reads.Release(1)
		return read(ctx)
	}
}

func (d *driver) noter(step *flow.Step) func(string) {
	return func(text string) { d.setNote(step.Name, note{text: text}) }
}

func polled(ctx context.Context, failure *ledger.Failure) schedule.Outcome {
	switch {
	case failure == nil:
		return schedule.Outcome{State: ledger.Succeeded}
	case ctx.Err() != nil:
		return schedule.Outcome{State: ledger.Cancelled}
	}
	return failed(failure)
}

func failed(failure *ledger.Failure) schedule.Outcome {
	return schedule.Outcome{State: ledger.Failed, Failure: failure}
}

func (d *driver) probeJob(probe *flow.Probe) task.Job {
	return d.job("probe."+probe.Name, 1, probe.Launch)
}

func (d *driver) job(name string, attempt int, launch flow.Launch) task.Job {
	env := map[string]string{
		"HOLDFAST_DIR":      string(d.engine.options.Runner.Dir),
		"HOLDFAST_RUN":      d.run.ID,
		"HOLDFAST_STEP":     name,
		"HOLDFAST_ATTEMPT":  strconv.Itoa(attempt),
		"HOLDFAST_TRACE_ID": d.traceID,
	}
	maps.Copy(env, launch.Env)
	launch.Env = env
	return task.Job{
		ID: processID(d.run.ID, name), Files: d.engine.files(d.run.ID, name, attempt),
		Launch: launch, Environ: d.snapshot.Environ, Umask: d.snapshot.Umask,
	}
}

// processID is the supervisor's name for the processes of a step or probe.
func processID(run, name string) string {
	prefix := "flow/" + run + "/"
	if id, err := ident.Parse(prefix + name); err == nil && id == prefix+name {
		return id
	}
	return prefix + ident.Hash(name)
}

func (e *Engine) files(run, name string, attempt int) task.Files {
	return task.Files(filepath.Join(e.outputDir(run), fmt.Sprintf("%s.%d", ident.FileName(name), attempt)))
}
