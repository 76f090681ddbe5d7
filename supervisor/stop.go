package supervisor

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/holdfast/holdfast/ipc"
)

// Stop withdraws the ID's order and stops its whole tree. It returns once the
// tree is seen gone, or else the lock is retained. Stopping a dormant ID succeeds.
func (s *Supervisor) Stop(ctx context.Context, id string) (ipc.Result, error) {
	return s.with(id, func(sl *slot) (ipc.Result, error) {
		if err := s.withdrawOrder(sl); err != nil {
			return ipc.Result{}, fmt.Errorf("cannot withdraw the order for %q: %w", sl.id, err)
		}
		if sl.stops++; sl.tenure != nil {
			sl.tenure.restarting = false
		}
		return s.stop(ctx, sl)
	})
}

// Restart stops the ID and ensures it again, and keeps its order. Nothing is
// stopped unless there is something to start afterwards.
func (s *Supervisor) Restart(ctx context.Context, request ipc.EnsureRequest) (ipc.Result, error) {
	return s.patiently(ctx, request, func(ctx context.Context, sl *slot, request ipc.EnsureRequest) (ipc.Result, error) {
		launch, err := s.plan(sl.id, request.Spec)
		if err != nil {
			return ipc.Result{}, err
		}
		if _, err := s.machine.Prepare(sl.id, s.newLife(sl, launch), launch); err != nil {
			return ipc.Result{ID: sl.id, Outcome: ipc.OutcomeStartFailed, Message: err.Error() + "; nothing was stopped"}, nil
		}
		if t := sl.tenure; t != nil && t.life.Attached {
			return t.heldResult(), nil
		}
		// A caller that gives up between the halves must not leave it stopped.
		shared, stops := &attempt{}, sl.stops
		s.hold(sl)
		admitted := s.background(func() {
			defer s.leave(sl)
			sl.mu.Lock()
			defer sl.mu.Unlock()
			result, err := s.restart(sl, request, stops)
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
func (s *Supervisor) restart(sl *slot, request ipc.EnsureRequest, stops int) (ipc.Result, error) {
	if sl.stops == stops {
		if sl.tenure != nil {
			sl.tenure.restarting = true
		}
		if result, err := s.stop(context.Background(), sl); err != nil || result.Outcome != ipc.OutcomeStopped {
			return result, err
		}
	}
	if sl.stops != stops {
		return ipc.Result{ID: sl.id, Outcome: ipc.OutcomeStartFailed, Reason: reasonStopped, Message: errStopped.Error()}, nil
	}
	return s.ensure(context.Background(), sl, request)
}

// StopAll refuses all new work and stops every tree, for a shutdown. Orders are
// kept for the next supervisor. It returns the IDs that were not seen to stop.
func (s *Supervisor) StopAll(ctx context.Context) (left []ipc.Result) {
	s.drain()
	ids := s.allIDs()
	results := make([]ipc.Result, len(ids))
	// Each stop holds a few descriptors, but those that take long should overlap.
	turns := make(chan struct{}, 512)
	var all sync.WaitGroup
	for i, id := range ids {
		turns <- struct{}{}
		all.Go(func() {
			var err error
			if results[i], err = s.with(id, func(sl *slot) (ipc.Result, error) { return s.stop(ctx, sl) }); err != nil {
				results[i] = ipc.Result{ID: id, Outcome: ipc.OutcomeOccupied, Message: err.Error()}
			}
			<-turns
		})
	}
	all.Wait()
	return slices.DeleteFunc(results, func(result ipc.Result) bool { return result.Outcome == ipc.OutcomeStopped })
}

// stop needs sl.mu held.
func (s *Supervisor) stop(ctx context.Context, sl *slot) (ipc.Result, error) {
	s.liftBrake(sl)
	result := ipc.Result{ID: sl.id, Outcome: ipc.OutcomeStopped, Generation: sl.memory.Generation}
	t := sl.tenure
	if t == nil {
		sl.announce()
		return result, nil
	}
	t.stopAsked = true
	t.wake()
	sl.announce()
	if err := s.await(ctx, sl, t.settled); err != nil {
		return ipc.Result{}, err
	}
	if !t.over() {
		return t.retainedResult(), nil
	}
	result.Managed, result.PID, result.Exit = true, t.life.Leader().PID, sl.memory.LastExit
	return result, nil
}

// stop ends the tree under a claim, so that a crash cannot forget the stop and
// a tree that will not die shows as a retained lock.
func (t *tenure) stop() phase {
	t.update(func() { t.state, t.life.Stopping, t.life.Retained = ipc.StateStopping, true, nil })
	if t.claim != nil {
		t.saveClaim()
	} else {
		// The instance record holds the ID regardless, so a full disk or
		// someone's flock does not keep a child from being stopped.
		t.newLedger()
		if err := t.acquire(); err != nil {
			t.s.warn(t.slot.id, fmt.Errorf("stopping without the lock: %w", err))
		}
	}
	return t.conclude(t.newWatch().stop(t.s.ctx))
}
