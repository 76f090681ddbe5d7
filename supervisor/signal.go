package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// stop ends the tree under a claim, so that a crash cannot forget the stop and
// a tree that will not die shows as a retained lock.
func (m *monitor) stop() phase {
	m.life.Stopping, m.life.Retained = true, nil
	m.update(func(c *child) { c.state, m.life.StopCause = ipc.StateStopping, cmp.Or(m.life.StopCause, c.stopCause) })
	if m.claim != nil {
		m.saveLife()
	} else {
		// The instance record holds the ID regardless, so a full disk or
		// someone's flock does not keep a child from being stopped.
		m.nextClaim()
		if err := m.acquire(); err != nil {
			m.warn(m.slot.id, fmt.Errorf("stopping without the lock: %w", err))
		}
	}
	return m.conclude(m.newWatch().Stop(m.ctx))
}

func (m *monitor) kill(signal unix.Signal) error {
	// A launcher's failure says that it started nothing, unless a signal may have caused it.
	if m.life.Launching() {
		if exit, err := m.processes.AwaitProcess(withoutWaiting(), m.life.Leader()); err == nil && failed(exit) {
			return nil
		}
	}
	m.beginStopping("sent SIG" + host.SignalName(signal) + "; waiting for the exit")
	return m.signal(m.slot.id, m.life, signal)
}

// beginStopping comes before anything is sent to the child.
func (m *monitor) beginStopping(detail string) {
	if m.life.Launching() {
		detail = "nothing to signal but the launcher; still waiting for " + awaited(m.life)
	}
	var newlyStopping, first bool
	m.update(func(c *child) {
		newlyStopping, first = c.stopAsked && !m.life.Stopping, !c.signalled
		m.life.Stopping = m.life.Stopping || c.stopAsked
		c.state, c.detail, c.signalled = ipc.StateStopping, detail, true
	})
	if newlyStopping {
		m.saveLife() // so that the next daemon does not report it ready either
	}
	if first && m.life.Stopping && m.config.Stopping != nil {
		m.config.Stopping(m.slot.id)
	}
}

func (s *Supervisor) signal(id string, life record.Life, signal unix.Signal) error {
	s.emitAbout(id, life, ipc.Event{Type: "process.signalled", Detail: "SIG" + host.SignalName(signal)})
	return s.processes.Signal(ownTree(life), signal)
}

// stopInSteps asks gently first: through the stop command, then the leader, and
// only then the whole tree. SIGKILL keeps its own time.
func (m *monitor) stopInSteps() func(context.Context) {
	m.beginStopping("told to stop; waiting for the exit")
	s, id, life, ended := m.Supervisor, m.slot.id, m.life, make(chan struct{})
	var command proc.Command
	if life.WasReady && len(life.StopCommand) > 0 {
		command = s.recallCommand(id, life)
		m.update(func(c *child) { c.stopCommand = ended })
	}
	leaderLives := func(ctx context.Context) bool {
		_, err := s.processes.AwaitProcess(ctx, life.Leader())
		return err != nil
	}
	return func(ctx context.Context) {
		// A command such as `nginx -s quit` returns before the child has gone.
		soon, cancel := context.WithTimeout(ctx, time.Duration(life.KillGrace)/4)
		defer cancel()
		accepted := func() bool {
			defer close(ended)
			return life.WasReady && len(life.StopCommand) > 0 && leaderLives(withoutWaiting()) && s.runStopCommand(ctx, id, life, command)
		}()
		if accepted {
			leaderLives(soon)
		}
		if life.StopMode == spec.StopModeMain && ctx.Err() == nil && leaderLives(withoutWaiting()) {
			s.emitAbout(id, life, ipc.Event{Type: "process.signalled", Detail: "SIG" + host.SignalName(life.StopSignal) + " to the leader"})
			s.warn(id, s.processes.SignalOne(life.Leader(), life.StopSignal))
			leaderLives(ctx)
		}
		if _, alive, err := s.processes.Survivor(life.Tree); (alive || err != nil) && ctx.Err() == nil {
			s.warn(id, s.signal(id, life, life.StopSignal))
		}
	}
}

// runStopCommand leaves the stop signal time to act before SIGKILL, at half of the grace.
func (s *Supervisor) runStopCommand(ctx context.Context, id string, life record.Life, command proc.Command) (succeeded bool) {
	patience := time.Duration(life.KillGrace) / 5 * 2
	limited, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	s.emitAbout(id, life, ipc.Event{Type: "process.signalled", Detail: "stop_command"})
	switch exit, err := s.processes.RunStopCommand(limited, id, life, command); {
	case ctx.Err() != nil:
	case errors.Is(err, context.DeadlineExceeded):
		s.warn(id, fmt.Errorf("stop_command was killed after %s: raise kill_grace to give it longer", duration.Format(patience)))
	case err != nil:
		s.warn(id, fmt.Errorf("cannot run stop_command: %w", err))
	case !exitedZero(exit):
		s.warn(id, errors.New("stop_command "+describeExit(exit)))
	default:
		return true
	}
	return false
}
