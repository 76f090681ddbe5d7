package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// live follows a child that is up. At rest it is one goroutine and one pidfd.
func (m *monitor) live() phase {
	defer m.keepWatch()()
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
		exit, successor, err := m.processes.AwaitLeader(ctx, m.slot.id, m.life.Leader())
		var next phase
		if successor != (proc.Identity{}) {
			m.follow(successor, "MAINPID= named it")
		} else if err == nil {
			next, err = m.leaderEnded(ctx, exit)
		}
		if next != nil {
			return next
		}
		if err != nil && ctx.Err() == nil {
			// The record still holds the ID, so just look again.
			if failures == 0 {
				m.warn(m.slot.id, err)
			}
			_ = sleep(ctx, repairDelay(failures))
			failures++
		}
	}
}

// leaderEnded looks at what is left, and acts on afterLeader. With no phase, the life goes on.
func (m *monitor) leaderEnded(ctx context.Context, exit ipc.Exit) (phase, error) {
	// A wrapper that waits for its server needs a moment to clear up and follow it.
	if root := m.life.Tree.Root; root != m.life.Leader() && root != (proc.Identity{}) {
		brief, cancel := context.WithTimeout(ctx, deathNotice/2)
		_, _ = m.processes.AwaitProcess(brief, root) // the next look decides
		cancel()
	}
	heir, alive, err := m.processes.Survivor(m.life.Tree)
	if err != nil {
		return nil, err
	}
	if m.life.Ready.Kind == spec.ReadySocket && exitedZero(exit) {
		// The listener may have been a worker, which leaves quietly once its master is killed.
		exit = cmp.Or(m.wrapperFailure(m.life), exit)
	}
	end := leaderEnd{exit: m.bestStatus(m.life, exit), survivors: alive}
	if needsProbe(m.life, end) {
		limited, cancel := context.WithTimeout(ctx, time.Duration(m.life.ReadyTimeout))
		server, err := m.sockets.Probe(limited, m.slot.id, m.life, m.recallCommand(m.slot.id, m.life))
		if cancel(); ctx.Err() != nil {
			return nil, ctx.Err()
		}
		heir, end.deadAddress = cmp.Or(server.Process, heir), errors.Is(err, probe.ErrNoListener) || errors.Is(err, host.ErrMismatch)
	}
	status := exitOfLife(m.life.LeaderExit, end.exit)
	switch afterLeader(m.life, end) {
	case stopRest:
		m.life.LeaderExit = &status
		return m.stop, nil
	case handOver:
		if heir != (proc.Identity{}) {
			m.life.LeaderExit = afterHandover(m.life.LeaderExit, end.exit)
			m.follow(heir, "it has taken over from one that "+describeExit(end.exit))
			return nil, nil
		}
		// It can only be inferred. By the next look it may have a name.
		limited, cancel := context.WithTimeout(ctx, doubling(50*time.Millisecond, m.unnamedHeirs, time.Minute))
		defer cancel()
		if m.unnamedHeirs++; m.processes.AwaitEmpty(limited, m.life.Tree) != nil {
			<-limited.Done() // that look reports an error, if it lasts
			return nil, nil
		}
	case lifeEnds:
	}
	if m.claim == nil {
		m.nextClaim()
	}
	m.update(func(c *child) { c.state = ipc.StateStopping })
	v := m.observe(release.Exited, sighting{exit: &status})
	return func() phase { return m.conclude(v) }, nil
}

func (m *monitor) follow(leader proc.Identity, why string) {
	// First, since it may end as soon.
	_, _ = m.processes.AwaitProcess(withoutWaiting(), leader)
	if old := m.life.Tree.Main; old != m.life.Tree.Root && old != leader {
		m.upkeep.Forget(old)
	}
	m.life.Tree.Main = leader
	m.update(func(*child) {})
	m.saveLife()
	m.report("process.followed", why)
}

func (m *monitor) share(group string) {
	m.life.AccessGroup = group
	if err := m.sockets.Share(m.slot.id, m.life); err != nil {
		m.warn(m.slot.id, fmt.Errorf("cannot change who may use %s: %w", m.life.Socket, err))
	}
	m.saveLife()
	m.update(func(*child) {})
}

// recallCommand rebuilds the child's command, if it has a check or a stop command to run like that.
func (s *Supervisor) recallCommand(id string, life record.Life) proc.Command {
	if life.Ready.Kind != spec.ReadyCheck && len(life.StopCommand) == 0 && life.BusyCheck == "" && life.Health == nil {
		return proc.Command{}
	}
	launch, err := s.records.Launch(id)
	if s.warn(id, err); launch == nil || len(launch.Command) == 0 {
		return proc.Command{}
	}
	command, err := s.names.Prepare(id, life, *launch)
	if command.Env == nil { // it is enough without the program itself, which may be gone
		s.warn(id, err)
	}
	return command
}
