package supervisor

import (
	"context"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
)

// Attach makes the running process pid the ID's one process, which is how
// `holdfast exec` keeps its terminal. The outcome is running, or else occupied
// with the holder named. The ID is held until the process and its tree are gone.
func (s *Supervisor) Attach(ctx context.Context, id string, pid int) (ipc.Result, error) {
	return s.AttachWith(ctx, id, pid, "", false)
}

// AttachWith is Attach with the Scope of a Spec. With queue it waits, until ctx
// ends, for whoever holds the ID and for those that began to wait here before it.
func (s *Supervisor) AttachWith(ctx context.Context, id string, pid int, scope string, queue bool) (ipc.Result, error) {
	if err := spec.Check(ipc.Spec{Scope: scope}); err != nil {
		return ipc.Result{}, refuse.With(ipc.KindInvalid, "%v", err)
	}
	for {
		caller, terminal, err := s.machine.Names.Caller(pid)
		if err != nil {
			return ipc.Result{}, fmt.Errorf("cannot identify the caller, which must share the daemon's pid namespace: %w", err)
		}
		result, err := s.with(id, func(sl *slot) (ipc.Result, error) {
			return s.attachHere(ctx, sl, attachRequest{caller, terminal, scope, queue})
		})
		if !queue || result.Host == "" || s.listed(result.ID).Local {
			return result, err // Even once it is free, only its home can have an ID with local storage.
		}
		s.fleet.Standby(ctx, result.ID, (&fleet.Refusal{Obstacle: fleet.Held, Host: fleet.Host{Name: result.Host}}).Mark())
		if ctx.Err() != nil {
			return ipc.Result{}, ctx.Err()
		}
	}
}

type attachRequest struct {
	caller          proc.Identity
	terminal, scope string
	queue           bool
}

// holds is true for a caller that asks again because it has lost the first answer.
func (r attachRequest) holds(now view) bool {
	return now.life.Attached && now.life.Tree.Root == r.caller
}

func (s *Supervisor) attachHere(ctx context.Context, sl *slot, asked attachRequest) (ipc.Result, error) {
	if _, err := s.execScope(sl.id, asked.scope); err != nil {
		return ipc.Result{}, err
	}
	_, now := sl.current()
	queues := asked.queue && !asked.holds(now)
	if queues {
		if err := sl.execs.Enter(ctx, 1); err != nil {
			return ipc.Result{}, err
		}
		defer sl.execs.Leave()
	}
	for {
		if err := s.awaitHolder(ctx, sl, queues); err != nil {
			return ipc.Result{}, err
		}
		var holder *child
		err := sl.inTurn(func() (err error) {
			bar := peek(sl, func() record.Bar { return sl.bar })
			if bar.Removal != nil {
				return barred{bar}
			}
			holder, now = sl.current()
			if holder == nil {
				// A reload may have changed it while the caller queued.
				var scope string
				if scope, err = s.execScope(sl.id, asked.scope); err != nil {
					return err
				}
				life := s.machine.Planner.AttachedLife(sl.id, sl.currentSummary(), scope, asked.caller, asked.terminal)
				life.WhileDisabled = bar.Disabled != nil
				planned := &plannedStart{caps: s.machine.Planner.Caps(sl.id, record.Launch{}), catchUp: s.catchUpLater(sl), terms: fleet.Terms{Purpose: fleet.Exec}}
				_, now, err = s.occupy(sl, life, planned, &request{})
			}
			return err
		})
		switch {
		case err != nil:
			return notBegun(sl, err)
		case holder == nil:
			// The caller must learn whether it has the ID, even if its patience ends now.
			return now.attempt.await(context.WithoutCancel(ctx), sl)
		case asked.holds(now) && now.state.Serving():
			return answer.Live(sl.id, now.life, nil), nil
		case !queues:
			return answer.Held(sl.id, now.life), nil
		}
	}
}

func (s *Supervisor) execScope(id, asked string) (string, error) {
	if err := s.machine.Planner.CheckScopeKnown(id, asked); err != nil {
		return "", err
	}
	return s.machine.Planner.Scope(id, asked)
}

// awaitHolder waits for the end of the ID's life if the caller queues, or if that
// life has just ended and its monitor has yet to notice.
func (s *Supervisor) awaitHolder(ctx context.Context, sl *slot, queues bool) error {
	if queues {
		return sl.await(ctx, func() bool { return sl.child == nil })
	}
	c, now := sl.current()
	if now.attempt != nil || now.state.Settled() {
		return nil
	}
	// A look that fails leaves the holder in place.
	if _, alive, err := s.machine.FindProcess(s.workers.ctx, sl.id, now.life); alive || err != nil {
		return nil
	}
	return sl.awaitFor(ctx, time.Duration(now.life.KillGrace), func() bool { return c.state.Settled() })
}

// attach is start for a process that exists already.
func (m *monitor) attach() step {
	id := m.slot.id
	if err := m.acquire(); err != nil {
		return m.decline(m.Blocked(id, err))
	}
	switch outsider, err := m.Sockets.ClearAddress(m.workers.ctx, id, m.life); {
	case err != nil:
		return m.decline(answer.Occupied(id, m.life, "socket-unusable", err.Error()), nil)
	case outsider != nil:
		return m.decline(answer.Outsider(id, m.life, outsider), nil)
	}
	if err := m.recordStart(true); err != nil {
		return m.decline(m.Blocked(id, err))
	}
	m.Warn(id, m.Upkeep.Track(id, m.life))
	m.report("process.attached", m.life.Terminal)
	return m.runUnchecked()
}
