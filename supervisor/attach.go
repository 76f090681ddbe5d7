package supervisor

import (
	"context"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

// Attach makes the running process pid the ID's one process, which is how
// `holdfast exec` keeps its terminal. The outcome is running, or else occupied
// with the holder named. The ID is held until the process and its tree are gone.
func (s *Supervisor) Attach(ctx context.Context, id string, pid int) (ipc.Result, error) {
	caller, terminal, err := s.machine.Caller(pid)
	if err != nil {
		return ipc.Result{}, fmt.Errorf("cannot identify the caller, which must share the daemon's pid namespace: %w", err)
	}
	return s.with(id, func(sl *slot) (ipc.Result, error) {
		// A holder that has just ended may not have been noticed yet.
		if t := sl.tenure; t != nil && t.attempt == nil && t.state != ipc.StateRetained {
			if _, alive, err := s.sighted(t.life); err == nil && !alive {
				if err := s.awaitFor(ctx, sl, time.Duration(t.life.KillGrace), t.settled); err != nil {
					return ipc.Result{}, err
				}
			}
		}
		if t := sl.tenure; t != nil {
			if t.life.Attached && t.life.Tree.Root == caller && t.serving() {
				return t.liveResult(), nil // it lost our first answer
			}
			return t.heldResult(), nil
		}
		life := s.newLife(sl, record.Launch{Spec: ipc.Spec{Ready: string(spec.ReadyNone), Socket: sl.memory.Socket}})
		// The caller stays in the cgroup of its login session.
		life.Tree.Cgroup, life.Tree.Root = "", caller
		life.Attached, life.Terminal = true, terminal
		if !s.admit() {
			return ipc.Result{}, errClosing
		}
		t, shared := s.newTenure(sl, life, ipc.StateStarting, newNonce()), &attempt{}
		t.attempt = shared
		t.run(t.attach)
		if err := s.await(ctx, sl, func() bool { return shared.done }); err != nil {
			return ipc.Result{}, err
		}
		return shared.result, shared.err
	})
}

// attach is start for a process that exists already.
func (t *tenure) attach() phase {
	s, id := t.s, t.slot.id
	if err := t.acquire(); err != nil {
		return t.end(s.blocked(id, err))
	}
	if _, _, err := s.machine.Vacate(s.ctx, t.life); err != nil {
		return t.decline(t.occupiedResult("socket-unusable", err.Error()), nil)
	}
	if err := t.recordStart(record.Launch{}, nil, true); err != nil {
		return t.decline(s.blocked(id, err))
	}
	s.warn(id, s.machine.Attend(id, t.life))
	t.emit("process.attached", t.life.Terminal)
	return t.runUnchecked()
}
