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

// order is a slot's duty to start the ID.
type order struct {
	// Order is nil if there is none. It is replaced, and never changed.
	*record.Order
	// served is true once a process has been ready under it.
	served      bool
	failures    int
	lastFailure string
	// standby, if set, is the host of a fleet that the next retry waits for.
	standby *string
	// cancel ends the one retry, if it is armed.
	cancel context.CancelFunc
}

// Start records an order to start the ID, and returns once that is on the disk.
// The supervisor then retries until the ID has been ready, and after that as
// the restart policy says. A start that fails is never the caller's error.
func (s *Supervisor) Start(ctx context.Context, asked ipc.EnsureRequest) (ipc.Result, error) {
	if err := spec.Check(asked.Spec); err != nil {
		return ipc.Result{}, refuse(ipc.KindInvalid, "%v", err)
	}
	return s.with(asked.ID, func(sl *slot) (ipc.Result, error) { return s.order(ctx, sl, &request{EnsureRequest: asked}) })
}

// Autostart is Start of a service, unless that has been stopped since the host
// booted and nobody has asked for it again.
func (s *Supervisor) Autostart(ctx context.Context, id string) error {
	_, err := s.with(id, func(sl *slot) (ipc.Result, error) {
		if sl.summary.StoppedIn == s.here.Name() {
			return ipc.Result{}, nil
		}
		return s.order(ctx, sl, &request{})
	})
	return err
}

// The rest of this file, but for retry, needs the slot's mutex held.

func (s *Supervisor) order(ctx context.Context, sl *slot, asked *request) (ipc.Result, error) {
	launch, err := s.plan(sl, asked)
	if err = cmp.Or(err, sl.child.checkScope(asked.Scope)); err != nil {
		return ipc.Result{}, err
	}
	life := s.newLife(sl.id, sl.summary, launch)
	result := ipc.Result{ID: sl.id, Outcome: ipc.OutcomeOrdered, Managed: true, Socket: life.Socket}
	if err := s.tryOut(sl.id, life, launch); err != nil {
		result.Warning = fmt.Sprintf("%v; the daemon will keep trying", err)
	}
	c, wanted := sl.child, orderOfStart(asked.Spec, launch)
	if result.Address, result.Port = life.Address(), life.Port; c != nil {
		c.lastUsed = time.Now()
	}
	up := c != nil && c.serving() && !c.life.Attached && s.probeForCaller(ctx, c) == nil && c.serving()
	if up && wanted.Restart == spec.RestartNever {
		return c.noteOtherCommand(c.liveResult(), asked.Command), nil
	}
	sl.remember(func(summary *record.Summary) { summary.StoppedIn = "" })
	if err := s.placeOrder(sl, wanted); err != nil {
		return s.blocked(sl.id, err)
	}
	// While that was written, it may have been withdrawn, replaced or carried out.
	if sl.order.Order == wanted && sl.child == nil {
		s.attemptOrder(sl)
	} else if sl.order.Order == wanted && up && c.serving() {
		sl.order.served = true
	}
	return result, nil
}

// placeOrder returns once the order is on the disk, and lets go of the mutex meanwhile.
func (s *Supervisor) placeOrder(sl *slot, wanted *record.Order) error {
	before, served := sl.order.Order, sl.order.served
	sl.setOrder(wanted)
	sl.order.served = false
	_, err := s.save(sl)
	if err != nil && sl.order.Order == wanted {
		// It may be on the disk all the same, so the next save takes it back.
		sl.order.Order, sl.order.served = before, served
	}
	return err
}

func (sl *slot) setOrder(wanted *record.Order) {
	sl.order.Order, sl.unsaved.order, sl.listed = wanted, true, true
	sl.note("order.recorded", "restart "+wanted.Restart)
}

// serveOrder notes that the ID has been ready.
func (sl *slot) serveOrder() {
	if sl.order.served = sl.order.Order != nil; sl.order.served && sl.order.Restart == spec.RestartNever {
		sl.removeOrder("order.fulfilled")
	}
}

func (sl *slot) removeOrder(eventType string) {
	if sl.order.Order != nil {
		sl.order.disarm()
		sl.order, sl.unsaved.order = order{}, true
		sl.note(eventType, "")
	}
}

func (o *order) disarm() {
	if o.cancel != nil {
		o.cancel()
		o.cancel = nil
	}
}

// rearm schedules the next attempt, if the ID has an order, after a longer delay each time.
func (s *Supervisor) rearm(sl *slot, failure string) {
	if sl.order.Order == nil {
		return
	}
	delay := max(retryDelay(sl.order.failures), time.Until(sl.brakeUntil))
	sl.order.failures++
	sl.order.served, sl.order.lastFailure = false, failure
	if standby := sl.order.standby != nil; s.arm(sl, delay) && !standby {
		sl.note("order.backoff", "next attempt in "+duration.Rough(delay))
	}
}

// arm replaces the ID's retry, unless shutdown has begun.
func (s *Supervisor) arm(sl *slot, delay time.Duration) bool {
	sl.order.disarm()
	ctx, cancel := context.WithCancel(s.ctx)
	holder := sl.order.standby
	sl.order.cancel, sl.order.standby = cancel, nil
	s.hold(sl)
	armed := s.background(func() {
		defer s.leave(sl)
		if sleep(ctx, delay) == nil {
			s.awaitHolder(ctx, sl.id, holder)
			s.retry(ctx, sl)
		}
	})
	if !armed {
		sl.order.disarm()
		s.leave(sl)
	}
	return armed
}

func (s *Supervisor) retry(ctx context.Context, sl *slot) {
	sl.mu.Lock()
	defer sl.mu.Unlock()
	// A stop, or any attempt that has begun since, has disarmed this retry.
	if sl.awaitDisk(); ctx.Err() == nil {
		s.attemptOrder(sl)
	}
}

// attemptOrder makes one attempt on a dormant ID. The end of that arms the next.
func (s *Supervisor) attemptOrder(sl *slot) {
	defer sl.announce()
	sl.order.disarm()
	wanted := sl.order.Order
	if wanted == nil || s.config.StopOnly {
		return
	}
	if left := time.Until(sl.brakeUntil); left > 0 {
		s.arm(sl, left)
		return
	}
	if _, declared, err := s.service(sl.id, ""); wanted.OfService() && !declared && err == nil && s.servicesKnown() {
		// Only a reload withdraws it: this daemon may just have been given other files.
		sl.order.lastFailure = "it has an order, but no file declares its service; `holdfast reload` withdraws that"
		return
	}
	err := spec.Check(wanted.Spec)
	if err == nil {
		err = s.begin(sl, &request{EnsureRequest: ipc.EnsureRequest{Spec: wanted.Spec}, traits: wanted.Traits, ordered: true})
	}
	if err != nil {
		s.rearm(sl, err.Error())
		s.saveOrWarn(sl)
	}
}
