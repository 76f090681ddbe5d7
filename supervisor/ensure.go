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
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
)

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
		c, now, err := sl.unbarred()
		if err != nil {
			return notBegun(sl, err)
		}
		if c == nil {
			// A caller that has waited for the stop of a restart must not bring back the command that it replaces.
			err := sl.await(ctx, func() bool { return sl.restarts == 0 || asked.restarts || sl.child != nil })
			if err == nil {
				c, now, err = s.begin(sl, asked)
			}
			if err != nil {
				return notBegun(sl, err)
			}
		}
		if refusal, err := s.checkScope(sl.id, now, asked.Scope); err != nil || refusal.Outcome != "" {
			return refusal, err
		}
		switch {
		case now.state.Phase() == idstate.Retained:
			return s.machine.RetainedResult(s.workers.ctx, sl.id, now.life), nil

		case now.state.StopRequested(), now.life.MovingTo != "", now.attempt == nil && !now.state.Serving():
			// A dying process is never reported ready, nor is a move: wait for the end of it.
			if _, err := c.awaitState(ctx, func(state idstate.State) bool { return state.Settled() || state.Serving() }); err != nil {
				return ipc.Result{}, err
			}

		case now.attempt != nil && now.life.Attached:
			return answer.Held(sl.id, now.life), nil

		case now.attempt != nil:
			result, err := now.attempt.await(ctx, sl)
			// A restart that cuts an attempt short makes another, which will do, and a bar has its own answer.
			if result.Reason != answer.ReasonStopped || c.now().state.Cause() != idstate.Restart && peek(sl, sl.checkBar) == nil {
				return answer.NoteOtherCommand(result, now.life, asked.Command), err
			}

		default:
			if result, stands, err := s.ensureLive(ctx, c); stands || err != nil {
				return answer.NoteOtherCommand(result, now.life, asked.Command), err
			}
		}
	}
}

// deathNotice is how long a caller waits to learn that an unreachable process
// was only dying: its socket closes a moment before its exit can be seen.
const deathNotice = 500 * time.Millisecond

// ensureLive answers for a child that is up. The answer stands only if it still is by then.
func (s *Supervisor) ensureLive(ctx context.Context, c *child) (_ ipc.Result, stands bool, _ error) {
	id := c.slot.id
	missing := s.ensureAll(ctx, id, c.now().service.requires)
	leader := c.now().life.Leader()
	fault := s.probeForCaller(ctx, c)
	if fault != nil {
		handedOver := func(now view) bool { return now.life.Leader() != leader }
		if err := c.slot.awaitFor(ctx, deathNotice, func() bool { return !c.state.Serving() || handedOver(c.view) }); err != nil {
			return ipc.Result{}, false, err
		}
		fault = s.probeForCaller(ctx, c)
		// A program that hands over again and again may never show a live leader.
		if errors.Is(fault, proc.ErrGone) && handedOver(c.now()) {
			fault = nil
		}
	}
	now := c.now()
	result := answer.Live(id, now.life, now.outsider)
	switch {
	case (fault != nil || missing != nil) && ctx.Err() != nil:
		return ipc.Result{}, false, context.Cause(ctx)
	case now.life.Attached:
		result = answer.Held(id, now.life)
	case fault != nil:
		result = answer.Unreachable(id, now.life, fault)
	case missing != nil:
		result = answer.WithWarning(result, missing.Error())
	}
	return result, now.state.Serving(), nil
}

// requiredBy is the key, in a context, of the IDs that wait for its request.
type requiredBy struct{}

// ensureAll brings up what a service requires, side by side. Files have no
// cycles, but lives that were started from different files can.
func (s *Supervisor) ensureAll(ctx context.Context, dependent string, ids []string) error {
	if len(ids) == 0 {
		return nil
	}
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
			} else if !answer.Usable(result) {
				failures[i] = fmt.Errorf("it requires %q (%s): %s", id, result.Outcome, result.Message)
			}
		})
	}
	all.Wait()
	return cmp.Or(failures...)
}

// isUnknown is true of an ID that has never run, or is being removed, and false of one that is disabled.
// Of a service on a fleet's roster, only the claim can tell which IDs have run.
func (s *Supervisor) isUnknown(sl *slot) bool {
	tracked := s.listed(sl.id).Fleet
	return peek(sl, func() bool {
		return sl.bar.Removal != nil || !tracked && sl.bar.Disabled == nil && sl.child == nil && sl.summary.Generation == 0 && !sl.summary.BeenReady
	})
}

var errImpatient = errors.New("the caller's timeout passed")

// patiently checks a request and runs it within the caller's timeout.
func (s *Supervisor) patiently(ctx context.Context, asked ipc.EnsureRequest,
	run func(context.Context, *slot, *request) (ipc.Result, error),
) (ipc.Result, error) {
	if err := spec.Check(asked.Spec); err != nil {
		return ipc.Result{}, refuse.With(ipc.KindInvalid, "%v", err)
	}
	if asked.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, time.Duration(asked.Timeout), errImpatient)
		defer cancel()
	}
	return s.with(asked.ID, func(sl *slot) (ipc.Result, error) {
		if asked.Existing && s.isUnknown(sl) {
			return s.neverRan(ctx, sl.id)
		}
		sl.meter.BeginCall()
		defer sl.meter.EndCall()
		result, err := run(ctx, sl, newRequest(asked))
		if errors.Is(err, errImpatient) {
			return answer.Pending(s.entry(sl), asked.Timeout), nil
		}
		return result, err
	})
}
