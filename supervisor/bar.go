package supervisor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/internal/machine"
	"github.com/holdfast/holdfast/supervisor/internal/policy/order"
)

// A bar keeps an ID from being started, while it is disabled or being removed. It
// changes only in the slot's turn, as a start begins only in it, and it is on the
// disk before anything is done about it.

// barred is the error of a request that has met a bar.
type barred struct{ record.Bar }

func (barred) Error() string { return "it is disabled, or being removed" }

// checkBar needs the mutex held.
func (sl *slot) checkBar() error {
	if sl.bar == (record.Bar{}) {
		return nil
	}
	return barred{sl.bar}
}

// unbarred is current, unless the ID has a bar.
func (sl *slot) unbarred() (c *child, now view, err error) {
	sl.read(func() {
		err = sl.checkBar()
		if err == nil && sl.child != nil {
			c, now = sl.child, sl.child.view
		}
	})
	return c, now, err
}

// Disable drains and stops the ID, and keeps it from being started until Enable.
// Its order waits. An exec may still take it, and one that has done so is left alone.
func (s *Supervisor) Disable(ctx context.Context, id, reason string) (ipc.Result, error) {
	const maxReason = 1000
	if len(reason) > maxReason {
		return ipc.Result{}, refuse.With(ipc.KindInvalid, "a reason has at most %d bytes", maxReason)
	}
	return s.with(id, func(sl *slot) (ipc.Result, error) {
		if fleets, err := s.isFleets(sl); err != nil {
			return ipc.Result{}, err
		} else if fleets {
			return s.disableInFleet(ctx, sl, reason)
		}
		if where, _ := s.locate(ctx, sl.id, false, !peek(sl, func() bool { return sl.listed || sl.child != nil })); where.Away != nil {
			return answer.NotHere(sl.id, where.Away), nil
		}
		var stop pendingStop
		var warning string
		err := sl.inTurn(func() error {
			bar := peek(sl, func() record.Bar { return sl.bar })
			if bar.Removal != nil {
				return beingRemoved(sl.id)
			}
			disabled := ipc.Disabled{Reason: reason, Since: time.Now()}
			if before := bar.Disabled; before != nil && reason == "" {
				disabled = *before
			}
			return sl.setBar(record.Bar{Disabled: &disabled}, func() {
				if !sl.listed && sl.child == nil {
					warning = fmt.Sprintf("%q has never run here, or was pruned; it is disabled all the same", sl.id)
				}
				before := bar.Disabled
				if before == nil || before.Reason != disabled.Reason {
					sl.note("id.disabled", reason)
				}
				if before != nil && before.Reason != disabled.Reason {
					warning = fmt.Sprintf("it was disabled already, with the reason %q; one enable ends both", before.Reason)
				}
				stop = sl.stopForBar()
				if sl.child != nil && stop.child == nil {
					warning = fmt.Sprintf("an exec that began while it was disabled goes on; `%s` ends that", shell.Holdfast("stop", sl.id))
				}
			})
		})
		if err != nil {
			return ipc.Result{}, err
		}
		result, err := s.awaitStop(ctx, sl, stop)
		return answer.WithWarning(result, warning), err
	})
}

// disableInFleet puts the mark in etcd and no bar here, so that any host can lift it. From
// then on no claim is granted for a start, and whatever has one already is stopped below.
func (s *Supervisor) disableInFleet(ctx context.Context, sl *slot, reason string) (ipc.Result, error) {
	if peek(sl, func() bool { return sl.bar.Removal != nil }) {
		return ipc.Result{}, beingRemoved(sl.id)
	}
	// A caller that hangs up must not leave it marked and running.
	before, err := s.fleet.Disable(s.workers.ctx, sl.id, ipc.Disabled{Reason: reason, Since: time.Now().UTC()})
	if refusal, refused := errors.AsType[*fleet.Refusal](err); refused {
		return answer.NotHere(sl.id, refusal), nil
	} else if err != nil {
		return ipc.Result{}, fmt.Errorf("cannot disable %q on every host, so nothing was stopped: %w", sl.id, err)
	}
	var stop pendingStop
	var warning string
	sl.update(func() {
		if before == nil {
			sl.note("id.disabled", reason)
		}
		if sl.child != nil && sl.child.life.WhileDisabled && before != nil {
			warning = fmt.Sprintf("what took it while it was disabled goes on; `%s` ends that", shell.Holdfast("stop", sl.id))
			return
		}
		stop = sl.stopForCaller(idstate.Stop)
	})
	result, err := s.awaitStop(ctx, sl, stop)
	return answer.WithWarning(result, warning), err
}

// enableInFleet reports whether the fleet had the ID as disabled.
func (s *Supervisor) enableInFleet(sl *slot) (bool, error) {
	fleets, err := s.isFleets(sl)
	if err != nil {
		return false, err
	}
	if where, _ := s.locate(s.workers.ctx, sl.id, false, !fleets && !peek(sl, func() bool { return sl.listed })); !fleets && where.Disabled == nil {
		return false, nil
	}
	wasDisabled, err := s.fleet.Enable(s.workers.ctx, sl.id)
	if wasDisabled && err == nil {
		sl.update(func() { sl.note("id.enabled", "") })
	}
	return wasDisabled, err
}

// Enable undoes Disable. It starts the ID only if that has an order.
func (s *Supervisor) Enable(id string) (ipc.Result, error) {
	return s.with(id, func(sl *slot) (ipc.Result, error) {
		result := ipc.Result{ID: sl.id, Outcome: ipc.OutcomeEnabled}
		inFleet, err := s.enableInFleet(sl)
		if err != nil {
			return ipc.Result{}, err
		}
		err = sl.inTurn(func() error {
			switch bar := peek(sl, func() record.Bar { return sl.bar }); {
			case bar.Removal != nil:
				return beingRemoved(sl.id)
			case bar.Disabled == nil:
				if !inFleet {
					result.Warning = fmt.Sprintf("%q was not disabled", sl.id)
				}
				return sl.writeBar(bar) // A disable that has failed may be on the disk all the same.
			}
			return sl.setBar(record.Bar{}, func() { sl.note("id.enabled", "") })
		})
		sl.saveOrWarn()
		return result, err
	})
}

func beingRemoved(id string) error {
	return refuse.With(ipc.KindConflict, "%q is being removed: `%s` says if anything is in the way", id, shell.Holdfast("status", id))
}

// setBar stores a bar, and then puts it in force together with a change. It needs the turn, and a save after it.
func (sl *slot) setBar(bar record.Bar, change func()) error {
	if err := sl.writeBar(bar); err != nil {
		sl.table.machine.Warn(sl.id, errors.Join(sl.write())) // It may be on the disk all the same, so this takes it back.
		return fmt.Errorf("cannot record that for %q, so nothing was done: %w%s", sl.id, err, answer.Remedy(err))
	}
	sl.update(func() {
		change()
		sl.bar = bar
		sl.listed = sl.hasRecords()
		sl.tell(order.Barred{On: bar != record.Bar{}})
	})
	return nil
}

// writeBar needs the turn. After an error, each save tries to store the bar that is in force.
func (sl *slot) writeBar(bar record.Bar) error {
	err := machine.CatchPanic(func() error { return sl.table.machine.Records.SaveBar(sl.id, bar) })
	sl.read(func() {
		sl.unsaved.bar = err != nil
		sl.listed = sl.listed || err != nil
	})
	return err
}

// hasRecords reports whether the disk has anything of the ID, or should have. It needs the mutex held.
func (sl *slot) hasRecords() bool {
	unsaved := sl.unsaved.summary || sl.unsaved.order || sl.unsaved.bar
	return unsaved || sl.summary != record.Summary{} || sl.orders.Order() != nil || sl.bar != record.Bar{}
}

// stopForBar spares an exec that has come for a disabled ID, such as its backup. It needs the mutex held.
func (sl *slot) stopForBar() pendingStop {
	if sl.child != nil && sl.child.life.WhileDisabled && sl.bar.Disabled != nil {
		return pendingStop{generation: sl.summary.Generation}
	}
	return sl.stopForCaller(idstate.Stop)
}

// heedBar stops a child that an earlier daemon had no time to, unless it is an exec. It needs the mutex held.
func (c *child) heedBar() {
	if c.slot.bar.Disabled != nil && !c.life.Attached {
		c.askToStop(idstate.Stop)
	}
}

// resumeBar goes on with what an earlier daemon had recorded, once the slot is loaded.
func (s *Supervisor) resumeBar(sl *slot) {
	s.table.background(sl, func() {
		if sl.await(s.workers.ctx, func() bool { return sl.stage == loaded }) != nil {
			return
		}
		sl.update(func() {
			switch c := sl.child; {
			case sl.bar.Removal != nil:
				s.beginRemoval(sl)
			// A life whose record is lost may be a backup too. If it turns out to serve, it is stopped then.
			case c != nil && c.state.Phase() != idstate.Retained:
				c.heedBar()
			}
		})
		sl.saveOrWarn()
	})
}
