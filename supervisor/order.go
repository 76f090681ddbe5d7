package supervisor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
	"github.com/holdfast/holdfast/supervisor/internal/plan"
	"github.com/holdfast/holdfast/supervisor/internal/policy/order"
)

// Package order decides about orders and the brake. This file tells it what
// happens, and carries out what it asks for.

// tell needs the slot's mutex held, and a save after it.
func (sl *slot) tell(event order.Event) {
	before := sl.orders
	after, notes := order.Step(before, event, time.Now())
	sl.orders = after
	sl.remember(func(summary *record.Summary) { summary.ShortLives = after.ShortLives() })
	for _, note := range notes {
		sl.note(note.Type, note.Detail)
	}
	if _, fromDisk := event.(order.Loaded); after.Order() != before.Order() && !fromDisk {
		sl.unsaved.order = true
		sl.listed = true
	}
	if after.Retry() != before.Retry() {
		sl.schedule(after.Retry())
	}
}

// schedule replaces the slot's retry with another, or with nil. It needs the mutex held.
func (sl *slot) schedule(retry *order.Retry) {
	if sl.cancelRetry != nil {
		sl.cancelRetry()
		sl.cancelRetry = nil
	}
	if retry == nil {
		return
	}
	ctx, cancel := context.WithCancel(sl.table.workers.ctx)
	sl.cancelRetry = cancel
	if !sl.table.background(sl, func() { sl.table.retry(ctx, sl, retry) }) {
		sl.tell(order.Skipped{})
	}
}

// retry makes one attempt on a dormant ID, unless another retry replaces it first. The end of that asks for the next.
func (s *Supervisor) retry(ctx context.Context, sl *slot, retry *order.Retry) {
	if sleep.For(ctx, retry.After) != nil {
		return
	}
	if retry.Standby != nil && s.fleet != nil {
		s.fleet.Standby(ctx, sl.id, retry.Standby.Obstacle)
	}
	for ctx.Err() == nil {
		orders := peek(sl, func() order.State { return sl.orders })
		if orders.Retry() != retry {
			break
		}
		// A reload may change the order or its service and leave the retry, which then goes round again.
		overtaken := func() bool { return sl.orders.Retry() != retry || sl.orders.Order() != orders.Order() }
		reloads := s.reloads.Load()
		outcome := s.carryOut(sl, orders.Order(), overtaken)
		sl.update(func() {
			if !overtaken() && s.reloads.Load() == reloads {
				sl.tell(outcome)
			}
		})
	}
	sl.saveOrWarn()
}

// carryOut begins an attempt, which ends the retry. If it cannot, the event says why.
func (s *Supervisor) carryOut(sl *slot, standing *order.Order, overtaken func() bool) order.Event {
	if s.stopOnly {
		return order.Skipped{}
	}
	if _, declared, err := s.machine.Planner.Service(sl.id, ""); standing.OfService() && !declared && err == nil && s.machine.Planner.Known() {
		// Only a reload withdraws it, since this daemon may just have been given other files.
		return order.Skipped{Why: "it has an order, but no file declares its service; `holdfast reload` withdraws that"}
	}
	err := spec.Check(standing.Spec)
	if err == nil {
		asked := plan.Request{EnsureRequest: ipc.EnsureRequest{Spec: standing.Spec}, Traits: standing.Traits}
		_, _, err = s.begin(sl, &request{Request: asked, ordered: true, overtaken: overtaken})
	}
	return order.Vacated{Failure: fmt.Sprint(err), Closing: errors.Is(err, errClosing)}
}

// placeOrder returns once the order is on the disk. It places none unless still is
// true under the mutex. It holds the turn, so that no other takes the place of one that may yet fail.
func (sl *slot) placeOrder(wanted *order.Order, still func() bool) error {
	return sl.inTurn(func() error {
		if bar := peek(sl, func() record.Bar { return sl.bar }); bar.Removal != nil {
			return barred{bar}
		}
		var before order.State
		sl.update(func() {
			before = sl.orders
			if still() {
				sl.tell(order.Placed{Order: wanted})
			}
		})
		_, err := sl.write()
		if err != nil {
			// It may be on the disk all the same, so the next save takes it back.
			sl.update(func() { sl.tell(order.NotStored{Order: wanted, Before: before}) })
		}
		return err
	})
}

func orderRequest(asked *request, launch record.Launch) order.Request {
	beyondSpec := launch.User != "" || launch.Group != "" || launch.Settles() || launch.ResumeIfExists != ""
	return order.Request{Asked: asked.Spec, Planned: launch.Spec, Declared: launch.Declared, BeyondSpec: beyondSpec, Traits: launch.Traits}
}

// Start records an order to start the ID, and returns once that is on the disk.
// The supervisor then retries until the ID has been ready, and after that as
// the restart policy says. A start that fails is never the caller's error.
func (s *Supervisor) Start(ctx context.Context, asked ipc.EnsureRequest) (ipc.Result, error) {
	if err := spec.Check(asked.Spec); err != nil {
		return ipc.Result{}, refuse.With(ipc.KindInvalid, "%v", err)
	}
	return s.with(asked.ID, func(sl *slot) (ipc.Result, error) {
		result, err := s.order(ctx, sl, newRequest(asked))
		if result.Outcome == ipc.OutcomeOrdered && s.listed(sl.id).Local {
			// The order stands whatever this look finds, so it is as brief as for an unknown ID.
			if where, _ := s.locate(ctx, sl.id, false, true); where.Away != nil {
				result = answer.WithWarning(result, fmt.Sprintf("it is not started here while host %q is its home", where.Away.Host.Name))
			}
		}
		return result, err
	})
}

// Autostart is Start of a service, unless that has been stopped since the host
// booted and nobody has asked for it again.
func (s *Supervisor) Autostart(ctx context.Context, id string) error {
	_, err := s.with(id, func(sl *slot) (ipc.Result, error) {
		stopped := func() bool { return sl.summary.StoppedIn == s.machine.Here.Name() }
		if peek(sl, stopped) {
			return ipc.Result{}, nil
		}
		return s.order(ctx, sl, &request{overtaken: stopped})
	})
	return err
}

func (s *Supervisor) order(ctx context.Context, sl *slot, asked *request) (ipc.Result, error) {
	sl.meter.BeginCall()
	defer sl.meter.EndCall()
	catchUp := s.catchUpLater(sl)
	launch, life, err := s.plan(sl, asked)
	if err != nil {
		return ipc.Result{}, err
	}
	result := ipc.Result{ID: sl.id, Outcome: ipc.OutcomeOrdered, Managed: true, Socket: life.Socket, Address: life.Address(), Port: life.Port}
	if err := s.machine.Planner.TryOut(sl.id, life, launch); err != nil {
		result.Warning = fmt.Sprintf("%v; the daemon will keep trying", err)
	}
	c, now := sl.current()
	if refusal, err := s.checkScope(sl.id, now, asked.Scope); err != nil || refusal.Outcome != "" {
		return refusal, err
	}
	reachable := now.state.Serving() && !now.life.Attached && s.probeForCaller(ctx, c) == nil
	wanted := order.OfStart(orderRequest(asked, launch))
	if reachable && wanted.Restart == spec.RestartNever {
		if now := c.now(); now.state.Serving() {
			return answer.NoteOtherCommand(answer.Live(sl.id, now.life, now.outsider), now.life, asked.Command), nil
		}
	}
	err = sl.placeOrder(wanted, func() bool {
		if asked.overtaken != nil && asked.overtaken() {
			return false
		}
		sl.remember(func(summary *record.Summary) { summary.StoppedIn = "" })
		return true
	})
	if _, isBarred := errors.AsType[barred](err); isBarred {
		return notBegun(sl, err)
	} else if err != nil {
		return s.machine.Blocked(sl.id, err)
	}
	var first *order.Retry
	sl.update(func() {
		up := sl.child != nil && sl.child.state.Serving() && !sl.child.life.Attached
		// One that has become ready since the look above needs no probe.
		fresh := sl.child != c || !now.state.Serving()
		sl.tell(order.Stored{Order: wanted, Up: up && (reachable || fresh)})
		first = sl.orders.Retry()
		if sl.bar.Disabled != nil {
			result = answer.WithWarning(result, "the order waits, since "+answer.Barred(sl.id, sl.bar).Message)
		}
	})
	sl.saveOrWarn()
	catchUp()
	// The caller's next look should find the first attempt under way. The order stands even if this wait is cut short.
	_ = sl.await(ctx, func() bool {
		return first == nil || first.After > 0 || first.Standby != nil || sl.orders.Retry() != first
	})
	return result, nil
}
