package run

import (
	"context"
	"fmt"
	"maps"
	"path/filepath"
	"strconv"
	"time"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/base/mask"
	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/poll"
	"github.com/holdfast/holdfast/internal/run/schedule"
	"github.com/holdfast/holdfast/internal/run/task"
)

// start is one attempt of a step.
type start struct {
	step, attempt int
	at            time.Time
	// ticket is set for an async task or a child flow, and token for the first.
	ticket *ledger.Ticket
	token  string
	launch flow.Launch
	// secrets are those that a child flow is to mask.
	secrets []string
}

// prepare names what an attempt will await, for the page that starts it.
func (d *driver) prepare(i, attempt int, at time.Time) *start {
	step, next := &d.graph.Steps[i], &start{step: i, attempt: attempt, at: at}
	after := func(patience time.Duration) time.Time {
		if patience == 0 {
			return time.Time{}
		}
		return at.Add(retryDelay(attempt)).Add(patience)
	}
	switch {
	case d.reuses(step):
	case step.Async:
		next.ticket, next.token = &ledger.Ticket{ID: d.run.ID + "-" + randomName(), Expires: after(step.Expires)}, mask.NewToken()
	case step.Child != "":
		next.ticket = &ledger.Ticket{ID: randomName(), Expires: after(step.Timeout), Child: true}
	}
	return next
}

// reuses reports whether a retry has the step's result already.
func (d *driver) reuses(step *flow.Step) bool {
	_, has := d.snapshot.Reuse[step.Name]
	return has && !step.Ensures
}

// begin starts an attempt whose record is durable. Even its evaluation is left
// to its own goroutine, so that the run and the daemon never wait for that.
func (d *driver) begin(next *start) {
	step := &d.graph.Steps[next.step]
	if d.reuses(step) {
		d.inform(next.step, schedule.Outcome{State: ledger.Succeeded, Output: new(d.snapshot.Reuse[step.Name])})
		return
	}
	if step.Child != "" {
		next.secrets = secretsOf(d.snapshot, d.history)
	}
	inputs := d.inputs(step)
	var shared *poll.Shared
	if probe := step.Target.Probe; probe != nil && !probe.Live {
		if d.probes[probe] == nil {
			d.probes[probe] = d.share(step, probe.Launch)
		}
		shared = d.probes[probe]
	}
	d.spawn(next.step, func(ctx context.Context) report {
		if step.Kind == flow.KindTask && sleep.For(ctx, retryDelay(next.attempt)) != nil {
			return report{Outcome: schedule.Outcome{State: ledger.Cancelled}}
		}
		var foregone *schedule.Outcome
		switch next.launch, foregone = d.evaluate(ctx, step, inputs); {
		case foregone != nil:
			return report{Outcome: *foregone}
		case step.Kind == flow.KindWait:
			return d.wait(ctx, next, shared)
		}
		return report{Outcome: d.perform(ctx, next)}
	})
}

func (d *driver) perform(ctx context.Context, next *start) schedule.Outcome {
	step := &d.graph.Steps[next.step]
	if step.Async && !step.Dispatches {
		if err := d.issue(next); err != nil {
			return failed(ledger.Fail(ledger.StartFailed, "cannot record the callback: %v", err))
		}
	}
	switch {
	case step.Kind == flow.KindOutput:
		return schedule.Outcome{State: ledger.Succeeded, Output: &ledger.Output{Result: next.launch.JSON}}
	case step.Kind == flow.KindGate:
		check := d.rationed(poll.Check(step, d.engine.options.Runner, d.job(step.Name, 1, next.launch)))
		return polled(ctx, poll.Gate(ctx, step, check, d.noter(step)))
	case step.Ensures:
		return d.ensure(ctx, next)
	case step.Dispatches:
		return d.dispatch(ctx, next)
	case step.Child != "":
		return d.runChild(ctx, next)
	}
	return d.runCommand(ctx, next)
}

// adopt takes over a step that the journal shows as running or waiting.
func (d *driver) adopt(i int) error {
	step := &d.graph.Steps[i]
	switch past := d.history.Step(step.Name); {
	case past.State == ledger.Waiting:
		return d.await(i, *past.Callback, *past.Output)
	case step.Kind == flow.KindGate:
		d.engine.options.Runner.CutOff(d.life, d.job(step.Name, 1, flow.Launch{}))
	case step.Target.Probe != nil:
		d.engine.options.Runner.CutOff(d.life, d.probeJob(step, flow.Launch{}))
	case d.reuses(step) || (step.Async || step.Child != "") && past.Callback == nil:
	case step.Dispatches:
		return d.adoptDispatch(i, *past.Callback)
	case step.Child != "":
		return d.adoptChild(i, *past.Callback)
	case step.RunsCommand():
		d.spawn(i, func(ctx context.Context) report { return report{Outcome: d.adoptCommand(ctx, i, past)} })
		return nil
	}
	// The rest can simply be done again.
	d.inform(i, schedule.Outcome{State: ledger.Pending})
	return nil
}

// wait carries out a wait. Shared is set unless the target is a service or a live probe.
func (d *driver) wait(ctx context.Context, next *start, shared *poll.Shared) report {
	step := &d.graph.Steps[next.step]
	source := poll.Service(d.engine.options.Runner.Supervisor, step.Target.Service, d.engine.checkTarget)
	if step.Target.Probe != nil {
		if shared == nil {
			shared = d.share(step, next.launch)
		}
		source = shared.Every(step.Interval, next.at)
	}
	value, failure := poll.Wait(ctx, step, source, d.noter(step))
	return report{Outcome: polled(ctx, failure), value: value}
}

func (d *driver) share(wait *flow.Step, launch flow.Launch) *poll.Shared {
	return poll.Share(d.rationed(poll.Probe(wait.Target.Probe, d.engine.options.Runner, d.probeJob(wait, launch))))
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

func (d *driver) probeJob(wait *flow.Step, launch flow.Launch) task.Job {
	if wait.Target.Probe.Live {
		return d.job(wait.Name, 1, launch)
	}
	return d.job("probe."+wait.Target.Probe.Name, 1, launch)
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
		ID: processID(d.run.ID, name), Step: name, Boot: d.engine.options.Self.Boot, Files: d.engine.files(d.run.ID, name, attempt), Pipes: d.pipes,
		Launch: launch, Environ: d.snapshot.Environ, Umask: d.snapshot.Umask,
	}
}

// processID is the supervisor's name for the processes of a step or probe.
func processID(run, name string) string {
	prefix := task.Prefix(run)
	if id, err := ident.Parse(prefix + name); err == nil && id == prefix+name {
		return id
	}
	return prefix + ident.Hash(name)
}

func (e *Engine) files(run, name string, attempt int) task.Files {
	return task.Files(filepath.Join(e.outputDir(run), fmt.Sprintf("%s.%d", ident.FileName(name), attempt)))
}
