// Package machine is all of the supervisor's IO: the seams, and the looks and
// signals that are made of them. It keeps nothing about any ID.
package machine

import (
	"context"
	"errors"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
	"github.com/holdfast/holdfast/supervisor/internal/exits"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/internal/plan"
)

// Machine is safe for concurrent use.
type Machine struct {
	Seams
	Gateways Gateways
	Reporter
	Planner *plan.Planner
	Dir     places.Dir
	// Here is the pid namespace that the daemon runs in.
	Here *proc.Namespace
	// BeforeStop is supervisor.Config.Stopping.
	BeforeStop func(id string)
}

// OwnTree is the part of a life's tree that is the ID's to signal or to count.
func OwnTree(life record.Life) proc.Tree {
	if life.Launching() {
		return proc.Tree{Namespace: life.Tree.Namespace, Root: life.Tree.Root}
	}
	return life.Tree
}

// ExitSoFar looks at a process without waiting, and from then on its status is
// caught. The error is context.Canceled if it lives.
func (m *Machine) ExitSoFar(process proc.Identity) (ipc.Exit, error) {
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	return m.Processes.AwaitProcess(ended, process)
}

// BestStatus falls back on a wrapper's status where nobody has told us the leader's.
func (m *Machine) BestStatus(life record.Life, exit ipc.Exit) ipc.Exit {
	if exit == (ipc.Exit{}) {
		return m.WrapperFailure(life)
	}
	return exit
}

// WrapperFailure is zero unless the first process is not the leader, and was seen to fail.
func (m *Machine) WrapperFailure(life record.Life) ipc.Exit {
	if life.Tree.Root != life.Leader() {
		if wrapper, err := m.ExitSoFar(life.Tree.Root); err == nil && exits.Failed(wrapper) {
			return wrapper
		}
	}
	return ipc.Exit{}
}

// FindProcess names a process of a life that can be seen alive. The pid is 0 for one that can only be inferred.
func (m *Machine) FindProcess(ctx context.Context, id string, life record.Life) (pid int, alive bool, err error) {
	survivor, alive, err := m.Processes.Survivor(OwnTree(life))
	if err != nil || alive || !life.Launching() {
		return survivor.PID, alive, err
	}
	server, err := m.Sockets.Connect(ctx, id, life)
	if errors.Is(err, probe.ErrNoListener) {
		return 0, false, nil
	}
	return server.Process.PID, err == nil && server.Outsider == nil, err
}

// Evidence is a life's retention, with what a look finds now.
func (m *Machine) Evidence(ctx context.Context, id string, life record.Life) answer.Evidence {
	retention := *life.Retained
	pid, alive, err := m.FindProcess(ctx, id, life)
	retention.Alive = alive
	if err != nil {
		retention.CannotTell = err.Error()
	}
	if !alive && pid == 0 {
		pid = life.Leader().PID
	}
	return answer.Evidence{Retention: &retention, PID: pid}
}

// RetainedResult looks afresh for the evidence.
func (m *Machine) RetainedResult(ctx context.Context, id string, life record.Life) ipc.Result {
	return answer.Retained(id, life, m.Evidence(ctx, id, life), m.Dir.Lock(id))
}

// Blocked explains why an ID's lock or records could not be had.
func (m *Machine) Blocked(id string, err error) (ipc.Result, error) {
	return answer.Blocked(id, m.Dir.Lock(id), err)
}

// RecallCommand rebuilds the child's command, if it has a check or a stop command to run like that.
func (m *Machine) RecallCommand(id string, life record.Life) proc.Command {
	if life.Ready.Kind != spec.ReadyCheck && len(life.StopCommand) == 0 && life.BusyCheck == "" && life.Health == nil {
		return proc.Command{}
	}
	launch, err := m.Records.Launch(id)
	m.Warn(id, err)
	if launch == nil || len(launch.Command) == 0 {
		return proc.Command{}
	}
	command, err := m.Names.Prepare(id, life, *launch)
	// The environment is enough, so it does not matter if the program itself is gone.
	if command.Env == nil {
		m.Warn(id, err)
	}
	return command
}

// WithLife turns a dormant entry into that of a life, with fresh evidence if that is retained.
func (m *Machine) WithLife(ctx context.Context, dormant ipc.Entry, life record.Life, state idstate.State) ipc.Entry {
	entry := answer.WithLife(dormant, life, state.Shown())
	if state.Phase() == idstate.Retained {
		evidence := m.Evidence(ctx, entry.ID, life)
		entry.Retained, entry.PID = evidence.Retention, evidence.PID
	}
	return entry
}
