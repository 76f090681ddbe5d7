package supervisor

import (
	"context"
	"errors"
	"time"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
	"github.com/holdfast/holdfast/supervisor/watch"
)

// sighting is what the watchers of one watch have seen. Each has fields of its own.
type sighting struct {
	server   host.Server
	handover *ipc.Exit
	exit     *ipc.Exit
}

// newWatch connects a watch's seams to this monitor.
func (m *monitor) newWatch() watch.Watch {
	life, command, seen := m.life, m.command, &sighting{}
	m.seen = seen
	w := watch.Watch{
		State:        &m.reducer,
		Policy:       release.UntilReady,
		ReadyTimeout: time.Duration(life.ReadyTimeout),
		KillGrace:    time.Duration(life.KillGrace),
		StopSignal:   life.StopSignal,
		ForceKill:    life.ForceKill,
		AwaitReady:   func(ctx context.Context) error { return m.awaitReady(ctx, command, seen) },
		AwaitExit:    func(ctx context.Context) error { return m.awaitExit(ctx, seen, func() {}) },
		Extension:    func(since time.Time) time.Time { return m.sockets.Extension(m.slot.id, since) },
		Kill:         m.kill,
		Release:      m.release,
	}
	if life.Ready.Kind == spec.ReadyNone || m.foreign || life.Preparing || life.Stopping && !life.Launching() {
		w.Policy = release.UntilExit
	}
	if m.foreign {
		w.AwaitExit = func(ctx context.Context) error { return m.processes.AwaitEmpty(ctx, life.Tree) }
	}
	if !life.Launching() && (life.StopMode == spec.StopModeMain || len(life.StopCommand) > 0) {
		w.StopInSteps = m.stopInSteps
	}
	return w
}

// observe puts to the reducer what was seen outside a watch.
func (m *monitor) observe(event release.Event, seen sighting) watch.Verdict {
	w := m.newWatch()
	*m.seen = seen
	return w.Observe(event)
}

func (m *monitor) spawnFailed(cause error) phase {
	v := m.observe(release.SpawnFailed, sighting{})
	v.Cause = cause
	return m.conclude(v)
}

// The watchers below run beside the phase, so they read only what it has published.

func (m *monitor) awaitReady(ctx context.Context, command proc.Command, seen *sighting) (err error) {
	life := m.published().life
	seen.server, err = m.sockets.AwaitReady(ctx, m.slot.id, life, command)
	if err != nil || life.Launcher || seen.server.Process == life.Leader() {
		return err
	}
	// Another process serves. That is a handover only if the first did not fail.
	exit, err := m.processes.AwaitProcess(withoutWaiting(), life.Leader())
	switch c := m.published(); {
	case errors.Is(err, context.Canceled): // it lives on, as a wrapper
	case err != nil:
		seen.handover = &ipc.Exit{}
	case failed(exit) && !c.signalled && life.Retained == nil:
		<-ctx.Done() // awaitExit has the rest stopped
		return ctx.Err()
	case !failed(exit):
		seen.handover = afterHandover(life.LeaderExit, exit)
	}
	return nil
}

// awaitExit returns once the whole tree is gone. If the leader fails and leaves
// others behind, it calls orphaned.
func (m *monitor) awaitExit(ctx context.Context, seen *sighting, orphaned func()) error {
	life := m.published().life
	exit, err := m.processes.AwaitProcess(ctx, life.Leader())
	if err != nil {
		return err
	}
	// Only a launcher's own word that it failed says that it started nothing.
	if life.Launching() && (exit.Code == nil || *exit.Code == 0 || m.published().signalled) {
		<-ctx.Done()
		return ctx.Err()
	}
	_, alive, err := m.processes.Survivor(life.Tree)
	if alive || errors.Is(err, proc.ErrUnsettled) {
		if failed(exit) {
			orphaned()
		}
		// Only now can it be seen whom a launcher's listener leaves behind.
		if life.Launcher && life.Stopping && !life.Launching() {
			m.warn(m.slot.id, m.processes.Signal(life.Tree, life.StopSignal))
		}
		err = m.processes.AwaitEmpty(ctx, life.Tree)
	}
	if stopCommand := m.published().stopCommand; err == nil && stopCommand != nil {
		<-stopCommand // it must not outlast this generation, and has a deadline of its own
	}
	if err != nil {
		return err
	}
	seen.exit = new(exitOfLife(life.LeaderExit, m.bestStatus(life, exit)))
	return nil
}

// bestStatus falls back on a wrapper's status where nobody told us the leader's.
func (s *Supervisor) bestStatus(life record.Life, exit ipc.Exit) ipc.Exit {
	if exit == (ipc.Exit{}) {
		return s.wrapperFailure(life)
	}
	return exit
}

// wrapperFailure is zero unless the first process is not the leader, and was seen to fail.
func (s *Supervisor) wrapperFailure(life record.Life) ipc.Exit {
	if life.Tree.Root != life.Leader() {
		if wrapper, err := s.processes.AwaitProcess(withoutWaiting(), life.Tree.Root); err == nil && failed(wrapper) {
			return wrapper
		}
	}
	return ipc.Exit{}
}

// ownTree is the part of a life's tree that is the ID's to signal or to count.
func ownTree(life record.Life) proc.Tree {
	if life.Launching() {
		return proc.Tree{Namespace: life.Tree.Namespace, Root: life.Tree.Root}
	}
	return life.Tree
}

// findProcess names a process of a life that can be seen alive.
func (s *Supervisor) findProcess(id string, life record.Life) (pid int, alive bool, err error) {
	survivor, alive, err := s.processes.Survivor(ownTree(life))
	if err != nil || alive || !life.Launching() {
		return survivor.PID, alive, err
	}
	server, err := s.sockets.Connect(s.ctx, id, life)
	if errors.Is(err, probe.ErrNoListener) {
		return 0, false, nil
	}
	return server.Process.PID, err == nil && server.Outsider == nil, err
}
