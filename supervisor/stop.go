package supervisor

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/holdfast/holdfast/internal/base/stoporder"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/internal/plan"
	"github.com/holdfast/holdfast/supervisor/internal/policy/order"
)

// Stop withdraws the ID's order and stops its whole tree. It returns once the
// tree is seen gone, or else the lock is retained. Stopping a dormant ID succeeds.
func (s *Supervisor) Stop(ctx context.Context, id string) (ipc.Result, error) {
	return s.with(id, func(sl *slot) (ipc.Result, error) {
		service, _, _ := s.machine.Planner.Service(sl.id, "") // A service has its autostart even beside an error.
		servicesKnown := s.machine.Planner.Known()
		fleets, scopeErr := s.isFleets(sl)
		var stop pendingStop
		var unknown bool
		sl.update(func() {
			unknown = !sl.listed && sl.child == nil
			if service.Autostart || !servicesKnown && !unknown {
				sl.remember(func(summary *record.Summary) { summary.StoppedIn = s.machine.Here.Name() })
			}
			sl.tell(order.Withdrawn{})
			sl.stops++
			stop = sl.stopForCaller(idstate.Stop)
		})
		result, err := s.awaitStop(ctx, sl, stop)
		if err != nil || result.Outcome != ipc.OutcomeStopped || result.PID != 0 {
			return result, err
		}
		// Nothing ran here, which says nothing of the other hosts of a fleet.
		where, err := s.locate(ctx, sl.id, fleets, unknown)
		switch err = cmp.Or(scopeErr, err); {
		case err != nil:
			return ipc.Result{}, fmt.Errorf("%q does not run here, but may on another host: %w", sl.id, err)
		case where.Holder != "":
			return answer.NotHere(sl.id, where.Away), nil
		case where.Frozen:
			return ipc.Result{}, fmt.Errorf("%q does not run here, but may on another host: %w", sl.id, fleet.ErrFrozen)
		case where.Away != nil:
			result.Warning = "nothing to stop: it is dormant, and " + answer.Elsewhere(sl.id, where.Away).Message
		case unknown && where.Host == "":
			result.Warning = fmt.Sprintf("nothing to stop: %q has never run here, or was pruned; `holdfast status` lists the IDs", sl.id)
		}
		return result, nil
	})
}

// pendingStop is what a stop has found. Its child is nil if the ID was dormant.
type pendingStop struct {
	child      *child
	generation uint64
}

// stopForCaller is askToStop that also lifts the brake. It needs the mutex held.
func (sl *slot) stopForCaller(cause idstate.Cause) pendingStop {
	sl.tell(order.Reset{})
	if sl.child != nil {
		sl.child.askToStop(cause)
	}
	return pendingStop{sl.child, sl.summary.Generation}
}

// awaitStop follows stopForCaller.
func (s *Supervisor) awaitStop(ctx context.Context, sl *slot, stop pendingStop) (ipc.Result, error) {
	result := ipc.Result{ID: sl.id, Outcome: ipc.OutcomeStopped, Generation: stop.generation}
	summaryErr, orderErr := sl.save()
	if summaryErr != nil {
		result.Warning = summaryErr.Error()
	}
	if orderErr != nil {
		return ipc.Result{}, fmt.Errorf("cannot update the order for %q, which the next daemon may carry out: %w", sl.id, orderErr)
	}
	if stop.child == nil {
		return result, nil
	}
	now, err := stop.child.awaitState(ctx, idstate.State.Settled)
	if err != nil {
		return ipc.Result{}, err
	}
	if now.state.Phase() == idstate.Retained {
		return s.machine.RetainedResult(s.workers.ctx, sl.id, now.life), nil
	}
	result.Managed = true
	result.PID = now.life.Leader().PID
	result.Exit = sl.currentSummary().LastExit
	return result, nil
}

// Restart stops the ID and ensures it again, and keeps its order. Nothing is
// stopped unless there is something to start afterwards.
func (s *Supervisor) Restart(ctx context.Context, asked ipc.EnsureRequest) (ipc.Result, error) {
	return s.patiently(ctx, asked, func(ctx context.Context, sl *slot, asked *request) (ipc.Result, error) {
		stops := peek(sl, func() int { return sl.stops })
		asked.overtaken = func() bool { return sl.stops != stops }
		if err := peek(sl, sl.checkBar); err != nil {
			return notBegun(sl, err)
		}
		launch, life, err := s.plan(sl, asked)
		if err != nil {
			return ipc.Result{}, err
		}
		if err := s.machine.Planner.TryOut(sl.id, life, launch); err != nil {
			return ipc.Result{ID: sl.id, Outcome: ipc.OutcomeStartFailed, Message: err.Error() + "; nothing was stopped"}, nil
		}
		// A caller that gives up between the halves must not leave the ID stopped.
		both := &attempt{}
		admitted := s.table.background(sl, func() {
			result, err := s.restart(sl, asked)
			sl.update(func() { *both = attempt{true, result, err} })
		})
		if !admitted {
			return ipc.Result{}, errClosing
		}
		return both.await(ctx, sl)
	})
}

// restart gives way to any stop that has come after it, and never stops an exec or a move.
func (s *Supervisor) restart(sl *slot, asked *request) (ipc.Result, error) {
	var stop pendingStop
	var refusal ipc.Result
	giveUpSeat := func() {}
	ask := func() {
		switch {
		case sl.checkBar() != nil:
			refusal = answer.Barred(sl.id, sl.bar)
		case asked.overtaken():
		case sl.child != nil && (sl.child.life.Attached || sl.child.life.MovingTo != ""):
			refusal = answer.Held(sl.id, sl.child.life)
		default:
			if sl.child != nil && sl.child.state.Serving() {
				giveUpSeat = s.policies.seats.Keep(plan.ServiceName(sl.id), sl.id)
			}
			stop = sl.stopForCaller(idstate.Restart)
		}
	}
	asked.restarts = true
	sl.read(func() { sl.restarts++ })
	defer sl.update(func() { sl.restarts-- })
	// The turn lets a start that is being planned begin first, so that it is stopped and not joined.
	_ = sl.inTurn(func() error {
		sl.update(ask)
		return nil
	})
	defer giveUpSeat()
	asked.replaces = stop.child != nil && stop.child.now().spawned()
	if refusal.Outcome != "" {
		return refusal, nil
	}
	if result, err := s.awaitStop(context.Background(), sl, stop); err != nil || result.Outcome != ipc.OutcomeStopped {
		return result, err
	}
	if peek(sl, asked.overtaken) {
		return notBegun(sl, answer.ErrStopped)
	}
	return s.ensure(context.Background(), sl, asked)
}

// StopAll refuses all new work and stops every tree, each before what it
// requires, for a shutdown. Orders are kept for the next supervisor. It returns
// the IDs that were not seen to stop.
func (s *Supervisor) StopAll(ctx context.Context) (left []ipc.Result) {
	// No life can be taken over after the drain, so this is the last try for those that the sweep has left.
	s.table.each(func(sl *slot) { _ = s.load(sl) }) // If it fails again, the stop reports that.
	s.workers.drain()
	var ids []string
	requires := map[string][]string{}
	s.table.each(func(sl *slot) {
		ids = append(ids, sl.id)
		if c, now := sl.current(); c != nil {
			requires[sl.id] = now.requires()
		}
	})
	results := make([]ipc.Result, len(ids))
	// Each stop holds a few descriptors, but those that take long should overlap.
	const atOnce = 512
	stoporder.Run(ids, requires, atOnce, func(i int) {
		result, err := s.with(ids[i], func(sl *slot) (ipc.Result, error) {
			var stop pendingStop
			sl.update(func() { stop = sl.stopForCaller(idstate.Stop) })
			return s.awaitStop(ctx, sl, stop)
		})
		if err != nil {
			result = ipc.Result{ID: ids[i], Outcome: ipc.OutcomeOccupied, Message: err.Error()}
		}
		results[i] = result
	})
	return slices.DeleteFunc(results, func(result ipc.Result) bool { return result.Outcome == ipc.OutcomeStopped })
}
