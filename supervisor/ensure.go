package supervisor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/ipc"
)

var errImpatient = errors.New("the caller's timeout passed")

// deathNotice is how long a caller waits to learn that an unreachable process
// was only dying: its socket closes a moment before its exit can be seen.
const deathNotice = 500 * time.Millisecond

// Ensure returns once the ID is usable, spawning it only if it is provably
// absent. Callers of one ID share one attempt. The end of ctx, like the
// request's timeout, ends the wait and not the attempt.
//
// A child that does not come up is an outcome, not an error.
func (s *Supervisor) Ensure(ctx context.Context, request ipc.EnsureRequest) (ipc.Result, error) {
	return s.patiently(ctx, request, s.ensure)
}

func (s *Supervisor) ensure(ctx context.Context, sl *slot, request ipc.EnsureRequest) (ipc.Result, error) {
	for {
		switch t := sl.tenure; {
		case t == nil:
			if left := time.Until(sl.brakeUntil); left > 0 {
				return s.braked(sl, left), nil
			}
			if err := s.begin(sl, request, true); err != nil {
				return ipc.Result{}, err
			}

		case t.settled():
			return t.retainedResult(), nil

		case t.stopAsked || t.attempt == nil && !t.serving():
			// A dying process is never reported ready: wait for its exit.
			if err := s.await(ctx, sl, func() bool { return t.settled() || t.serving() }); err != nil {
				return ipc.Result{}, err
			}

		case t.life.Attached && t.attempt != nil:
			return t.heldResult(), nil

		case t.attempt != nil:
			attempt := t.attempt
			if err := s.await(ctx, sl, func() bool { return attempt.done }); err != nil {
				return ipc.Result{}, err
			}
			// A restart that cuts an attempt short makes another, which will do.
			if attempt.result.Reason != reasonStopped || !t.restarting {
				return t.noteOtherCommand(attempt.result, request), attempt.err
			}

		default:
			fault := t.reach(ctx)
			if fault != nil {
				if err := s.awaitFor(ctx, sl, deathNotice, func() bool { return !t.serving() }); err != nil {
					return ipc.Result{}, err
				}
				fault = t.reach(ctx)
			}
			if !t.serving() {
				continue
			}
			if fault != nil && ctx.Err() != nil {
				return ipc.Result{}, context.Cause(ctx)
			}
			if t.life.Attached {
				return t.heldResult(), nil
			}
			if fault != nil {
				return t.unreachableResult(fault), nil
			}
			return t.noteOtherCommand(t.liveResult(), request), nil
		}
	}
}

// patiently checks a request and runs it within the caller's timeout.
func (s *Supervisor) patiently(ctx context.Context, request ipc.EnsureRequest,
	run func(context.Context, *slot, ipc.EnsureRequest) (ipc.Result, error),
) (ipc.Result, error) {
	if err := spec.Check(request.Spec); err != nil {
		return ipc.Result{}, refuse(ipc.KindInvalid, "%v", err)
	}
	if request.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, time.Duration(request.Timeout), errImpatient)
		defer cancel()
	}
	return s.with(request.ID, func(sl *slot) (ipc.Result, error) {
		result, err := run(ctx, sl, request)
		if !errors.Is(err, errImpatient) {
			return result, err
		}
		now := s.entry(sl)
		return ipc.Result{
			ID: sl.id, Outcome: ipc.OutcomePending, Managed: true, PID: now.PID, Socket: now.Socket, Generation: now.Generation,
			Message: fmt.Sprintf("still %s after %s; the daemon carries on", now.State, request.Timeout),
		}, nil
	})
}
