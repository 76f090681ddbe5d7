package supervisor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/internal/policy/order"
)

// removal is a slot's one job that carries out its bar's Removal. The slot's mutex guards it.
type removal struct {
	// next is the answer for the callers who have come since the last try began.
	next *attempt
	// failure says why the last try has failed.
	failure string
}

// Remove stops the ID and forgets it, and with data deletes its data directory.
// No start can come in between. Once it is recorded, the removal goes on
// whatever becomes of the caller or the daemon, and past a retained lock.
func (s *Supervisor) Remove(ctx context.Context, id string, data bool) (ipc.Result, error) {
	return s.with(id, func(sl *slot) (ipc.Result, error) {
		var outcome *attempt
		var unknown bool
		err := sl.inTurn(func() error {
			var bar record.Bar
			sl.read(func() {
				bar = sl.bar
				unknown = !sl.listed && sl.child == nil
				// To leave the data after all is the way out of a deletion that has failed, and of no other.
				stuck := sl.removal != nil && sl.removal.failure != ""
				data = data || bar.Removal != nil && bar.Removal.Data && !stuck
			})
			bar.Removal = &record.Removal{Data: data}
			return sl.setBar(bar, func() { outcome = s.beginRemoval(sl) })
		})
		if err != nil {
			return ipc.Result{}, err
		}
		sl.saveOrWarn()
		var now view
		err = sl.await(ctx, func() bool {
			if sl.child != nil {
				now = sl.child.view
			}
			return outcome.done || now.state.Phase() == idstate.Retained
		})
		switch {
		case err != nil:
			return ipc.Result{}, err
		case now.state.Phase() == idstate.Retained:
			return answer.WithWarning(s.machine.RetainedResult(s.workers.ctx, sl.id, now.life), "it is removed as soon as it is seen gone"), nil
		case unknown && outcome.result.Outcome == ipc.OutcomeRemoved && outcome.result.Message == "":
			return answer.WithWarning(outcome.result, fmt.Sprintf("nothing to remove: %q has never run here; `holdfast status` lists the IDs", sl.id)), nil
		}
		return outcome.result, outcome.err
	})
}

// beginRemoval stops the ID, and returns the answer of the next try. It needs the mutex held, and a save after it.
func (s *Supervisor) beginRemoval(sl *slot) *attempt {
	sl.tell(order.Withdrawn{})
	sl.stops++
	sl.stopForCaller(idstate.Stop)
	if sl.removal == nil {
		sl.removal = &removal{}
		if !s.stopOnly {
			s.table.background(sl, func() { s.finishRemoval(sl) }) // If it is too late for that, the next daemon does it.
		}
	}
	if sl.removal.next == nil {
		sl.removal.next = &attempt{}
	}
	return sl.removal.next
}

// finishRemoval tries until the bar is lifted. A caller who asks again ends the pause between two tries.
func (s *Supervisor) finishRemoval(sl *slot) {
	ctx := s.workers.ctx
	for failures := 0; sl.await(ctx, func() bool { return sl.child == nil }) == nil; failures++ {
		if s.tryRemoval(sl) {
			return
		}
		pause := duration.Doubled(100*time.Millisecond, failures, time.Minute)
		if sl.awaitFor(ctx, pause, func() bool { return sl.removal.next != nil }) != nil {
			return
		}
	}
}

// tryRemoval is for a dormant ID, which its bar keeps so.
func (s *Supervisor) tryRemoval(sl *slot) (over bool) {
	var callers *attempt
	var terms record.Removal
	sl.read(func() {
		callers, terms = sl.removal.next, *sl.bar.Removal
		sl.removal.next = nil
	})
	result, err := s.disown(sl, terms)
	// If another host has taken the ID, a later try would delete what that has written since.
	givenUp := result.Host != ""
	if result.Outcome == ipc.OutcomeRemoved || givenUp {
		err = sl.inTurn(func() (err error) {
			over, err = s.liftRemoval(sl, givenUp, result.Message)
			return err
		})
	}
	if err != nil {
		result = ipc.Result{}
		err = fmt.Errorf("%q stays down, but is not removed yet: %w", sl.id, err)
	}
	sl.update(func() {
		if callers != nil {
			*callers = attempt{true, result, err}
		}
		if over || result.Outcome == ipc.OutcomeRemoved {
			return
		}
		if failure := answer.Failure(result, err); failure != sl.removal.failure {
			sl.removal.failure = failure
			sl.note("warning", failure)
		}
	})
	sl.saveOrWarn()
	return over
}

// disown has a monitor give up the ID's data, since only that can make sure that nothing uses it.
func (s *Supervisor) disown(sl *slot, terms record.Removal) (ipc.Result, error) {
	scope, err := s.machine.Planner.Scope(sl.id, "")
	if err == nil && terms.Data {
		err = s.machine.Planner.CheckScopeKnown(sl.id, "")
	}
	if err != nil {
		return ipc.Result{}, err
	}
	var now view
	err = sl.inTurn(func() (err error) {
		summary := sl.currentSummary()
		life := s.machine.Planner.Life(sl.id, summary, record.Launch{Spec: ipc.Spec{Socket: summary.Socket, Scope: scope}})
		_, now, err = s.occupy(sl, life, &plannedStart{removal: &terms}, &request{})
		return err
	})
	if err != nil {
		return ipc.Result{}, err
	}
	return now.attempt.await(s.workers.ctx, sl)
}

// liftRemoval forgets the ID, unless the removal has been given up, and then ends it. That
// is left to the next try if a caller has asked for one. It needs the turn, and a save after it.
func (s *Supervisor) liftRemoval(sl *slot, givenUp bool, detail string) (over bool, _ error) {
	var rest record.Bar
	if givenUp {
		rest.Disabled = peek(sl, func() *ipc.Disabled { return sl.bar.Disabled })
	} else {
		// No order may be left to bring it back.
		if _, err := sl.write(); err != nil {
			return false, err
		}
		if err := s.forget(sl); err != nil {
			return false, err
		}
	}
	if peek(sl, func() bool { return sl.removal.next != nil }) {
		return false, nil
	}
	err := sl.setBar(rest, func() {
		sl.removal = nil
		if !givenUp {
			sl.note("id.removed", detail)
		}
	})
	return err == nil, err
}

// disown is the one step of a monitor that spawns nothing. It writes no claim, since after a crash the bar holds the ID.
func (m *monitor) disown() step {
	id, data, ctx := m.slot.id, m.planned.removal.Data, m.workers.ctx
	if refused := m.claimInFleet(ctx); refused != nil {
		return refused
	}
	m.explain("it is being removed")
	flock, err := m.reserve()
	if err != nil {
		return m.end(m.Blocked(id, err))
	}
	var dir string
	outsider, err := m.Sockets.ClearAddress(ctx, id, m.life)
	switch {
	case data && outsider != nil:
		err = errors.New(answer.Outsider(id, m.life, outsider).Message)
	case data && err != nil:
		err = fmt.Errorf("cannot tell whether something serves its socket: %w", err)
	default:
		dir, err = m.Keys.Disown(ctx, id, data)
	}
	flock.Abandon()
	if err != nil {
		return m.end(ipc.Result{}, err)
	}
	return m.end(answer.Removed(id, dir, data), nil)
}
