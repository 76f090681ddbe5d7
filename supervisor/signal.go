package supervisor

import (
	"cmp"
	"context"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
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
			m.Warn(m.slot.id, fmt.Errorf("stopping without the lock: %w", err))
		}
	}
	m.drain()
	return m.conclude(m.newWatch().Stop(m.workers.ctx))
}

// drain turns the gateways away from the child, which may have served even if a damaged
// record does not say so. If the stop is an operator's, their open requests finish first.
func (m *monitor) drain() {
	if m.life.Attached || m.life.Ephemeral {
		return
	}
	// An inherited stop has only the word to show that holdfast chose it.
	if !m.child.now().state.Cause().Drains() || m.life.StopCause != "" {
		m.Gateways.Drop(m.slot.id, m.life.Generation)
		return
	}
	m.explain("waiting for the requests that a gateway has open")
	ctx, cancel := context.WithCancel(m.workers.ctx)
	defer cancel()
	go func() {
		defer cancel()
		_, _ = m.child.awaitState(ctx, func(state idstate.State) bool { return !state.Cause().Drains() }) // Either way the wait is over.
	}()
	m.Warn(m.slot.id, m.Gateways.Drain(ctx, m.slot.id, m.life.Generation))
}

// noteCause copies the cause of a stop, if there is one, into the life, whose
// record takes it to the next daemon. It needs the slot's mutex held.
func (m *monitor) noteCause(c *child) {
	m.life.Stopping = c.state.Cause() != idstate.None
	m.life.StopCause = cmp.Or(m.life.StopCause, c.state.Cause().Word())
}

func (m *monitor) kill(signal unix.Signal) error {
	if m.life.Launching() {
		if exit, err := m.ExitSoFar(m.life.Leader()); err == nil && launchFailed(exit) {
			return nil // A signal would only cast doubt on that failure.
		}
	}
	m.beforeSignal("sent SIG" + host.SignalName(signal) + "; waiting for the exit")
	return m.Signal(m.slot.id, m.life, signal)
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
	if first && m.life.Stopping && m.BeforeStop != nil {
		m.BeforeStop(m.slot.id)
	}
}

// stopInSteps asks gently first: through the stop command, then the leader, and
// only then the whole tree. SIGKILL keeps its own time.
func (m *monitor) stopInSteps() func(context.Context) {
	m.beforeSignal("told to stop; waiting for the exit")
	id, life := m.slot.id, m.life
	if !life.WasReady || len(life.StopCommand) == 0 {
		return func(ctx context.Context) { m.SignalInSteps(ctx, id, life) }
	}
	command, ended := m.RecallCommand(id, life), make(chan struct{})
	m.seen.stopCommand.Store(&ended)
	return func(ctx context.Context) {
		m.RunStopCommand(ctx, id, life, command, ended)
		m.SignalInSteps(ctx, id, life)
	}
}
