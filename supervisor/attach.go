package supervisor

import (
	"context"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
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
		return ipc.Result{}, refuse(ipc.KindInvalid, "%v", err)
	}
	for {
		result, err := s.attachWhen(ctx, id, pid, scope, queue)
		if !queue || result.Host == "" {
			return result, err
		}
		if s.awaitHolder(ctx, result.ID, &result.Host); ctx.Err() != nil {
			return ipc.Result{}, ctx.Err()
		}
	}
}

func (s *Supervisor) attachWhen(ctx context.Context, id string, pid int, scope string, queue bool) (ipc.Result, error) {
	caller, terminal, err := s.names.Caller(pid)
	if err != nil {
		return ipc.Result{}, fmt.Errorf("cannot identify the caller, which must share the daemon's pid namespace: %w", err)
	}
	return s.with(id, func(sl *slot) (_ ipc.Result, err error) {
		if err := s.checkScopeKnown(sl.id, scope); err != nil {
			return ipc.Result{}, err
		}
		if scope, err = s.scopeOf(sl.id, scope); err != nil {
			return ipc.Result{}, err
		}
		mine := func() bool { return sl.child != nil && sl.child.life.Attached && sl.child.life.Tree.Root == caller }
		if queue && !mine() {
			if sl.unlocked(func() { err = sl.execs.enter(ctx, 1) }); err != nil {
				return ipc.Result{}, err
			}
			defer sl.execs.leave()
			if err := s.await(ctx, sl, func() bool { return sl.child == nil && !sl.onDisk }); err != nil {
				return ipc.Result{}, err
			}
		}
		// A holder that has just ended may not have been noticed yet.
		if c := sl.child; c != nil && c.attempt == nil && c.state != ipc.StateRetained {
			if _, alive, err := s.findProcess(sl.id, c.life); err == nil && !alive {
				if err := s.awaitFor(ctx, sl, time.Duration(c.life.KillGrace), c.settled); err != nil {
					return ipc.Result{}, err
				}
			}
		}
		sl.awaitDisk()
		if c := sl.child; c != nil {
			if mine() && c.serving() {
				return c.liveResult(), nil // it lost our first answer
			}
			return c.heldResult(), nil
		}
		life := s.newLife(sl.id, sl.summary, record.Launch{Spec: ipc.Spec{Ready: string(spec.ReadyNone), Socket: sl.summary.Socket, Scope: scope}})
		// The caller stays in the cgroup of its login session, and keeps its output.
		life.Tree.Cgroup, life.Tree.Output, life.Tree.Since, life.Tree.Root = "", "", caller.Start, caller
		life.Attached, life.Terminal, life.Tree.Reaper = true, terminal, proc.Identity{}
		if !s.admit() {
			return ipc.Result{}, errClosing
		}
		m, shared := s.newMonitor(sl, life, ipc.StateStarting, newNonce()), &attempt{}
		m.child.attempt = shared
		limit := s.capsOf(sl.id, record.Launch{}).instances
		m.run(func() phase { return m.attach(limit) })
		// The caller must learn whether it has the ID, even if its patience ends now.
		if err := s.await(context.WithoutCancel(ctx), sl, func() bool { return shared.done }); err != nil {
			return ipc.Result{}, err
		}
		return shared.result, shared.err
	})
}

// attach is start for a process that exists already.
func (m *monitor) attach(maxInstances int) phase {
	id := m.slot.id
	ctx, _ := m.listen()
	if refused := m.claimInFleet(ctx); refused != nil {
		return refused
	}
	if err := m.takeSeat(ctx, maxInstances); err != nil {
		return m.giveUp(ctx, err)
	}
	if err := m.acquire(); err != nil {
		return m.decline(m.blocked(id, err))
	}
	if outsider, err := m.sockets.ClearAddress(m.ctx, id, m.life); err != nil {
		return m.decline(occupiedResult(id, m.life, "socket-unusable", err.Error()), nil)
	} else if outsider != nil {
		return m.decline(outsiderResult(id, m.life, outsider), nil)
	}
	if err := m.recordStart(record.Launch{}, nil, true, m.reloads.Load()); err != nil {
		return m.decline(m.blocked(id, err))
	}
	m.warn(id, m.upkeep.Track(id, m.life))
	m.report("process.attached", m.life.Terminal)
	return m.runUnchecked()
}
