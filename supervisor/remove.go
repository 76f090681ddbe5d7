package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/state/tenancy"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/internal/policy/order"
)

// removal is a slot's one job that carries out its bar's Removal. The slot's mutex guards it.
type removal struct {
	// callers is the answer of those who wait for the end of a try, if any do.
	callers *attempt
	// failure says why the last try has failed.
	failure string
	// data is what has become of the directory, which a later try can no longer find out.
	data tenancy.Disowned
	// knownToFleet is true if the fleet had a memory of the ID.
	knownToFleet bool
}

// Remove stops the ID and forgets it, and with data deletes its data directory.
// No start can come in between. Once it is recorded, the removal goes on
// whatever becomes of the caller or the daemon, and past a retained lock. Until a
// deletion has begun, the latest call decides whether there is one.
func (s *Supervisor) Remove(ctx context.Context, id string, data bool) (ipc.Result, error) {
	return s.with(id, func(sl *slot) (ipc.Result, error) {
		var job *removal
		var outcome *attempt
		var unknown bool
		err := sl.inTurn(func() error {
			bar := peek(sl, func() record.Bar { return sl.bar })
			bar.Removal = &record.Removal{Data: data}
			return sl.setBar(bar, func() {
				unknown = !sl.hasRecords() && sl.child == nil
				s.beginRemoval(sl)
				job = sl.removal
				job.callers = cmp.Or(job.callers, &attempt{})
				outcome = job.callers
			})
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
		case outcome.result.Outcome != ipc.OutcomeRemoved:
		case data && !job.data.Deleted:
			return answer.WithWarning(outcome.result, answer.NotDeleted(job.data)), nil
		case unknown && job.data.Dir == "" && !job.knownToFleet:
			return answer.WithWarning(outcome.result, fmt.Sprintf("nothing to remove: %q has never run here; `holdfast status` lists the IDs", sl.id)), nil
		}
		return outcome.result, outcome.err
	})
}

// beginRemoval needs the mutex held, and a save after it.
func (s *Supervisor) beginRemoval(sl *slot) {
	sl.tell(order.Withdrawn{})
	sl.stops++
	sl.stopForCaller(idstate.Stop)
	if sl.removal == nil {
		sl.removal = &removal{}
		if !s.stopOnly {
			s.table.background(sl, func() { s.finishRemoval(sl) }) // If it is too late for that, the next daemon does it.
		}
	}
}

// finishRemoval tries until the bar is lifted. A caller who asks again ends the pause between two tries.
func (s *Supervisor) finishRemoval(sl *slot) {
	ctx := s.workers.ctx
	for failures := 0; sl.await(ctx, func() bool { return sl.child == nil }) == nil; failures++ {
		if s.tryRemoval(sl) {
			return
		}
		pause := duration.Doubled(100*time.Millisecond, failures, time.Minute)
		if sl.awaitFor(ctx, pause, func() bool { return sl.removal.callers != nil }) != nil {
			return
		}
	}
}

// tryRemoval is for a dormant ID, which its bar keeps so.
func (s *Supervisor) tryRemoval(sl *slot) (over bool) {
	defer sl.saveOrWarn()
	result, err := s.disown(sl)
	// If another host has taken the ID, a later try would delete what that has written since.
	if givenUp := result.Host != ""; givenUp || result.Outcome == ipc.OutcomeRemoved {
		if err = sl.inTurn(func() error { return s.liftRemoval(sl, result, givenUp) }); err == nil {
			return true
		}
	}
	if err != nil {
		result = ipc.Result{}
		err = fmt.Errorf("%q stays down, and is removed as soon as that can be done: %w", sl.id, err)
	}
	sl.update(func() {
		sl.removal.answer(result, err)
		if failure := answer.Failure(result, err); failure != sl.removal.failure {
			sl.removal.failure = failure
			sl.note("warning", failure)
		}
	})
	return false
}

func (r *removal) answer(result ipc.Result, err error) {
	if r.callers != nil {
		*r.callers = attempt{true, result, err}
		r.callers = nil
	}
}

// disown has a monitor give up the ID's data, since only that can make sure that nothing uses it.
func (s *Supervisor) disown(sl *slot) (ipc.Result, error) {
	scope, err := s.machine.Planner.LastScope(sl.id)
	if err != nil {
		return ipc.Result{}, err
	}
	var now view
	err = sl.inTurn(func() (err error) {
		summary := sl.currentSummary()
		life := s.machine.Planner.Life(sl.id, summary, record.Launch{Spec: ipc.Spec{Socket: summary.Socket, Scope: scope}})
		_, now, err = s.occupy(sl, life, &plannedStart{disowns: true, terms: fleet.Terms{Purpose: fleet.Tend}}, &request{})
		return err
	})
	if err != nil {
		return ipc.Result{}, err
	}
	return now.attempt.await(s.workers.ctx, sl)
}

// liftRemoval forgets the ID, unless the removal has been given up, and answers its callers. It needs the turn, and a save after it.
func (s *Supervisor) liftRemoval(sl *slot, result ipc.Result, givenUp bool) error {
	var rest record.Bar
	if givenUp {
		rest.Disabled = peek(sl, func() *ipc.Disabled { return sl.bar.Disabled })
	} else {
		// No order may be left to bring it back.
		if _, err := sl.write(); err != nil {
			return err
		}
		if err := s.forget(sl); err != nil {
			return err
		}
	}
	return sl.setBar(rest, func() {
		sl.removal.answer(result, nil)
		sl.removal = nil
		if !givenUp {
			sl.note("id.removed", result.Message)
		}
	})
}

// disown is the one step of a monitor that spawns nothing. It writes no claim, since after a crash the bar holds the ID.
func (m *monitor) disown() step {
	sl, id, ctx := m.slot, m.slot.id, m.workers.ctx
	if refused := m.claimInFleet(ctx); refused != nil {
		return refused
	}
	m.explain("it is being removed")
	flock, err := m.reserve()
	if err != nil {
		return m.end(m.Blocked(id, err))
	}
	var data tenancy.Disowned
	outsider, err := m.Sockets.ClearAddress(ctx, id, m.life)
	// This is read as late as can be, since a caller may have changed it during the waits above.
	switch deletes := peek(sl, func() bool { return sl.bar.Removal.Data }); {
	case deletes && outsider != nil:
		err = errors.New(answer.Outsider(id, m.life, outsider).Message)
	case deletes && err != nil:
		err = fmt.Errorf("cannot tell whether something serves its socket: %w", err)
	default:
		data, err = m.Keys.Disown(ctx, id, deletes)
		if err == nil && deletes && data.Dir == "" && m.planned.grant.Memory.Host != "" {
			data, err = m.deleteUnrecorded(ctx)
		}
	}
	flock.Abandon()
	if err != nil {
		return m.end(ipc.Result{}, err)
	}
	remembered := m.planned.grant.Memory != fleet.Memory{}
	sl.read(func() {
		if !sl.removal.data.Deleted {
			sl.removal.data = cmp.Or(data, sl.removal.data)
		}
		data = sl.removal.data
		sl.removal.knownToFleet = sl.removal.knownToFleet || remembered
	})
	if remembered {
		if err := m.fleet.Erase(ctx, id); err != nil {
			return m.end(ipc.Result{}, err)
		}
	}
	return m.end(answer.Removed(id, data), nil)
}

// deleteUnrecorded is for an ID that a fleet knows, and that has not run here since its data came.
func (m *monitor) deleteUnrecorded(ctx context.Context) (none tenancy.Disowned, _ error) {
	id := m.slot.id
	service, _, err := m.Planner.Service(id, "")
	if err != nil || service.DataDir == "" {
		return none, nil //nolint:nilerr // The caller is told that no directory is on record.
	}
	if exists, err := m.Keys.Exists(service.DataDir); err != nil || !exists {
		return none, err
	}
	if err := m.Keys.Settle(id, record.Launch{DataDir: service.DataDir, User: service.User, Group: service.Group, DynamicUser: service.DynamicUser}); err != nil {
		return none, err
	}
	return m.Keys.Disown(ctx, id, true)
}
