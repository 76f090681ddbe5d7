package supervisor

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

// order is a slot's view of its duty to start the ID. Everything in this file
// but Start and retry needs the slot's mutex held.
type order struct {
	// restart is the order's policy, or "" if there is no order.
	restart string
	// served is true once a process has been ready under it.
	served      bool
	failures    int
	lastFailure string
	// cancel ends the one retry loop, if it is armed.
	cancel context.CancelFunc
}

// Start records an order to start the ID, and returns once that is on the disk.
// The supervisor then retries until the ID has been ready, and after that as
// the restart policy says. A start that fails is never the caller's error.
func (s *Supervisor) Start(ctx context.Context, request ipc.EnsureRequest) (ipc.Result, error) {
	if err := spec.Check(request.Spec); err != nil {
		return ipc.Result{}, refuse(ipc.KindInvalid, "%v", err)
	}
	return s.with(request.ID, func(sl *slot) (ipc.Result, error) {
		launch, err := s.plan(sl.id, request.Spec)
		if err != nil {
			return ipc.Result{}, err
		}
		life := s.newLife(sl, launch)
		result := ipc.Result{ID: sl.id, Outcome: ipc.OutcomeOrdered, Managed: true, Socket: life.Socket}
		if _, err := s.machine.Prepare(sl.id, life, launch); err != nil {
			result.Warning = fmt.Sprintf("%v; the daemon will keep trying", err)
		}
		t, wanted := sl.tenure, orderFor(request.Spec, launch)
		up := t != nil && t.serving() && !t.life.Attached && t.reach(ctx) == nil && t.serving()
		if up && wanted.Restart == spec.RestartNever {
			return t.noteOtherCommand(t.liveResult(), request), nil
		}
		if err := s.placeOrder(sl, wanted); err != nil {
			return s.blocked(sl.id, err)
		}
		sl.order.served = up
		if sl.tenure == nil {
			sl.order.disarm()
			if time.Now().Before(sl.brakeUntil) {
				s.arm(sl, 0)
			} else if err := s.begin(sl, ipc.EnsureRequest{Spec: wanted.Spec}, false); err != nil {
				s.rearm(sl, err.Error())
			}
		}
		return result, nil
	})
}

func orderFor(asked ipc.Spec, launch record.Launch) record.Order {
	// A service is looked up at each attempt, as is a user to run as.
	if !launch.Declared && launch.User == "" && launch.Group == "" {
		asked = launch.Spec
	}
	return record.Order{Spec: asked, Restart: cmp.Or(launch.Restart, spec.RestartNever)}
}

// standingOrder is the order that an ensure or a restart places, or nil. What
// it is asked to run replaces what an earlier order would run again.
func (o *order) standingOrder(asked ipc.Spec, launch record.Launch) *record.Order {
	wanted := orderFor(asked, launch)
	chosen := asked.Restart != "" || launch.Declared && launch.Restart != ""
	if !chosen && o.restart != "" && o.restart != spec.RestartNever {
		wanted.Restart = o.restart
	}
	if wanted.Restart == spec.RestartNever && o.restart == "" {
		return nil
	}
	return &wanted
}

func (s *Supervisor) placeOrder(sl *slot, wanted record.Order) error {
	if err := s.records.SaveOrder(sl.id, wanted); err != nil {
		// It may be on disk all the same, and then a stop must still remove it.
		sl.order.restart = cmp.Or(sl.order.restart, wanted.Restart)
		return err
	}
	sl.order.restart, sl.order.served, sl.listed = wanted.Restart, false, true
	s.emit(ipc.Event{Type: "order.recorded", ID: sl.id, Detail: "restart " + wanted.Restart})
	return nil
}

func (s *Supervisor) withdrawOrder(sl *slot) error { return s.removeOrder(sl, "order.withdrawn") }

// serveOrder notes that the ID has been ready.
func (s *Supervisor) serveOrder(sl *slot) error {
	if sl.order.served = true; sl.order.restart != spec.RestartNever {
		return nil
	}
	return s.removeOrder(sl, "order.fulfilled")
}

// retireOrder removes an order that the end of a life completes. An exit that
// nobody saw counts as a failure.
func (s *Supervisor) retireOrder(sl *slot, exit ipc.Exit) error {
	succeeded := exit.Code != nil && *exit.Code == 0
	if sl.order.served && (sl.order.restart == spec.RestartNever || sl.order.restart == spec.RestartOnFailure && succeeded) {
		return s.removeOrder(sl, "order.fulfilled")
	}
	return nil
}

func (s *Supervisor) removeOrder(sl *slot, eventType string) error {
	if sl.order.restart == "" {
		return nil
	}
	if err := s.records.RemoveOrder(sl.id); err != nil {
		return err
	}
	sl.order.disarm()
	sl.order = order{}
	s.emit(ipc.Event{Type: eventType, ID: sl.id})
	return nil
}

func (o *order) disarm() {
	if o.cancel != nil {
		o.cancel()
		o.cancel = nil
	}
}

// rearm schedules the next attempt, if the ID has an order, after a longer delay each time.
func (s *Supervisor) rearm(sl *slot, failure string) {
	if sl.order.restart == "" {
		return
	}
	delay := max(doubling(100*time.Millisecond, sl.order.failures, 30*time.Second), time.Until(sl.brakeUntil))
	sl.order.failures++
	sl.order.served, sl.order.lastFailure = false, failure
	if s.arm(sl, delay) {
		s.emit(ipc.Event{Type: "order.backoff", ID: sl.id, Detail: "next attempt in " + duration.Rough(delay)})
	}
}

// arm replaces the ID's retry, unless shutdown has begun.
func (s *Supervisor) arm(sl *slot, delay time.Duration) bool {
	sl.order.disarm()
	ctx, cancel := context.WithCancel(s.ctx)
	delay = max(delay, time.Until(sl.brakeUntil))
	sl.order.cancel = cancel
	s.hold(sl)
	armed := s.background(func() {
		defer s.leave(sl)
		if sleep(ctx, delay) == nil {
			s.retry(ctx, sl)
		}
	})
	if !armed {
		sl.order.disarm()
		s.leave(sl)
	}
	return armed
}

// retry makes one attempt for an order. The end of that attempt arms the next.
func (s *Supervisor) retry(ctx context.Context, sl *slot) {
	sl.mu.Lock()
	defer sl.mu.Unlock()
	defer sl.announce()
	// A stop, or any tenure that has begun since, has disarmed this retry.
	if ctx.Err() != nil {
		return
	}
	sl.order.disarm()
	wanted, err := s.records.Order(sl.id)
	if err == nil && wanted == nil {
		sl.order = order{}
		return
	}
	if err == nil {
		sl.order.restart = cmp.Or(wanted.Restart, spec.RestartNever)
		if err = spec.Check(wanted.Spec); err == nil {
			err = s.begin(sl, ipc.EnsureRequest{Spec: wanted.Spec}, false)
		}
	}
	if err != nil {
		s.rearm(sl, err.Error())
	}
}
