package run

import (
	"cmp"
	"context"
	"errors"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/schedule"
	"github.com/holdfast/holdfast/internal/run/store"
	"github.com/holdfast/holdfast/ipc"
)

// ensure leaves the ID alone when the step times out or is cancelled: it is the
// supervisor's, and other callers may share the attempt.
func (d *driver) ensure(ctx context.Context, next *start) schedule.Outcome {
	step, id := &d.graph.Steps[next.step], next.launch.Ensure
	limited, cancel := limit(ctx, step, 0, nil)
	defer cancel()
	// A retry does not restart again, but the ID may have gone down since.
	reused, bringUp := d.snapshot.Reuse[step.Name].ReusedFrom, d.engine.options.Runner.Supervisor.Ensure
	if step.Restarts && reused == "" {
		bringUp = func(ctx context.Context, request ipc.EnsureRequest) (ipc.Result, error) {
			return d.restart(ctx, d.run.Restart(step.Name, next.attempt), request)
		}
	}
	result, err := bringUp(limited, ipc.EnsureRequest{ID: id, Spec: ipc.Spec{Env: next.launch.Env, Cwd: next.launch.Cwd}})
	switch {
	case err == nil && (result.Outcome == ipc.OutcomeReady || result.Outcome == ipc.OutcomeRunning):
		return schedule.Outcome{State: ledger.Succeeded, Output: &ledger.Output{Socket: result.Socket, PID: result.PID, ReusedFrom: reused}}
	case ctx.Err() != nil:
		return schedule.Outcome{State: ledger.Cancelled}
	case limited.Err() != nil:
		return failed(ledger.Fail(ledger.TimedOut, "%s was not ready within %s; its start goes on", id, duration.Format(step.Timeout)))
	case err != nil:
		return failed(ledger.Fail(ledger.StartFailed, "%v", err))
	}
	failure := ledger.Fail(ledger.StartFailed, "cannot ensure %s: %s", id, cmp.Or(result.Message, string(result.Outcome)))
	switch failure.Output = result.Output; result.Outcome {
	case ipc.OutcomeExited:
		failure.Kind = ledger.Exited
	case ipc.OutcomeOccupied:
		failure.Kind = ledger.Occupied
	case ipc.OutcomeRetained:
		failure.Kind = ledger.Retained
	}
	return failed(failure)
}

// restart first records which generation is to go, so that after a crash it
// does not stop that one's successor too.
func (d *driver) restart(ctx context.Context, record ledger.Document[ledger.Restart], request ipc.EnsureRequest) (ipc.Result, error) {
	supervisor := d.engine.options.Runner.Supervisor
	now, err := supervisor.Await(ctx, request.ID, func(ipc.Entry) bool { return true })
	if err != nil {
		return ipc.Result{}, err
	}
	before := ledger.Restart{Generation: now.Generation}
	if err = d.insist(func() error { return record.Create(before) }); errors.Is(err, store.ErrExists) {
		before, err = record.Get()
	}
	switch {
	case err != nil || ctx.Err() != nil:
		return ipc.Result{}, cmp.Or(err, ctx.Err())
	case before.Generation != now.Generation:
		return supervisor.Ensure(ctx, request)
	}
	return supervisor.Restart(ctx, request)
}
