package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
	"github.com/holdfast/holdfast/supervisor/internal/exits"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
)

// live follows a child that is up. At rest it is one goroutine and one pidfd.
func (m *monitor) live() step {
	defer m.policies.guard(m.workers.ctx, m.child, m.life)()
	for failures := 0; ; {
		ctx, asked := m.listen()
		if m.leaving() {
			return nil
		}
		if asked.stop || m.life.Stopping {
			return m.stop
		}
		if asked.accessGroup != m.life.AccessGroup {
			m.share(asked.accessGroup)
		}
		exit, successor, err := m.Processes.AwaitLeader(ctx, m.slot.id, m.life.Leader())
		var next step
		if successor != (proc.Identity{}) {
			m.follow(successor, "MAINPID= named it")
		} else if err == nil {
			next, err = m.leaderEnded(ctx, exit)
		}
		if next != nil {
			return next
		}
		if err != nil && ctx.Err() == nil {
			// The record still holds the ID, so it is enough to look again.
			if failures == 0 {
				m.Warn(m.slot.id, err)
			}
			_ = awaitRepair(ctx, failures)
			failures++
		}
	}
}

// leaderEnded acts on afterLeader. If it returns no step, the life goes on.
func (m *monitor) leaderEnded(ctx context.Context, exit ipc.Exit) (step, error) {
	end, survivor, err := m.lookAfterLeader(ctx, exit)
	if err != nil {
		return nil, err
	}
	status := exits.OfLife(m.life.LeaderExit, end.exit)
	switch sequel := afterLeader(m.life, end); {
	case sequel == stopRest:
		m.life.LeaderExit = &status
		return m.stopFor(idstate.LeaderEnded), nil
	case sequel == handOver && survivor != (proc.Identity{}):
		m.life.LeaderExit = exits.AfterHandover(m.life.LeaderExit, end.exit)
		m.follow(survivor, "it has taken over from one that "+exits.Describe(end.exit))
		return nil, nil
	case sequel == handOver && !m.outwaitUnnamed(ctx):
		return nil, nil
	}
	if m.claim == nil {
		m.nextClaim()
	}
	m.update(func(c *child) { c.state = c.state.Stop(idstate.LeaderEnded) })
	v := m.observe(release.Exited, sighting{exit: &status})
	return func() step { return m.conclude(v) }, nil
}

// lookAfterLeader finds out what is left of the tree, and who could lead it.
func (m *monitor) lookAfterLeader(ctx context.Context, exit ipc.Exit) (end leaderEnd, survivor proc.Identity, err error) {
	// A wrapper that waits for its server needs a moment to clear up and follow it.
	if root := m.life.Tree.Root; root != m.life.Leader() && root != (proc.Identity{}) {
		brief, cancel := context.WithTimeout(ctx, deathNotice/2)
		_, _ = m.Processes.AwaitProcess(brief, root) // The next look decides, whatever this one finds.
		cancel()
	}
	survivor, end.survivors, err = m.Processes.Survivor(m.life.Tree)
	if err != nil {
		return end, survivor, err
	}
	if m.life.Ready.Kind == spec.ReadySocket && exits.Zero(exit) {
		// The listener may have been a worker, which leaves quietly once its master is killed.
		exit = cmp.Or(m.WrapperFailure(m.life), exit)
	}
	end.exit = m.BestStatus(m.life, exit)
	if !needsProbe(m.life, end) {
		return end, survivor, nil
	}
	limited, cancel := context.WithTimeout(ctx, time.Duration(m.life.ReadyTimeout))
	defer cancel()
	server, err := m.Sockets.Probe(limited, m.slot.id, m.life, m.RecallCommand(m.slot.id, m.life))
	end.deadAddress = errors.Is(err, probe.ErrNoListener) || errors.Is(err, host.ErrMismatch)
	return end, cmp.Or(server.Process, survivor), ctx.Err()
}

// outwaitUnnamed waits a while for the end of a survivor that can only be
// inferred. If that does not come, the next look may be able to name it.
func (m *monitor) outwaitUnnamed(ctx context.Context) (empty bool) {
	limited, cancel := context.WithTimeout(ctx, duration.Doubled(50*time.Millisecond, m.unnamedSurvivors, time.Minute))
	defer cancel()
	m.unnamedSurvivors++
	if m.Processes.AwaitEmpty(limited, m.life.Tree) == nil {
		return true
	}
	<-limited.Done() // If the wait itself has failed, and that lasts, the next look reports it.
	return false
}

func (m *monitor) follow(leader proc.Identity, why string) {
	// The new leader may end at any moment, so its status is caught before anything else is done.
	_, _ = m.ExitSoFar(leader)
	if old := m.life.Tree.Main; old != m.life.Tree.Root && old != leader {
		m.Upkeep.Forget(old)
	}
	m.life.Tree.Main = leader
	m.publish()
	m.saveLife()
	m.report("process.followed", why)
}

func (m *monitor) share(group string) {
	m.life.AccessGroup = group
	if err := m.Sockets.Share(m.slot.id, m.life); err != nil {
		m.Warn(m.slot.id, fmt.Errorf("cannot change who may use %s: %w", m.life.Socket, err))
	}
	m.saveLife()
	m.publish()
}
