package supervisor

import (
	"context"
	"fmt"
	"slices"

	"github.com/holdfast/holdfast/internal/base/stoporder"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

// Stop withdraws the ID's order and stops its whole tree. It returns once the
// tree is seen gone, or else the lock is retained. Stopping a dormant ID succeeds.
func (s *Supervisor) Stop(ctx context.Context, id string) (ipc.Result, error) {
	return s.with(id, func(sl *slot) (ipc.Result, error) {
		unknown := !sl.listed && sl.child == nil
		if service, _, _ := s.service(sl.id, ""); service.Autostart || !s.servicesKnown() && !unknown {
			sl.remember(func(summary *record.Summary) { summary.StoppedIn = s.here.Name() })
		}
		sl.removeOrder("order.withdrawn")
		if sl.stops++; sl.child != nil {
			sl.child.restarting = false
		}
		result, err := s.stop(ctx, sl)
		if unknown {
			result.Warning = fmt.Sprintf("nothing to stop: %q has never run here, or was pruned; `holdfast status` lists the IDs", sl.id)
		}
		return result, err
	})
}

// Restart stops the ID and ensures it again, and keeps its order. Nothing is
// stopped unless there is something to start afterwards.
func (s *Supervisor) Restart(ctx context.Context, asked ipc.EnsureRequest) (ipc.Result, error) {
	return s.patiently(ctx, asked, func(ctx context.Context, sl *slot, asked *request) (ipc.Result, error) {
		launch, err := s.plan(sl, asked)
		if err != nil {
			return ipc.Result{}, err
		}
		if err := s.tryOut(sl.id, s.newLife(sl.id, sl.summary, launch), launch); err != nil {
			return ipc.Result{ID: sl.id, Outcome: ipc.OutcomeStartFailed, Message: err.Error() + "; nothing was stopped"}, nil
		}
		if c := sl.child; c != nil && c.life.Attached {
			return c.heldResult(), nil
		}
		// A caller that gives up between the halves must not leave it stopped.
		shared, stops := &attempt{}, sl.stops
		s.hold(sl)
		admitted := s.background(func() {
			defer s.leave(sl)
			sl.mu.Lock()
			defer sl.mu.Unlock()
			result, err := s.restart(sl, asked, stops)
			*shared = attempt{true, result, err}
			sl.announce()
		})
		if !admitted {
			s.leave(sl)
			return ipc.Result{}, errClosing
		}
		if err := s.await(ctx, sl, func() bool { return shared.done }); err != nil {
			return ipc.Result{}, err
		}
		return shared.result, shared.err
	})
}

// restart needs sl.mu held. It gives way to any stop that came after it.
func (s *Supervisor) restart(sl *slot, asked *request, stops int) (ipc.Result, error) {
	if sl.stops == stops {
		if c := sl.child; c != nil {
			if c.restarting = true; c.serving() {
				defer s.pools.keepSeat(c)()
			}
		}
		if result, err := s.stop(context.Background(), sl); err != nil || result.Outcome != ipc.OutcomeStopped {
			return result, err
		}
	}
	if sl.awaitDisk(); sl.stops != stops {
		return ipc.Result{ID: sl.id, Outcome: ipc.OutcomeStartFailed, Reason: reasonStopped, Message: errStopped.Error()}, nil
	}
	return s.ensure(context.Background(), sl, asked)
}

// StopAll refuses all new work and stops every tree, each before what it
// requires, for a shutdown. Orders are kept for the next supervisor. It returns
// the IDs that were not seen to stop.
func (s *Supervisor) StopAll(ctx context.Context) (left []ipc.Result) {
	s.drain()
	var ids []string
	requires := map[string][]string{}
	s.eachSlot(func(sl *slot) {
		if ids = append(ids, sl.id); sl.child != nil {
			requires[sl.id] = sl.child.requires()
		}
	})
	results := make([]ipc.Result, len(ids))
	// Each stop holds a few descriptors, but those that take long should overlap.
	stoporder.Run(ids, requires, 512, func(i int) {
		var err error
		if results[i], err = s.with(ids[i], func(sl *slot) (ipc.Result, error) { return s.stop(ctx, sl) }); err != nil {
			results[i] = ipc.Result{ID: ids[i], Outcome: ipc.OutcomeOccupied, Message: err.Error()}
		}
	})
	return slices.DeleteFunc(results, func(result ipc.Result) bool { return result.Outcome == ipc.OutcomeStopped })
}

// requires lists what the child was started beside, or else what its service asks for now.
func (c *child) requires() []string {
	if len(c.life.Requires) > 0 {
		return c.life.Requires
	}
	return c.service.requires
}

// stop needs sl.mu held.
func (s *Supervisor) stop(ctx context.Context, sl *slot) (ipc.Result, error) {
	sl.liftBrake()
	result := ipc.Result{ID: sl.id, Outcome: ipc.OutcomeStopped, Generation: sl.summary.Generation}
	c := sl.child
	if sl.announce(); c != nil {
		c.stopCause = ""
		c.askToStop()
	}
	summaryErr, orderErr := s.save(sl)
	if summaryErr != nil {
		result.Warning = summaryErr.Error()
	}
	if orderErr != nil {
		return ipc.Result{}, fmt.Errorf("cannot update the order for %q, which the next daemon may carry out: %w", sl.id, orderErr)
	}
	if c == nil {
		return result, nil
	}
	if err := s.await(ctx, sl, c.settled); err != nil {
		return ipc.Result{}, err
	}
	if !c.over() {
		return s.retainedResult(c), nil
	}
	result.Managed, result.PID, result.Exit = true, c.life.Leader().PID, sl.summary.LastExit
	return result, nil
}
