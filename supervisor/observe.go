package supervisor

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
	"github.com/holdfast/holdfast/supervisor/internal/exits"
	"github.com/holdfast/holdfast/supervisor/watch"
)

// sighting is what one watch has seen. Its watchers run side by side, so each has fields of its own.
type sighting struct {
	// server is who was found ready, and handover how the first process had ended by then.
	server   host.Server
	handover *ipc.Exit
	// exit is how the life ended.
	exit *ipc.Exit
	// stopCommand has a channel from when that is run, which is closed once it has ended.
	stopCommand *atomic.Pointer[chan struct{}]
}

// newWatch connects a watch's seams to this monitor.
func (m *monitor) newWatch() watch.Watch {
	life, command := m.life, m.command
	m.seen = &sighting{stopCommand: new(atomic.Pointer[chan struct{}])}
	w := watch.Watch{
		State:        &m.reducer,
		Policy:       release.UntilReady,
		ReadyTimeout: time.Duration(life.ReadyTimeout),
		KillGrace:    time.Duration(life.KillGrace),
		StopSignal:   life.StopSignal,
		ForceKill:    life.ForceKill,
		AwaitReady:   func(ctx context.Context) error { return m.awaitReady(ctx, command) },
		AwaitExit:    func(ctx context.Context) error { return m.awaitExit(ctx, func() {}) },
		Extension:    func(since time.Time) time.Time { return m.Sockets.Extension(m.slot.id, since) },
		Kill:         m.kill,
		Release:      m.release,
	}
	if life.Ready.Kind == spec.ReadyNone || m.foreign || life.Preparing || life.Stopping && !life.Launching() {
		w.Policy = release.UntilExit
	}
	if m.foreign {
		w.AwaitExit = func(ctx context.Context) error { return m.Processes.AwaitEmpty(ctx, life.Tree) }
	}
	if !life.Launching() && (life.StopMode == spec.StopModeMain || len(life.StopCommand) > 0) {
		w.StopInSteps = m.stopInSteps
	}
	return w
}

// observe puts to the reducer what has been seen outside a watch.
func (m *monitor) observe(event release.Event, seen sighting) watch.Verdict {
	w := m.newWatch()
	m.seen = &seen
	return w.Observe(event)
}

// The watchers below run beside the monitor's step, so they read only the life that it has published.

func (m *monitor) awaitReady(ctx context.Context, command proc.Command) (err error) {
	life, seen := m.child.now().life, m.seen
	seen.server, err = m.Sockets.AwaitReady(ctx, m.slot.id, life, command)
	if err != nil || life.Launcher || seen.server.Process == life.Leader() {
		return err
	}
	// Another process serves. That is a handover only if the first has not failed.
	switch exit, err := m.ExitSoFar(life.Leader()); {
	case errors.Is(err, context.Canceled): // The first lives on, as a wrapper.
	case err != nil:
		seen.handover = &ipc.Exit{}
	case !exits.Failed(exit):
		seen.handover = exits.AfterHandover(life.LeaderExit, exit)
	case !m.child.now().signalled && life.Retained == nil:
		<-ctx.Done() // awaitExit sees the failure too, and has the rest stopped.
		return ctx.Err()
	}
	return nil
}

// awaitExit returns once the whole tree is gone. If the leader fails and leaves
// others behind, it calls orphaned.
func (m *monitor) awaitExit(ctx context.Context, orphaned func()) error {
	life, seen := m.child.now().life, m.seen
	exit, err := m.Processes.AwaitProcess(ctx, life.Leader())
	if err != nil {
		return err
	}
	if life.Launching() && (!launchFailed(exit) || m.child.now().signalled) {
		<-ctx.Done()
		return ctx.Err()
	}
	_, alive, err := m.Processes.Survivor(life.Tree)
	if alive || errors.Is(err, proc.ErrUnsettled) {
		if exits.Failed(exit) {
			orphaned()
		}
		// Only now can it be seen whom a launcher's listener leaves behind.
		if life.Launcher && life.Stopping && !life.Launching() {
			m.Warn(m.slot.id, m.Processes.Signal(life.Tree, life.StopSignal))
		}
		err = m.Processes.AwaitEmpty(ctx, life.Tree)
	}
	if err != nil {
		return err
	}
	// A stop command must not outlast its generation. It has a deadline of its own.
	if ended := seen.stopCommand.Load(); ended != nil {
		<-*ended
	}
	seen.exit = new(exits.OfLife(life.LeaderExit, m.BestStatus(life, exit)))
	return nil
}

// launchFailed is true of a launcher's own word that it has failed. Only that says
// that it has started nothing, and only if no signal of ours may have caused it.
func launchFailed(exit ipc.Exit) bool { return exit.Code != nil && *exit.Code != 0 }
