package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/sys/proc"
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

func (s *Supervisor) ensure(ctx context.Context, sl *slot, asked *request) (ipc.Result, error) {
	for {
		if err := sl.child.checkScope(asked.Scope); err != nil {
			return ipc.Result{}, err
		}
		switch c := sl.child; {
		case c == nil && sl.onDisk:
			sl.awaitDisk() // it may be being pruned

		case c == nil:
			if left := time.Until(sl.brakeUntil); left > 0 {
				return brakedResult(sl, left), nil
			}
			if err := s.begin(sl, asked); err != nil {
				return ipc.Result{}, err
			}

		case c.settled():
			return s.retainedResult(c), nil

		case c.stopAsked || c.attempt == nil && !c.serving():
			// A dying process is never reported ready: wait for its exit.
			if err := s.await(ctx, sl, func() bool { return c.settled() || c.serving() }); err != nil {
				return ipc.Result{}, err
			}

		case c.life.Attached && c.attempt != nil:
			return c.heldResult(), nil

		case c.attempt != nil:
			attempt := c.attempt
			if err := s.await(ctx, sl, func() bool { return attempt.done }); err != nil {
				return ipc.Result{}, err
			}
			// A restart that cuts an attempt short makes another, which will do.
			if attempt.result.Reason != reasonStopped || !c.restarting {
				return c.noteOtherCommand(attempt.result, asked.Command), attempt.err
			}

		default:
			if result, err := s.ensureLive(ctx, c); c.serving() || err != nil {
				return c.noteOtherCommand(result, asked.Command), err
			}
		}
	}
}

// ensureLive answers for a child that is up. The answer is void if by then it is not.
func (s *Supervisor) ensureLive(ctx context.Context, c *child) (ipc.Result, error) {
	var missing error
	if requires := c.service.requires; len(requires) > 0 {
		c.slot.unlocked(func() { missing = s.ensureAll(ctx, c.slot.id, requires) })
	}
	leader := c.life.Leader()
	fault := s.probeForCaller(ctx, c)
	if fault != nil {
		if err := s.awaitFor(ctx, c.slot, deathNotice, func() bool { return !c.serving() || c.life.Leader() != leader }); err != nil {
			return ipc.Result{}, err
		}
		// A program that hands over again and again may never show a live leader.
		if fault = s.probeForCaller(ctx, c); errors.Is(fault, proc.ErrGone) && c.life.Leader() != leader {
			fault = nil
		}
	}
	switch {
	case (fault != nil || missing != nil) && ctx.Err() != nil:
		return ipc.Result{}, context.Cause(ctx)
	case c.life.Attached:
		return c.heldResult(), nil
	case fault != nil:
		return c.unreachableResult(fault), nil
	case missing != nil:
		return withWarning(c.liveResult(), missing.Error()), nil
	}
	return c.liveResult(), nil
}

// requiredBy is the key, in a context, of the IDs that wait for its request.
type requiredBy struct{}

// ensureAll brings up what a service requires, side by side. Files have no
// cycles, but lives that were started from different files can.
func (s *Supervisor) ensureAll(ctx context.Context, dependent string, ids []string) error {
	waiting, _ := ctx.Value(requiredBy{}).([]string)
	waiting = append(slices.Clone(waiting), dependent)
	ctx = context.WithValue(ctx, requiredBy{}, waiting)
	failures := make([]error, len(ids))
	var all sync.WaitGroup
	for i, id := range ids {
		if slices.Contains(waiting, id) {
			continue
		}
		all.Go(func() {
			result, err := s.Ensure(ctx, ipc.EnsureRequest{ID: id})
			if err != nil {
				failures[i] = fmt.Errorf("it requires %q: %w", id, err)
			} else if !usable(result) {
				failures[i] = fmt.Errorf("it requires %q (%s): %s", id, result.Outcome, result.Message)
			}
		})
	}
	all.Wait()
	return cmp.Or(failures...)
}

// patiently checks a request and runs it within the caller's timeout.
func (s *Supervisor) patiently(ctx context.Context, asked ipc.EnsureRequest,
	run func(context.Context, *slot, *request) (ipc.Result, error),
) (ipc.Result, error) {
	if err := spec.Check(asked.Spec); err != nil {
		return ipc.Result{}, refuse(ipc.KindInvalid, "%v", err)
	}
	if asked.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, time.Duration(asked.Timeout), errImpatient)
		defer cancel()
	}
	return s.with(asked.ID, func(sl *slot) (ipc.Result, error) {
		if asked.Existing && sl.child == nil && sl.summary.Generation == 0 && !sl.summary.BeenReady {
			return s.neverRan(ctx, sl)
		}
		sl.callers++
		result, err := run(ctx, sl, &request{EnsureRequest: asked})
		if sl.callers--; sl.child != nil {
			sl.child.lastUsed = time.Now()
		}
		if !errors.Is(err, errImpatient) {
			return result, err
		}
		now := s.entry(sl)
		return ipc.Result{
			ID: sl.id, Outcome: ipc.OutcomePending, Managed: true, PID: now.PID, Socket: now.Socket, Address: now.Address, Generation: now.Generation,
			Message: fmt.Sprintf("still %s after %s; the daemon carries on", now.State, asked.Timeout),
		}, nil
	})
}
