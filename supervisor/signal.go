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
	"github.com/holdfast/holdfast/supervisor/internal/answer"
	"github.com/holdfast/holdfast/supervisor/internal/exits"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
)

// stopFor returns the step stop, for a cause that the monitor has found itself.
func (m *monitor) stopFor(cause idstate.Cause) step {
	m.update(func(c *child) { c.state = c.state.Stop(cause) })
	return m.stop
}

// stop ends the tree under a claim, so that a crash cannot forget the stop and
// a tree that will not die shows as a retained lock.
func (m *monitor) stop() step {
	m.life.Retained = nil
	m.update(func(c *child) {
		c.state = c.state.Stop(c.state.Cause())
		m.noteCause(c)
	})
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
	return m.conclude(m.newWatch().Stop(m.workers.ctx))
}

// noteCause copies the cause of a stop, if there is one, into the life, whose
// record takes it to the next daemon. It needs the slot's mutex held.
func (m *monitor) noteCause(c *child) {
	m.life.Stopping = c.state.Cause() != idstate.None
	m.life.StopCause = cmp.Or(m.life.StopCause, c.state.Cause().Word())
}

func (m *monitor) kill(signal unix.Signal) error {
	if m.life.Launching() {
		if exit, err := m.exitSoFar(m.life.Leader()); err == nil && launchFailed(exit) {
			return nil // A signal would only cast doubt on that failure.
		}
	}
	m.beforeSignal("sent SIG" + host.SignalName(signal) + "; waiting for the exit")
	return m.signal(m.slot.id, m.life, signal)
}

// beforeSignal comes before anything is sent to the child.
func (m *monitor) beforeSignal(detail string) {
	if m.life.Launching() {
		detail = "nothing to signal but the launcher; still waiting for " + answer.Awaited(m.life)
	}
	recorded := m.life.Stopping
	var first bool
	m.update(func(c *child) {
		m.noteCause(c)
		first = !c.signalled
		c.signalled = true
		c.state = c.state.Overdue()
		c.detail = detail
	})
	if m.life.Stopping && !recorded {
		m.saveLife() // The next daemon must not report it ready either.
	}
	if first && m.life.Stopping && m.beforeStop != nil {
		m.beforeStop(m.slot.id)
	}
}

// stopInSteps asks gently first: through the stop command, then the leader, and
// only then the whole tree. SIGKILL keeps its own time.
func (m *monitor) stopInSteps() func(context.Context) {
	m.beforeSignal("told to stop; waiting for the exit")
	id, life := m.slot.id, m.life
	if !life.WasReady || len(life.StopCommand) == 0 {
		return func(ctx context.Context) { m.signalInSteps(ctx, id, life) }
	}
	command, ended := m.recallCommand(id, life), make(chan struct{})
	m.seen.stopCommand.Store(&ended)
	return func(ctx context.Context) {
		soon, cancel := context.WithTimeout(ctx, time.Duration(life.KillGrace)/4)
		defer cancel()
		if m.runStopCommand(ctx, id, life, command, ended) {
			// A command such as `nginx -s quit` returns before the child has gone.
			_, _ = m.processes.AwaitProcess(soon, life.Leader())
		}
		m.signalInSteps(ctx, id, life)
	}
}

func (m *machine) signalInSteps(ctx context.Context, id string, life record.Life) {
	if life.StopMode == spec.StopModeMain && ctx.Err() == nil && m.leaderMayLive(life) {
		m.emitAbout(id, life, ipc.Event{Type: "process.signalled", Detail: "SIG" + host.SignalName(life.StopSignal) + " to the leader"})
		m.warn(id, m.processes.SignalOne(life.Leader(), life.StopSignal))
		_, _ = m.processes.AwaitProcess(ctx, life.Leader()) // If this fails, the whole tree is signalled now.
	}
	if _, alive, err := m.processes.Survivor(life.Tree); (alive || err != nil) && ctx.Err() == nil {
		m.warn(id, m.signal(id, life, life.StopSignal))
	}
}

func (m *machine) leaderMayLive(life record.Life) bool {
	_, err := m.exitSoFar(life.Leader())
	return err != nil
}

// runStopCommand leaves the stop signal time to act before SIGKILL, which comes at half of the grace.
func (m *machine) runStopCommand(ctx context.Context, id string, life record.Life, command proc.Command, ended chan<- struct{}) (succeeded bool) {
	defer close(ended)
	if !m.leaderMayLive(life) {
		return false
	}
	patience := time.Duration(life.KillGrace) / 5 * 2
	limited, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	m.emitAbout(id, life, ipc.Event{Type: "process.signalled", Detail: "stop_command"})
	switch exit, err := m.processes.RunStopCommand(limited, id, life, command); {
	case ctx.Err() != nil:
	case errors.Is(err, context.DeadlineExceeded):
		m.warn(id, fmt.Errorf("stop_command was killed after %s: raise kill_grace to give it longer", duration.Format(patience)))
	case err != nil:
		m.warn(id, fmt.Errorf("cannot run stop_command: %w", err))
	case !exits.Zero(exit):
		m.warn(id, errors.New("stop_command "+exits.Describe(exit)))
	default:
		return true
	}
	return false
}
